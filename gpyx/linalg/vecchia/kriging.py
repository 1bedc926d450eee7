"""Kriging: the Gaussian conditional of a point given the noisy values at its k neighbours, for many points at once.

With C the neighbours' covariance, noise included, and c their covariance with the point,

    weights v = C⁻¹c        variance s² = k(x, x) − cᵀv

A variance is a small difference of covariances, so all of this is in float64 whatever the model's precision.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._derivatives import Fused
from ..autograd import differentiable_backward
from ..chunks import row_slices
from ..features import State

_NARROW = 4
_FLOOR_PER_ROW = 8 * torch.finfo(torch.float64).eps


class LocalKernel(NamedTuple):
    """``function(state, x1, x2=None, diag=False)`` is a dense kernel in float64, and reads no other tensors.

    The local kernel is ``scale`` times that. Kriging can apply it to the noise, and spare the blocks a pass.
    """

    function: Callable[..., Tensor]
    state: State
    scale: Tensor

    def __call__(self, *inputs: Tensor, diag: bool = False) -> Tensor:
        return self.function(self.state, *inputs, diag=diag) * self.scale


def gather(table: Tensor, index: Tensor) -> Tensor:
    """The rows of ``table``, (n, c), that ``index`` names, (..., c). A table with one shared row is only broadcast."""
    if len(table) == 1:
        return table.expand(*index.shape, -1)
    return table.index_select(0, index.flatten()).view(*index.shape, table.shape[-1])


def combine(table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """Σⱼ weightsᵢⱼ · table[indexᵢⱼ], from (n, c), (t, k) and (t, k) to (t, c)."""
    is_narrow = table.shape[-1] <= _NARROW
    return (_Combination.plain if is_narrow else _Combination.apply)(table, index, weights.to(table.dtype))


class _Combination(Fused):
    """It never gathers the t × k rows. PyTorch's operation for that has no second derivative, which this adds."""

    @staticmethod
    def plain(table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
        return (weights.unsqueeze(-1) * gather(table, index)).sum(-2)

    @staticmethod
    def forward(ctx: Any, table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(table, index, weights)
        return torch.nn.functional.embedding_bag(index, table, mode="sum", per_sample_weights=weights)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        table, index, weights = inputs = ctx.saved_tensors
        if torch.is_grad_enabled():
            return tuple(differentiable_backward(lambda *args: [_Combination.plain(*args)], inputs, [gradient]))
        leaves = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in (table, weights)]
        with torch.enable_grad():
            result = torch.nn.functional.embedding_bag(index, leaves[0], mode="sum", per_sample_weights=leaves[1])
        result.backward(gradient.contiguous())
        return leaves[0].grad, None, leaves[1].grad


def block_slices(num_points: int, count: int, num_dims: int, device: torch.device) -> list[slice]:
    """Chunks of points that each have ``count`` neighbours."""
    return row_slices(num_points, 4 * (count + 1) * (count + 1 + num_dims), device, fewest=8)


def with_floor(noise: Tensor, variance: Tensor, count: int) -> Tensor:
    """The noise, or if that is less the rounding of a factorisation, so that repeated rows need no noise."""
    return torch.maximum(noise, _FLOOR_PER_ROW * (count + 1) * variance)


def _solve(block: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The weights, the variance, and the factor of C. The first two are NaN where there is no such factor."""
    matrix = block[:, :-1, :-1].clone()
    matrix.diagonal(dim1=-2, dim2=-1).add_(noise)
    factor, info = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, block[:, :-1, -1:], upper=False)
    half = half.where((info == 0)[:, None, None], torch.nan)
    weights = torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)
    return weights, block[:, -1, -1] - half.square().sum((-2, -1)), factor


class _Kriging(Fused):
    """The gradient of a block is the outer product of two vectors, so it takes O(k²) where autograd takes O(k³)."""

    @staticmethod
    def plain(block: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return _solve(block, noise)[:2]

    @staticmethod
    def forward(ctx: Any, block: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        weights, variance, factor = _solve(block, noise)
        ctx.save_for_backward(block, noise, weights, factor)
        return weights, variance

    @staticmethod
    def backward(ctx: Any, *arrived: Tensor) -> Sequence[Tensor | None]:
        block, noise, weights, factor = ctx.saved_tensors
        if torch.is_grad_enabled():
            return tuple(differentiable_backward(_Kriging.plain, (block, noise), arrived))
        half = torch.linalg.solve_triangular(factor, arrived[0].unsqueeze(-1), upper=False)
        solved, of_variance = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0], arrived[1][:, None]
        left = torch.cat([solved - of_variance * weights, of_variance], -1)
        right = torch.cat([-weights, torch.ones_like(of_variance)], -1)
        return left.unsqueeze(-1) * right.unsqueeze(-2), -left[:, :-1] * weights


class Kriged(NamedTuple):
    """The conditionals of t points."""

    weights: Tensor
    """(t, k)."""
    variance: Tensor
    """s², (t, 1), without the point's own noise."""
    prior_variance: Tensor
    """k(x, x), (t, 1)."""


def krige(block: Tensor, noise: Tensor, absent: Tensor | None = None) -> Kriged:
    """The conditional of the last of each block's points on the others.

    Args:
        block: The covariances of the k neighbours and the point, (t, k + 1, k + 1).
        noise: The neighbours' noise variances, (t, k).
        absent: The neighbours that only fill a place, (t, k). They get no weight.
    """
    variances = block.diagonal(dim1=-2, dim2=-1)
    noise = with_floor(noise, variances[:, :-1].detach(), noise.shape[-1])
    if absent is not None:
        present = torch.nn.functional.pad(~absent, (0, 1), value=True)
        block, noise = block * (present.unsqueeze(-1) & present.unsqueeze(-2)), noise.where(~absent, 1.0)
    weights, variance = _Kriging.apply(block, noise)
    return Kriged(weights, variance.clamp_min(0).unsqueeze(-1), variances[:, -1:].detach())
