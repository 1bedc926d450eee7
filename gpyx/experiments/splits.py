"""Dividing an experiment's data into training and test rows: as the data set does, or at random."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .tables import ConfigError

Arrays = Mapping[str, np.ndarray]
"""Either ``x`` and ``y``, or a given split: ``x_train``, ``y_train``, ``x_test`` and ``y_test``."""

_GIVEN = ("x_train", "y_train", "x_test", "y_test")


@dataclass(frozen=True)
class Split:
    """The rows of one repetition of an experiment."""

    x_train: np.ndarray
    y_train: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray
    train_keywords: Mapping[str, np.ndarray | float] = field(default_factory=dict)
    """Per-row quantities, such as ``noise``, for the model's constructor."""
    test_keywords: Mapping[str, np.ndarray | float] = field(default_factory=dict)
    """Those for ``predict``."""


def pooled(arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """All rows of a data set, as x and y."""
    if all(key in arrays for key in _GIVEN):
        return np.concatenate([arrays["x_train"], arrays["x_test"]]), np.concatenate(
            [arrays["y_train"], arrays["y_test"]]
        )
    if "x" not in arrays or "y" not in arrays:
        raise ConfigError(f"The data needs the arrays x and y, or {', '.join(_GIVEN)}. It has: {', '.join(arrays)}.")
    if len(arrays["x"]) != len(arrays["y"]):
        raise ConfigError(f"The data has {len(arrays['x'])} rows in x and {len(arrays['y'])} in y.")
    return arrays["x"], arrays["y"]


def split_rows(
    arrays: Arrays, random: np.random.Generator, *, train: float | None = None, test: float | None = None
) -> Split:
    """The data's own split if it has one and no size is given; otherwise a random one.

    ``train`` and ``test`` are counts, or fractions of the rows. One defaults to the rest of the other, and without
    either, ``train`` is the data's ``n_train``, or else 0.8.
    """
    if train is None and test is None:
        if all(key in arrays for key in _GIVEN):
            return Split(arrays["x_train"], arrays["y_train"], arrays["x_test"], arrays["y_test"])
        train = int(arrays["n_train"]) if "n_train" in arrays else 0.8
    x, y = pooled(arrays)
    first, second = (round(size * len(y)) if isinstance(size, float) else size for size in (train, test))
    num_train = len(y) - (second or 0) if first is None else first
    num_test = len(y) - num_train if second is None else second
    if min(num_train, num_test) < 1 or num_train + num_test > len(y):
        raise ConfigError(f"[split] asks for {num_train} training and {num_test} test rows, of the data's {len(y)}.")
    order = random.permutation(len(y))
    training, testing = order[:num_train], order[num_train : num_train + num_test]
    return Split(x[training], y[training], x[testing], y[testing])
