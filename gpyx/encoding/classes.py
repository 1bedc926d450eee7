"""Any number of classes, labelled by text, booleans or numbers, and their conversion to the codes 0, 1, 2 and so on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import _place, as_float64, require_finite
from .target import read_target

_FEW_CLASSES = 20
_MOST_PER_ROW = 0.9
"""More classes than that for each row, unless they are few, are measurements or identifiers."""
_EXACT_INTEGERS = 2**53
_SHOWN = 6


def read_labels(y: Any) -> np.ndarray:
    """One label for each row, (n,), without gaps. Integers stay integers."""
    if isinstance(y, Tensor) and y.is_floating_point() and y.ndim in (1, 2) and len(y):
        require_finite(as_float64(y, "y").reshape(len(y), -1), "y")
    values, is_labels = read_target(y)
    if values.ndim > 1:
        raise ValueError(f"y must be one column of labels, got {values.shape[1]}. Turn one-hot columns into labels.")
    if is_labels:
        return values
    given = y.detach().cpu().numpy() if isinstance(y, Tensor) else np.asarray(y)
    return values if given.dtype.kind == "f" or (values % 1).any() else given.astype(np.int64).reshape(values.shape)


def _is_number(label: Any) -> bool:
    return isinstance(label, int | float) and not isinstance(label, bool)


def _has_text(labels: Iterable[Any]) -> bool:
    """Whether any label is no number, such as a string or an interval. All of them then count as text."""
    return not all(isinstance(label, int | float | np.number | np.bool_) for label in labels)


def _as_text(labels: Iterable[Any]) -> list[str]:
    return [label.decode() if isinstance(label, bytes) else str(label) for label in labels]


def _spells_number(label: Any) -> bool:
    return isinstance(label, str) and label.strip().lstrip("+-").replace(".", "", 1).isdigit()


@dataclass(frozen=True)
class Classes:
    """The ``classes`` in ascending order. The code of a class is its position.

    A tensor cannot hold text, so there a code stands for such a label. A class that is a number stands for itself, as
    the code 1 would pass for the class 1 of (1, 2). The exception is (−1, 1), where the two agree.
    """

    classes: tuple[Any, ...]

    @classmethod
    def of(cls, labels: np.ndarray) -> "Classes":
        """The classes that occur in what :func:`read_labels` gave."""
        distinct = list(dict.fromkeys(labels.tolist()))
        found = set(_as_text(distinct) if _has_text(distinct) else distinct)
        if len(found) < 2:
            seen = f"only the class {min(found)!r}" if found else "no rows"
            raise ValueError(f"y has {seen}. A classifier needs rows of two classes or more.")
        if len(found) > max(_FEW_CLASSES, _MOST_PER_ROW * len(labels)):
            raise ValueError(
                f"y has {len(found)} different values in {len(labels)} rows, so they are no classes. Use a regression "
                "model, or group them."
            )
        if any(isinstance(label, int) and abs(label) > _EXACT_INTEGERS for label in found):
            raise ValueError("y has integers that are too large for a tensor of floats. Convert them to text.")
        return cls(tuple(sorted(found)))

    @property
    def _stand_for_themselves(self) -> bool:
        return _is_number(self.classes[0]) and self.classes != (-1, 1)

    def codes(self, y: Any, device: torch.device, *, allow_codes: bool = False) -> Tensor:
        """The codes of labels of any shape, in float64. ``allow_codes`` admits what :meth:`to_numbers` gives too."""
        index = {label: code for code, label in enumerate(self.classes)}
        is_clear = isinstance(y, Tensor) or not any(map(_spells_number, self.classes))
        if allow_codes and is_clear and not self._stand_for_themselves:
            index |= {code: code for code in range(len(self.classes))}
        labels = np.asarray(y.detach().cpu().numpy() if isinstance(y, Tensor) else y, dtype=object)
        distinct = [label for label in dict.fromkeys(labels.flat) if label is not None]
        if _has_text(distinct):
            index = {label: index.get(text, -1) for label, text in zip(distinct, _as_text(distinct), strict=True)}
        codes = np.fromiter((index.get(label, -1) for label in labels.flat), np.float64).reshape(labels.shape)
        if (codes < 0).any():
            where = tuple(map(int, np.argwhere(codes < 0)[0]))
            place = _place(where[:-1] if labels.shape[1:] == (1,) else where, None, has_columns=False)
            raise ValueError(
                f"y must be one of the classes that training had, {self}, but is {labels[where]!r}{place}. For a new "
                "class, build a new model on rows that have it."
            )
        return torch.from_numpy(codes).to(device)

    def to_numbers(self, codes: Tensor) -> Tensor:
        """What stands for these codes in a tensor."""
        return self._table(codes)[codes.long()] if self._stand_for_themselves else codes

    def from_numbers(self, numbers: Tensor) -> Tensor:
        """The codes behind what :meth:`to_numbers` gave."""
        if not self._stand_for_themselves:
            return numbers
        return torch.searchsorted(self._table(numbers), numbers.contiguous()).to(numbers.dtype)

    def _table(self, like: Tensor) -> Tensor:
        return torch.tensor(self.classes, dtype=torch.float64, device=like.device)

    def __str__(self) -> str:
        more = len(self.classes) - _SHOWN
        return ", ".join(map(repr, self.classes[:_SHOWN])) + (f" and {more} more" if more > 0 else "")
