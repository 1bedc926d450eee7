"""Splitting whatever holds a user's table into its columns, and finding the training columns in a new table."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Names, column_names, match_columns
from .columns import Column, read_column


def plain_name(name: Any) -> Hashable:
    """A column's name as a file can hold it."""
    if isinstance(name, tuple):
        return tuple(map(plain_name, name))
    return int(name) if isinstance(name, Integral) else str(name)


class Table:
    """The columns of a frame, a mapping, a list of rows, an array or a tensor. Each is read only when asked for."""

    def __init__(self, x: Any, argument: str = "x") -> None:
        self.device = x.device if isinstance(x, Tensor) else torch.device("cpu")
        self.batch_shape: tuple[int, ...] = ()
        self.interpreted: dict[int, Column] = {}
        """The columns that fitting has read, by their places, so that no text is parsed twice."""
        self._argument = argument
        names, self._columns = self._split(x)
        self.names = None if names is None else tuple(map(plain_name, names))
        lengths = [len(column) for column in self._columns]
        if not lengths or not max(lengths):
            raise ValueError(f"{argument} must have at least one row and one column, but is empty.")
        if len(set(lengths)) > 1:
            found = dict(zip(self.labels, lengths, strict=True))
            raise ValueError(f"The columns of {argument} must have one length, but have {found}.")
        self.num_rows = lengths[0]

    @property
    def labels(self) -> Names:
        """The columns' names, or else their positions."""
        return self.names or tuple(range(len(self._columns)))

    def _split(self, x: Any) -> tuple[Sequence[Any] | None, list[Any]]:
        if hasattr(type(x), "collect"):
            raise TypeError(f"{self._argument} is a {type(x).__name__}, which holds no rows. Call its collect() first.")
        if (names := column_names(x)) is not None:
            match_columns(x, None, self._argument)
            return names, x.get_columns() if hasattr(x, "get_columns") else [column for _, column in x.items()]
        if isinstance(x, Mapping):
            is_row = all(isinstance(each, str | bytes) or not np.iterable(each) for each in x.values())
            return list(x), [[each] if is_row else each for each in x.values()]
        if hasattr(x, "to_numpy"):
            return None, [x]
        if isinstance(x, list | tuple) and x and all(isinstance(row, Mapping) for row in x):
            keys = list(dict.fromkeys(key for row in x for key in row))
            return keys, [[row.get(key) for row in x] for key in keys]
        if isinstance(x, np.ndarray) and x.dtype.names:
            return x.dtype.names, [x[name] for name in x.dtype.names]
        return None, self._split_array(x if isinstance(x, Tensor | np.ndarray) else np.array(x, dtype=object))

    def _split_array(self, array: Any) -> list[Any]:
        if array.ndim == 0:
            raise TypeError(
                f"{self._argument} must be a data frame, a mapping of columns, a list of rows, an array or a tensor, "
                f"got {type(array.item()).__name__}."
            )
        if array.ndim == 1 and len(array) and isinstance(array[0], list | tuple | np.ndarray):
            raise ValueError(f"{self._argument} must be rectangular, but its rows differ in length.")
        if array.ndim == 1 or 0 in array.shape:
            return [array.reshape(-1)]
        self.batch_shape = tuple(array.shape[:-2])
        return list((np.asarray(array) if isinstance(array, np.matrix) else array).reshape(-1, array.shape[-1]).T)

    def read(self, place: int, name: Hashable | None = None) -> Column:
        """The column at this place. Messages call it ``name``, if it has none of its own."""
        if place in self.interpreted:
            return self.interpreted[place]
        return read_column(self.labels[place] if self.names or name is None else name, self._columns[place])

    def find(self, names: Names | None, count: int, needed: Sequence[int]) -> list[int]:
        """The places of the ``needed`` among ``count`` training columns: by name if both tables have names."""
        if names is not None and self.names is not None:
            places = {name: place for place, name in enumerate(self.names)}
            if missing := [names[place] for place in needed if names[place] not in places]:
                raise ValueError(
                    f"x lacks the column {', '.join(map(repr, missing))}, which the training table had. Add it, with "
                    "missing values where it is not known."
                )
            return [places[names[place]] for place in needed]
        if len(self._columns) != count:
            advice = " For a single row, pass a table of one row." if self.num_rows == count else ""
            raise ValueError(
                f"x must have the {count} columns of the training table, got {len(self._columns)}.{advice}"
            )
        return list(needed)
