"""What the encodings of numbers, levels and dates share: each makes some features of one column."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .columns import Column

INDICATOR_SCALE = 0.5**0.5
"""Two rows of a standardised number are √2 apart in the root mean square. On this scale, so are 0 and 1."""


class Feature(NamedTuple):
    """One column of an encoded table.

    Attributes:
        name: What the summary and the plots call it, such as ``"city=Lyon"``.
        column: The name of the column that it is made from, or its position if the table has no names.
        kind: ``"number"``, ``"rank"``, ``"level"``, ``"missing"``, ``"target"``, ``"frequency"``, ``"trend"`` or
            ``"cycle"``.
        group: A number from 0 up, which the one-hot levels of a column share, as do a cycle's sine and cosine.
    """

    name: str
    column: Hashable
    kind: str
    group: int


class Output(NamedTuple):
    """A feature as its coder knows it."""

    name: str
    """The feature's name, with ``{}`` for that of the column."""
    kind: str
    least_scale: float = 0.0
    """A model divides the feature by its standard deviation, or by this if that is less."""
    joins: bool = False
    """Whether it is in the group of the feature before it."""


GAP = Output("{} missing", "missing", INDICATOR_SCALE)


@dataclass(frozen=True, eq=False)
class Coder(ABC):
    """The fitted encoding of one column. Its fields are plain values and tensors, as a file holds them."""

    @abstractmethod
    def outputs(self) -> list[Output]:
        """The features that it makes."""

    @abstractmethod
    def encode(self, column: Column, training: bool) -> list[np.ndarray | Tensor]:
        """The values of each feature. ``training`` says that a model will be trained on these rows."""

    @abstractmethod
    def describe(self) -> str:
        """What it does, in a few words."""


def wrong_kind(column: Column, expected: str, remedy: str) -> ValueError:
    """The error for a new column that is not of the kind that the training column was."""
    return column.error(f"held {expected} in training, but now holds {column.kind}. {remedy}")
