"""A model's data in raw units: reading it, checking it, and joining or sampling its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Names, as_float64, column_names, match_columns, require, require_finite
from .._group import ALONE, Group
from ..linalg.chunks import take_rows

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
        return self.y.numel()

    @property
    def batch_shape(self) -> torch.Size:
        return self.x.shape[:-2]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        """The rows with ``change`` applied to each tensor."""
        return Rows(change(self.x), change(self.y), {name: change(value) for name, value in self.per_row.items()})

    def take(self, rows: slice | Tensor) -> "Rows":
        """A range of this process's rows, or those with these indices."""
        if isinstance(rows, slice):
            return self.map(lambda tensor: take_rows([tensor], rows)[0])
        return self.map(lambda each: each if each.shape[-2] == 1 else each.index_select(-2, rows.to(each.device)))

    def sample(self) -> "Rows":
        """All rows if they are few, or else a fixed random choice of them, the same on every rank."""
        return self if len(self) <= SAMPLE_ROWS else self.take(choose_rows(len(self), SAMPLE_ROWS, 0))

    def split(self, count: int, seed: int) -> tuple["Rows", "Rows"]:
        """``count`` random rows, the same on every rank, and the rest, held as these rows are."""
        chosen = choose_rows(len(self), count, seed)
        rest = torch.ones(len(self), dtype=torch.bool).index_fill_(0, chosen, False).nonzero().squeeze(-1)
        return self.take(chosen), self.take(rest)

    def plus(self, per_row: PerRow) -> "Rows":
        """The rows with more known quantities."""
        return Rows(self.x, self.y, {**self.per_row, **per_row})

    def followed_by(self, other: "Rows") -> "Rows":
        """These rows and then the others. A per-row quantity that one side lacks is zero there."""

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


def read_x(x: Any, device: torch.device | None, *, names: Names | None = None, num_dims: int | None = None) -> Tensor:
    """Inputs as (..., n, d). New inputs must have the ``names`` and ``num_dims`` of the training inputs."""
    x = match_columns(x, names, "x")
    tensor = as_float64(x, "x", device)
    shape = tuple(tensor.shape)
    if tensor.ndim == 0:
        raise ValueError("x must have shape (n,) or (..., n, d), got one number. Put it in a list.")
    if tensor.ndim == 1:
        tensor = tensor.unsqueeze(-1)
    if tensor.numel() == 0:
        raise ValueError(f"x must have at least one row and one column, but is empty, with shape {shape}.")
    if num_dims is not None and tensor.shape[-1] != num_dims:
        advice = " For a single row, pass x[None]." if shape == (num_dims,) else ""
        raise ValueError(f"x must have the {num_dims} columns of the training inputs, got shape {shape}.{advice}")
    require_finite(tensor, "x", column_names(x))
    return tensor


def shape_y(y: Tensor, x: Tensor) -> Tensor:
    """Targets as (..., n, k). The shape of ``x`` decides which dimension holds the rows."""
    if y.shape == x.shape[:-1]:
        return y.unsqueeze(-1)
    if y.shape[:-1] != x.shape[:-1] or y.shape[-1] == 0:
        raise ValueError(
            f"y must have one row for each row of x: shape {tuple(x.shape[:-1])}, or that and a dimension of columns. "
            f"Got {tuple(y.shape)}, where x has {tuple(x.shape)}."
        )
    return y


def read_y(y: Any, x: Tensor, names: Names | None = None) -> Tensor:
    """Real, finite targets as (..., n, k)."""
    y = match_columns(y, names, "y")
    tensor = shape_y(as_float64(y, "y", x.device).detach(), x)
    require_finite(tensor, "y", column_names(y))
    return tensor


def read_x_variance(value: Any, x: Tensor, names: Names | None) -> Tensor:
    """The variance of each input, as (..., n or 1, d): one number, one for each column, or one for each entry of x."""
    tensor = as_float64(match_columns(value, names, "x_variance"), "x_variance", x.device)
    if x.shape[-1] == 1 and tensor.shape == x.shape[-2:-1]:
        tensor = tensor.unsqueeze(-1)
    if tensor.shape not in ((), x.shape[-1:], x.shape[-2:], x.shape, (*x.shape[:-1], 1)):
        raise ValueError(
            f"x_variance must be one number, one for each column, or shaped like x, {tuple(x.shape)}. "
            f"Got shape {tuple(tensor.shape)}."
        )
    tensor = torch.atleast_2d(tensor)
    require(tensor.isfinite() & (tensor >= 0), tensor, "x_variance", "finite and not negative", has_columns=True)
    return tensor.expand(*tensor.shape[:-1], x.shape[-1])


def read_per_row(value: Any, argument: str, x: Tensor, *, allow_zero: bool) -> Tensor:
    """A positive quantity, one for all rows or one for each, as (1, 1) or (..., n, 1)."""
    tensor = as_float64(value, argument, x.device).detach()
    rows = x.shape[:-1]
    if tensor.shape in ((*rows, 1), (rows[-1], 1)) and tensor.shape != rows:
        tensor = tensor.squeeze(-1)
    if tensor.shape not in ((), rows, rows[-1:]):
        raise ValueError(
            f"{argument} must be one number, or one for each row of x with shape {tuple(rows)}. "
            f"Got shape {tuple(tensor.shape)}."
        )
    valid = tensor.isfinite() & (tensor >= 0 if allow_zero else tensor > 0)
    require(valid, tensor, argument, f"finite and {'not negative' if allow_zero else 'above 0'}")
    return tensor.reshape(1, 1) if tensor.ndim == 0 else tensor.unsqueeze(-1)
