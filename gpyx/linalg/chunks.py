"""Cutting per-row tensors into chunks of rows."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

# Elements in one chunk's widest matrix: a few megabytes stay in a CPU's cache, while a GPU needs far more to be busy.
_CPU_ELEMENTS = 2**19
_ACCELERATOR_ELEMENTS = 2**25
_MIN_ROWS = 512
_KEPT_CHUNKS = 4


def _budget(device: torch.device) -> int:
    return _CPU_ELEMENTS if device.type == "cpu" else _ACCELERATOR_ELEMENTS


def row_slices(num_rows: int, width: int, device: torch.device) -> list[slice]:
    """Slices of nearly equal length that cover the rows, for work that takes ``width`` elements a row."""
    count = max(1, -(-num_rows // max(_MIN_ROWS, _budget(device) // max(width, 1))))
    return [slice(num_rows * i // count, num_rows * (i + 1) // count) for i in range(count)]


def worth_keeping(num_rows: int, width: int, device: torch.device) -> bool:
    """Whether all rows together are so few that storing their features beats computing them again."""
    return num_rows * width <= _KEPT_CHUNKS * _budget(device)


def take_rows(tensors: Iterable[Tensor], rows: slice) -> tuple[Tensor, ...]:
    """Those rows of each tensor. A tensor with one row is shared by all rows, and passes whole."""
    return tuple(tensor if tensor.shape[-2] == 1 else tensor[..., rows, :] for tensor in tensors)


def sum_rows(tensor: Tensor, num_rows: int) -> Tensor:
    """The sum over ``num_rows`` rows, of a tensor that may hold one shared row: (..., n or 1, c) to (..., c)."""
    return tensor.squeeze(-2) * num_rows if tensor.shape[-2] == 1 else tensor.sum(-2)


def map_rows(function: Callable[[slice], Sequence[Tensor]], slices: Sequence[slice]) -> tuple[Tensor, ...]:
    """Join the per-row results of ``function`` over the slices."""
    first = function(slices[0])
    if len(slices) == 1:
        return tuple(first)
    if any(part.requires_grad for part in first):
        return tuple(torch.cat(parts, -2) for parts in zip(first, *map(function, slices[1:]), strict=True))
    # Small results that outlive each chunk's large temporaries would fragment the heap, so they are copied out at once.
    joined = tuple(part.new_empty(*part.shape[:-2], slices[-1].stop, part.shape[-1]) for part in first)
    for index, rows in enumerate(slices):
        for whole, part in zip(joined, function(rows) if index else first, strict=True):
            whole[..., rows, :] = part
    return joined
