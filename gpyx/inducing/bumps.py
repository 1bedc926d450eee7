"""A matrix of Gaussian bumps as the exponential of one thin product, with a hand-written backward pass.

Such a matrix is K_ux under an RBF kernel. It takes few flops, so its cost is that of the passes over memory. A CPU
therefore finishes one tile while that is in its cache, and the backward pass never holds the exponent's whole gradient.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._derivatives import Fused
from ..linalg.chunks import broadcast_shapes, even_slices
from .rbf import exp_, least_exponent

_FUSED_ELEMENTS = 2**14
"""On fewer, plain operations are as fast."""
_TILE_ELEMENTS = 2**17
"""For each thread."""
_TILE_ROWS = 32
"""The fewest with which a product is still fast."""
_LOG2_E = math.log2(math.e)


def _tiles(matrix: Tensor) -> Iterator[tuple[slice, slice]]:
    """Rows and columns that cover a matrix. An accelerator takes it whole, as each tile would cost launches."""
    if not matrix.is_cpu:
        yield slice(None), slice(None)
        return
    elements = _TILE_ELEMENTS * torch.get_num_threads()
    height, width = matrix.shape[-2:]
    for columns in even_slices(width, elements // min(height, _TILE_ROWS), 8):
        each_row = (columns.stop - columns.start) * matrix.shape[:-2].numel()
        yield from ((rows, columns) for rows in even_slices(height, max(_TILE_ROWS, elements // each_row), 8))


def _as_one_product(coefficients: Tensor, powers: Tensor, shared: Tensor | None) -> tuple[Tensor, Tensor]:
    """The two factors of the whole exponent."""
    if shared is None:
        return coefficients, powers
    powers = powers.expand(*shared.shape[:-2], -1, -1)
    return torch.nn.functional.pad(coefficients, (0, 1), value=1.0), torch.cat([powers, shared], -2)


class _Bumps(Fused):
    @staticmethod
    def plain(coefficients: Tensor, powers: Tensor, shared: Tensor | None) -> Tensor:
        return exp_(torch.matmul(*_as_one_product(coefficients, powers, shared)))

    @staticmethod
    def forward(ctx: Any, coefficients: Tensor, powers: Tensor, shared: Tensor | None) -> Tensor:
        left, right = _as_one_product(coefficients, powers, shared)
        right = _LOG2_E * right  # as powers of two are faster
        result = left.new_empty(*broadcast_shapes(left.shape[:-2], right.shape[:-2]), left.shape[-2], right.shape[-1])
        least = _LOG2_E * least_exponent(result.dtype)
        for rows, columns in _tiles(result):
            tile = result[..., rows, columns]
            if tile.ndim == 2:
                torch.mm(left[rows], right[:, columns], out=tile).clamp_min_(least).exp2_()
            else:
                torch.exp2((left[..., rows, :] @ right[..., columns]).clamp_min_(least), out=tile)
        ctx.save_for_backward(coefficients, powers, result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        coefficients, powers, result = ctx.saved_tensors
        *batch, height, width = result.shape
        shapes = (powers.shape[-2], height), (powers.shape[-2], width), (1, width)
        of_coefficients, of_powers, of_shared = (
            gradient.new_zeros(*batch, *shape) if needed else None
            for shape, needed in zip(shapes, ctx.needs_input_grad, strict=True)
        )
        for rows, columns in _tiles(result):
            of_exponent = gradient[..., rows, columns] * result[..., rows, columns]
            if of_coefficients is not None:
                of_coefficients[..., rows].add_(powers[..., columns] @ of_exponent.mT)
            if of_powers is not None:
                of_powers[..., columns].add_(coefficients[..., rows, :].mT @ of_exponent)
            if of_shared is not None:
                of_shared[..., columns].add_(of_exponent.sum(-2, keepdim=True))
        return None if of_coefficients is None else of_coefficients.mT, of_powers, of_shared


def bumps(coefficients: Tensor, powers: Tensor, shared: Tensor | None = None) -> Tensor:
    """exp(``coefficients`` @ ``powers`` + ``shared``), (..., m, n), from (..., m, p), (..., p, n) and (..., 1, n).

    The gradient saves a product if the ``powers`` are constants, so a term that all bumps have in common and that holds
    parameters is given apart, as ``shared``. Its batch shape must include theirs.
    """
    is_small = coefficients.shape[:-1].numel() * powers.shape[-1] < _FUSED_ELEMENTS
    return (_Bumps.plain if is_small else _Bumps.apply)(coefficients, powers, shared)
