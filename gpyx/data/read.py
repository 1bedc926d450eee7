"""Reading and checking what a user gives as x, y and per-row quantities such as the noise.

Everything becomes a table of shape (..., n, c), and a fault is reported by its argument, row and column before any
model changes. Large arrays and memory maps are checked a chunk at a time, and are not copied.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Names, as_float64, as_table, column_names, match_columns, numbered_from, require, require_finite
from .._group import Group
from ..linalg.chunks import row_slices


def _check_rows(table: Tensor, check: Callable[[Tensor], None]) -> None:
    """Let ``check``, which takes the values of some interval, see (..., n, c) in float64, a chunk at a time."""
    slices = row_slices(table.shape[-2], table[..., :1, :].numel(), table.device)
    if len(slices) > 1:
        ends = torch.stack([torch.stack(table.detach()[..., rows, :].double().aminmax()) for rows in slices])
        with suppress(ValueError):  # the chunks are asked one by one only to name the first bad row
            return check(ends.reshape(-1, 1))
    for rows in slices:
        with numbered_from(rows.start):
            check(table[..., rows, :].double())
    return None


def read_x(
    x: Any,
    device: torch.device | None,
    *,
    names: Names | None = None,
    num_dims: int | None = None,
    in_place: bool = False,
) -> Tensor:
    """Inputs as (..., n, d). New inputs must have the ``names`` and ``num_dims`` of the training inputs.

    With ``in_place``, here and below, memory maps and large arrays keep their type and device.
    """
    x = match_columns(x, names, "x")
    tensor = (as_table if in_place else as_float64)(x, "x", device)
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
    _check_rows(tensor, partial(require_finite, argument="x", names=column_names(x)))
    return tensor


def is_empty(x: Any, y: Any) -> bool:
    """Whether neither holds a number, as on a rank without rows."""
    return all(0 in (value.shape if hasattr(value, "shape") else np.asarray(value, object).shape) for value in (x, y))


def agreed_names(names: Names | None, argument: str, group: Group) -> Names | None:
    """The column names that all ranks with names have, in the order of the first."""
    given = [(rank, own) for rank, own in enumerate(group.gather(names)) if own]
    for rank, own in given:
        if set(own) != set(given[0][1]):
            raise ValueError(
                f"{argument} must have the same columns on all ranks, but has {list(given[0][1])} on rank "
                f"{given[0][0]} and {list(own)} on rank {rank}."
            )
    return given[0][1] if given else names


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


def read_y(y: Any, x: Tensor, names: Names | None = None, *, in_place: bool = False) -> Tensor:
    """Real, finite targets as (..., n, k)."""
    y = match_columns(y, names, "y")
    tensor = shape_y((as_table if in_place else as_float64)(y, "y", x.device).detach(), x)
    advice = " gpyx.MultitaskGP takes columns with gaps." if tensor.shape[-1] > 1 else ""
    _check_rows(tensor, partial(require_finite, argument="y", names=column_names(y), more=advice))
    return tensor


def read_x_variance(value: Any, x: Tensor, names: Names | None, *, in_place: bool = False) -> Tensor:
    """The variance of each input, as (..., n or 1, d): one number, one for each column, or one for each entry of x."""
    tensor = (as_table if in_place else as_float64)(match_columns(value, names, "x_variance"), "x_variance", x.device)
    if x.shape[-1] == 1 and tensor.shape == x.shape[-2:-1]:
        tensor = tensor.unsqueeze(-1)
    if tensor.shape not in ((), x.shape[-1:], x.shape[-2:], x.shape, (*x.shape[:-1], 1)):
        raise ValueError(
            f"x_variance must be one number, one for each column, or shaped like x, {tuple(x.shape)}. "
            f"Got shape {tuple(tensor.shape)}."
        )
    tensor = torch.atleast_2d(tensor)
    _check_rows(tensor, partial(_require_positive, argument="x_variance", allow_zero=True))
    return tensor.expand(*tensor.shape[:-1], x.shape[-1])


def read_per_row(value: Any, argument: str, x: Tensor, *, allow_zero: bool, in_place: bool = False) -> Tensor:
    """A positive quantity, one for all rows or one for each, as (1, 1) or (..., n, 1)."""
    tensor = (as_table if in_place else as_float64)(value, argument, x.device).detach()
    rows = x.shape[:-1]
    if tensor.shape in ((*rows, 1), (rows[-1], 1)) and tensor.shape != rows:
        tensor = tensor.squeeze(-1)
    if tensor.shape not in ((), rows, rows[-1:]):
        raise ValueError(
            f"{argument} must be one number, or one for each row of x with shape {tuple(rows)}. "
            f"Got shape {tuple(tensor.shape)}."
        )
    if tensor.ndim == 0:
        _require_positive(tensor, argument, allow_zero)
        return tensor.reshape(1, 1)
    _check_rows(tensor.unsqueeze(-1), partial(_require_positive, argument=argument, allow_zero=allow_zero))
    return tensor.unsqueeze(-1)


def _require_positive(values: Tensor, argument: str, allow_zero: bool) -> None:
    valid = values.isfinite() & (values >= 0 if allow_zero else values > 0)
    expected = f"finite and {'not negative' if allow_zero else 'above 0'}"
    require(valid, values, argument, expected, has_columns=values.ndim > 0)
