"""Reading a target from any container, as numbers or as labels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import display_names
from .columns import Column
from .table import Table


def read_target(y: Any) -> tuple[np.ndarray, bool]:
    """A target as a NumPy array, and whether it holds labels.

    Args:
        y: A series or a frame of pandas or Polars, an array, a tensor or a list, of shape (n,) or (n, k).

    Returns:
        The values, shape (n,), or (n, k) for k > 1 columns, and whether they are labels. Text, booleans and categories
        are labels, and keep their values. Numbers, whole or not, come as float64.

    Raises:
        ValueError: If a target is missing or infinite.

    Example:
        >>> from gpyx.encoding import read_target
        >>> read_target(["yes", "no"])
        (array(['yes', 'no'], dtype=object), True)
    """
    table, names = (
        Table(y.cpu().numpy() if isinstance(y, Tensor) and y.dtype == torch.bool else y, "y"),
        display_names(y),
    )
    if table.batch_shape:
        raise ValueError(f"y must have the shape (n,) or (n, k), got a batch of {table.batch_shape}.")
    count = len(table.labels)
    columns = [table.read(place) for place in range(count)]
    titles = [f"y, column {name!r}," for name in names or table.labels] if names or count > 1 else ["y"]
    values = [_values(column, title) for column, title in zip(columns, titles, strict=True)]
    is_labels = any(each.dtype == object for each in values) or all(each.dtype == bool for each in values)
    is_labels = is_labels or any(column.kind == "categories" for column in columns)
    return values[0] if count == 1 else np.stack(values, -1), is_labels


def _values(column: Column, title: str) -> np.ndarray:
    if (gaps := column.gaps).any():
        raise ValueError(
            f"The target {title} is missing at row {gaps.argmax()}, and in {gaps.sum()} of {len(gaps)} rows in all. "
            "Drop those rows from x and y. For several outputs with gaps, use gpyx.MultitaskGP."
        )
    if column.levels is not None:
        levels = np.fromiter(column.levels, object, len(column.levels))
        is_plain = len(set(map(type, levels))) == 1 and isinstance(levels[0], int | float)
        return (np.array(column.levels) if is_plain else levels)[column.values]
    if column.kind != "numbers":
        raise TypeError(f"The target {title} holds {column.kind}. Convert them to numbers, in a unit of your choice.")
    if (infinite := np.isinf(column.values)).any():
        row = infinite.argmax()
        raise ValueError(
            f"The target {title} must be finite, but is {column.values[row]} at row {row}. Drop such rows."
        )
    return column.values.astype(np.float64)
