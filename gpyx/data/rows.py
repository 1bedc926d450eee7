""":class:`Rows`, a model's training data in raw units, and how it is sliced, sampled, split and extended.

Rows never change, so copies of a model share them. ``streaming`` has the same interface for rows that are not all in
memory.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._group import ALONE, Group
from ..linalg.chunks import take_rows
from .units import ColumnStatistics

PerRow = Mapping[str, Tensor]
"""Known quantities such as ``noise``, each (..., n, c), or with a single row if all rows share it."""

SAMPLE_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Rows:
    """Inputs ``x``, (..., n, d), and targets ``y``, (..., n, k), in float64. Nothing writes to them."""

    x: Tensor
    y: Tensor
    per_row: PerRow = field(default_factory=dict)

    def __len__(self) -> int:
        """The number of rows, on all ranks together."""
        return self.x.shape[-2]

    @property
    def group(self) -> Group:
        """The processes that hold the rows."""
        return ALONE

    @property
    def num_targets(self) -> int:
        """The number of entries of y, on all ranks together."""
        return len(self) * self.batch_shape.numel() * self.head().y.shape[-1]

    @property
    def device(self) -> torch.device:
        """Where the rows are when they are used."""
        return self.x.device

    @cached_property
    def statistics(self) -> tuple[ColumnStatistics, ColumnStatistics]:
        """The column statistics of x, and those of y, over all rows."""
        return ColumnStatistics.of(self.x), ColumnStatistics.of(self.y)

    @property
    def batch_shape(self) -> torch.Size:
        return self.head().x.shape[:-2]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        """The rows with ``change`` applied to each tensor."""
        return Rows(change(self.x), change(self.y), {name: change(value) for name, value in self.per_row.items()})

    def take(self, rows: slice | Tensor) -> "Rows":
        """A range of this process's rows, or those with these indices."""
        if isinstance(rows, slice):
            return self.map(lambda tensor: take_rows([tensor], rows)[0])
        return self.map(lambda each: each if each.shape[-2] == 1 else each.index_select(-2, rows.to(each.device)))

    def head(self) -> "Rows":
        """Enough rows to tell the shapes, the device, and which quantities all rows share."""
        return self

    def at_hand(self) -> "Rows":
        """All rows if they are in memory, and otherwise their sample."""
        return self

    def check(self, check: Callable[["Rows"], None]) -> None:
        """Let ``check`` see all of this process's rows."""
        check(self)

    def to(self, device: torch.device) -> "Rows":
        """The rows for a model on ``device``."""
        return self if device == self.device else self.map(lambda tensor: tensor.to(device))

    def with_x(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        """The rows with ``change``, which treats each row alone, applied to x."""
        return Rows(change(self.x), self.y, self.per_row)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Rows":
        return self

    def sample(self) -> "Rows":
        """All rows if they are few, or else a fixed random choice of them, the same on every rank."""
        return self.thinned(SAMPLE_ROWS)

    def thinned(self, count: int) -> "Rows":
        """All of these rows, which are in memory, or a fixed random choice of ``count``."""
        return self if len(self) <= count else self.take(choose_rows(len(self), count, 0))

    def split(self, count: int, seed: int) -> tuple["Rows", "Rows"]:
        """``count`` random rows, the same on every rank, and the rest, held as these rows are."""
        chosen = choose_rows(len(self), count, seed)
        rest = chosen.new_ones(len(self), dtype=torch.bool).index_fill_(0, chosen, False).nonzero().squeeze(-1)
        return self.take(chosen), self.take(rest)

    def plus(self, per_row: PerRow) -> "Rows":
        """The rows with more known quantities."""
        return Rows(self.x, self.y, {**self.per_row, **per_row})

    def emptied(self) -> "Rows":
        """No rows, but the same columns, batch shape and device.

        A quantity that all rows share is kept, as it serves new rows too. An empty table says that each had its own.
        """

        def empty(table: Tensor) -> Tensor:
            return torch.empty(*table.shape[:-2], 0, table.shape[-1], dtype=torch.float64, device=self.device)

        rows = self.head()
        known = {name: table if table.shape[-2] == 1 else empty(table) for name, table in rows.per_row.items()}
        return Rows(empty(rows.x), empty(rows.y), known)

    def followed_by(self, other: "Rows | None") -> "Rows":
        """These rows and then the others. A per-row quantity that one side lacks is zero there."""
        if other is None:
            return self

        def join(first: Tensor, second: Tensor) -> Tensor:
            parts = ((first, len(self)), (second, len(other)))
            return torch.cat([part.expand(*self.batch_shape, count, -1) for part, count in parts], -2)

        per_row = {}
        for name, value in {**self.per_row, **other.per_row}.items():
            first, second = (rows.per_row.get(name, torch.zeros_like(value[..., :1, :])) for rows in (self, other))
            per_row[name] = first if first is second and first.shape[-2] == 1 else join(first, second)
        return Rows(join(self.x, other.x), join(self.y, other.y), per_row)


def choose_rows(num_rows: int, count: int, seed: int) -> Tensor:
    """The indices of ``count`` distinct rows, in order."""
    return torch.from_numpy(np.sort(np.random.default_rng(seed).choice(num_rows, count, replace=False)))
