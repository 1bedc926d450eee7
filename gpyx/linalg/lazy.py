"""Per-row tensors that are read a range of rows at a time and never held whole, and their way to a device.

They let the algebra run on a memory map, or on more rows than a GPU can hold, with no code of its own for that.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, cast

import torch
from torch import Tensor

from .._derivatives import Fused
from .autograd import as_leaves, differentiable_backward, pull_back
from .chunks import map_rows

RowFunction = Callable[[Sequence[Tensor], slice], Tensor]
"""A pure function of some tensors, the state, and of a range of rows."""


class LazyTable:
    """Stands for a constant tensor (..., n, c) wherever only its shape and ranges of its rows are read."""

    requires_grad = False

    def __init__(self, read: Callable[[slice], Tensor], first: Tensor, num_rows: int) -> None:
        self._read, self.device = read, first.device
        self.shape = torch.Size((*first.shape[:-2], num_rows, first.shape[-1]))

    def __getitem__(self, index: tuple[Any, slice, slice]) -> Tensor:
        return self._read(slice(*index[1].indices(self.shape[-2])[:2]))


def lazy_table(read: Callable[[slice], Tensor], num_rows: int) -> Tensor:
    """The tensor whose rows ``read`` gives. A single row is read at once, as one that all rows share must be."""
    first = read(slice(0, 1))
    return first if num_rows == 1 else cast(Tensor, LazyTable(read, first, num_rows))


@cache
def _copy_stream(device: torch.device) -> Any:
    return torch.cuda.Stream(device)


def transfer(chunk: Tensor, device: torch.device) -> Tensor:
    """``chunk`` on ``device``, in float64. It travels in its own type, which may be narrower.

    A loop over chunks reads nothing back, so the host runs ahead of a GPU. The copy is queued from pinned memory on a
    stream of its own, and so runs while the GPU still works on the chunk before.
    """
    if device.type == "cuda" and chunk.device.type == "cpu":
        copying, computing = _copy_stream(device), torch.cuda.current_stream(device)
        pinned = chunk.contiguous().pin_memory()
        with torch.cuda.stream(copying):
            chunk = pinned.to(device, non_blocking=True)
        computing.wait_stream(copying)
        chunk.record_stream(computing)  # or the allocator could hand its memory to the next copy too soon
        return chunk.double()
    return chunk.to(device).double()


def _evaluate(function: RowFunction, slices: Sequence[slice], total: bool, *state: Tensor) -> Tensor:
    if total:
        return torch.stack([function(state, rows) for rows in slices]).sum(0)
    return map_rows(lambda rows: [function(state, rows)], slices)[0]


class _Recomputed(Fused):
    @staticmethod
    def plain(function: RowFunction, slices: Sequence[slice], total: bool, *state: Tensor) -> Tensor:
        return _evaluate(function, slices, total, *state)

    @staticmethod
    def forward(ctx: Any, function: RowFunction, slices: Sequence[slice], total: bool, *state: Tensor) -> Tensor:
        ctx.work = function, slices, total
        ctx.save_for_backward(*state)
        return _evaluate(function, slices, total, *as_leaves(state)).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (function, slices, total), state = ctx.work, ctx.saved_tensors
        if torch.is_grad_enabled():
            found = differentiable_backward(lambda *state: [_evaluate(*ctx.work, *state)], state, [gradient])
            return None, None, None, *found
        leaves, totals = as_leaves(state), [torch.zeros_like(tensor) for tensor in state]
        for rows in slices:
            with torch.enable_grad():
                result = function(leaves, rows)
            parts = pull_back([result], [gradient if total else gradient[..., rows, :]], leaves)
            totals = [so_far if part is None else so_far + part for so_far, part in zip(totals, parts, strict=True)]
        return None, None, None, *totals


def recomputed(function: RowFunction, state: Sequence[Tensor], slices: Sequence[slice], *, total: bool) -> Tensor:
    """The ``total`` of the chunks' results, or else their rows joined. The backward pass computes each chunk again."""
    return _Recomputed.apply(function, slices, total, *state)
