"""Turning whatever holds a user's numbers into tensors, or saying what is wrong with it."""

import mmap
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._warn import filtered

Names = tuple[Hashable, ...]

_LARGE = 2**22
"""The number of entries above which an array is read in chunks, in its own type and place."""
_ENCODER_ADVICE = " A model that is built with encoder=gpyx.Encoder() takes text, dates and missing values."
_FIRST_ROW = ContextVar("first_row", default=0)


def column_names(value: Any) -> Names | None:
    """The column names of a data frame, and ``None`` for anything else."""
    return tuple(value.columns) if hasattr(value, "columns") and hasattr(value, "to_numpy") else None


def display_names(value: Any) -> tuple[str, ...] | None:
    """What to call the columns of a data frame or a named series in a plot or a summary."""
    names = column_names(value)
    if names is None and hasattr(value, "to_numpy") and getattr(value, "name", None) is not None:
        names = (value.name,)
    return None if names is None else tuple(map(str, names))


def match_columns(value: Any, names: Names | None, argument: str) -> Any:
    """The columns ``names`` of a data frame, in that order. Anything without names, on either side, passes as it is."""
    given = column_names(value)
    if given is not None and len(set(given)) < len(given):
        repeated = next(name for name in given if given.count(name) > 1)
        raise ValueError(f"{argument} has more than one column named {repeated!r}. Give each its own name.")
    if names is None or given is None or given == names:
        return value
    missing = [name for name in names if name not in given]
    if missing:
        raise ValueError(f"{argument} lacks the column {missing[0]!r}. The model was built on {list(names)}.")
    return value[list(names)]


def as_float64(value: Any, argument: str, device: torch.device | None = None) -> Tensor:
    """Numbers as a float64 tensor, on ``device`` if given. It keeps any graph, and shares memory if it can."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{argument} must be real, got {value.dtype}.")
        copy = value.is_inference() and not torch.is_inference_mode_enabled()  # autograd could not keep it
        return value.to(device=device, dtype=torch.float64, copy=copy)
    array = _numeric_array(value, argument)
    # PyTorch takes neither read-only memory nor negative strides.
    return torch.from_numpy(np.require(array, np.float64, ["C", "W", "E"])).to(device=device)


def _is_mapped(value: Any) -> bool:
    while isinstance(value, np.ndarray):
        value = value.base
    return isinstance(value.obj if isinstance(value, memoryview) else value, mmap.mmap)


def stays_in_place(value: Any) -> bool:
    """Whether these numbers are not to be copied whole: a memory map, a pinned tensor, or any large array."""
    if isinstance(value, Tensor):
        if value.requires_grad or value.is_complex():
            return False
        return value.numel() > _LARGE or (torch.cuda.is_initialized() and value.is_pinned())
    if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
        return value.dtype.kind in "biuf" and (value.size > _LARGE or _is_mapped(value))
    return column_names(value) is not None and value.shape[0] * value.shape[1] > _LARGE


def as_table(value: Any, argument: str, device: torch.device | None) -> Tensor:
    """A view of numbers that stay in place, and any others as :func:`as_float64` gives them."""
    if not stays_in_place(value):
        return as_float64(value, argument, device)
    if isinstance(value, Tensor):
        return value
    array = _numeric_array(value, argument)
    try:
        with filtered("ignore", UserWarning):  # that the array is not writable: nothing writes to it
            return torch.from_numpy(array)
    except (ValueError, TypeError) as error:
        if array.size > _LARGE and _is_mapped(array):
            raise ValueError(
                f"{argument} is a memory map that PyTorch cannot read in place: {str(error).split('.')[0]}. Store it "
                "as a plain array of this machine's byte order, and do not reverse it."
            ) from None
        return as_float64(array, argument)


@contextmanager
def numbered_from(row: int) -> Iterator[None]:
    """A block that checks a chunk, whose errors count its rows from ``row``."""
    token = _FIRST_ROW.set(row)
    try:
        yield
    finally:
        _FIRST_ROW.reset(token)


def _numeric_array(value: Any, argument: str) -> np.ndarray:
    if value is None:
        raise TypeError(f"{argument} must be a tensor, an array, a list or a data frame, got None.")
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{argument} must be rectangular, but its rows differ in length.") from None
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind in "US" and not isinstance(value, np.ndarray):
        array = np.asarray(value, dtype=object)  # NumPy made text of a list's numbers too
    numbers = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        if item is None or type(item).__name__ == "NAType":
            numbers[index] = np.nan
        elif isinstance(item, str | bytes | np.complexfloating | np.datetime64 | np.timedelta64) or not hasattr(
            item, "__float__"
        ):
            place = _place(index, column_names(value), has_columns=array.ndim > 1)
            shown = str(item) if isinstance(item, str) else item
            advice = f"Encode it or leave it out.{_ENCODER_ADVICE if argument == 'x' else ''}"
            raise TypeError(f"{argument} must hold real numbers, but has {shown!r}{place}. {advice}")
        else:
            numbers[index] = float(item)
    return numbers


def require(
    valid: Tensor,
    values: Tensor,
    argument: str,
    expected: str,
    *,
    has_columns: bool = False,
    names: Names | None = None,
    advice: str = "",
) -> None:
    """Raise a ``ValueError`` that names the first of ``values`` that is not ``valid``."""
    if valid.all():
        return
    index = tuple(int(i) for i in np.unravel_index(int(valid.flatten().byte().argmin()), valid.shape))
    if has_columns and values.shape[-1] == 1 and names is None:
        place = _place(index[:-1], None, has_columns=False)
    else:
        place = _place(index, names, has_columns=has_columns)
    raise ValueError(f"{argument} must be {expected}, but is {values[index].item():g}{place}. {advice}".strip())


def require_finite(table: Tensor, argument: str, names: Names | None = None, more: str = "") -> None:
    """Raise unless every entry of ``table``, (..., n, c), is finite. The message ends with any ``more`` advice."""
    advice = f"Drop or fill such rows first.{_ENCODER_ADVICE if argument == 'x' else more}"
    require(table.isfinite(), table, argument, "finite", has_columns=True, names=names, advice=advice)


def _place(index: Sequence[int], names: Names | None, *, has_columns: bool) -> str:
    """Words for a position, such as " at row 3, column 'age'". Rows count from 0."""
    if not index:
        return ""
    *batch, row = index[:-1] if has_columns else index
    place = f" at row {row + _FIRST_ROW.get()}"
    if has_columns:
        place += f", column {names[index[-1]] if names else index[-1]!r}"
    return f"{place} of batch member {', '.join(map(str, batch))}" if batch else place
