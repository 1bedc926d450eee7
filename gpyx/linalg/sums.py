"""The sums over rows through which a low-rank model sees its data, and the m × m system that they define.

With the sites' precisions on the diagonal of W, they are the Gram matrix ΦᵀWΦ, the projection ΦᵀWy and a few scalars.
Sums can be taken a chunk at a time, added across processes, and extended by new rows.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivatives import Fused
from .._group import ALONE, Group
from .._warn import warn
from ..exceptions import PrecisionWarning
from .cholesky import add_diagonal, cholesky, inverse_factor, log_determinant, try_cholesky
from .chunks import broadcast_shapes, even_slices, sum_rows
from .features import Features
from .interface import Terms
from .precision import product_rounding
from .sites import Sites, sites_at

_GRAM_BLOCK = 128
# The most that float32 rounding may change the precision matrix, relative to itself, and the evidence of a row.
_MAX_RELATIVE_ROUNDING = 2e-2
_MAX_ROUNDING_PER_ROW = 1e-4

Chunks = Iterable[tuple[slice, Features]]


class Sums(NamedTuple):
    """Sums in float64. Those of two sets of rows add up to those of their union."""

    gram: Tensor
    """Φᵀ diag(w) Φ, (..., m, m)."""
    projection: Tensor
    """Φᵀ b, (..., m, k)."""
    quadratic: Tensor
    logdet: Tensor
    penalty: Tensor

    def plus(self, other: "Sums | None") -> "Sums":
        return self if other is None else Sums(*map(torch.add, self, other))


class System(NamedTuple):
    """The posterior N(mean, A⁻¹) of the weights of the features, where A = I + gram = factor · factorᵀ."""

    sums: Sums
    factor: Tensor
    mean: Tensor
    product_dtype: torch.dtype
    """The precision that products with the features need."""

    def terms(self) -> Terms:
        """The parts of the evidence, by the matrix inversion and determinant lemmas."""
        sums = self.sums
        quadratic = sums.quadratic - (sums.projection * self.mean).sum(-2)
        return Terms(quadratic, sums.logdet + log_determinant(self.factor), sums.penalty)


def _add_lower_gram(total: Tensor | None, phi: Tensor, weight: Tensor) -> Tensor:
    """Add Φᵀ diag(w) Φ to ``total`` in strips that stop at the diagonal, which saves up to half of the products."""
    size = phi.shape[-1]
    if total is None:
        total = weight.new_zeros(*broadcast_shapes(phi.shape[:-2], weight.shape[:-2]), size, size)
    shared = weight.shape[-2] == 1
    left = (phi if shared else phi * weight.to(phi.dtype)).mT
    for rows in even_slices(size, _GRAM_BLOCK, 8):
        strip = left[..., rows, :] @ phi[..., : rows.stop]
        if shared:
            total[..., rows, : rows.stop].addcmul_(strip, weight)
        else:
            total[..., rows, : rows.stop].add_(strip)
    return total


def _mirrored(lower: Tensor) -> Tensor:
    return lower.tril() + lower.tril(-1).mT


class _OuterSquare(Fused):
    @staticmethod
    def plain(phi: Tensor) -> Tensor:
        return phi @ phi.mT

    @staticmethod
    def forward(ctx: Any, phi: Tensor) -> Tensor:
        ctx.save_for_backward(phi)
        return _mirrored(_add_lower_gram(None, phi.mT, phi.new_ones(1, 1)))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return product_like(ctx.saved_tensors[0].mT, gradient + gradient.mT).mT


def outer_square(phi: Tensor) -> Tensor:
    """Φ Φᵀ, in half the products of a plain one, forward and backward."""
    return _OuterSquare.apply(phi)


def product_like(phi: Tensor, symmetric: Tensor) -> Tensor:
    """``phi @ symmetric``, laid out in memory as ``phi`` is, so that later elementwise steps run along both."""
    return (symmetric @ phi.mT).mT if phi.stride(-2) == 1 else phi @ symmetric


def _accumulate(chunks: Chunks, sites: Sites, dtype: torch.dtype, group: Group) -> Sums:
    gram = None
    totals: list[Tensor] = []
    for rows, features in chunks:
        phi = features.phi.to(dtype)
        num_rows = phi.shape[-2]
        absorbed = sites_at(sites, rows).absorb(features.diagonal)
        gram = _add_lower_gram(gram, phi, absorbed.weight)
        logdet = sum_rows(absorbed.logdet, num_rows).squeeze(-1)
        charged = features.penalized
        parts = [
            (phi.mT @ absorbed.target.to(dtype)).double(),
            absorbed.quadratic.sum(-2),
            logdet,
            torch.zeros_like(logdet) if charged is None else (charged * absorbed.weight).sum((-2, -1)),
        ]
        totals = list(map(torch.add, totals, parts)) if totals else parts
        del features, phi  # so that the next chunk reuses this memory while it is still in the cache
    assert gram is not None
    return Sums(*group.sums([_mirrored(gram), *totals]))


def _system_within_rounding(sums: Sums, dtype: torch.dtype, num_rows: int) -> System | None:
    """The system, unless products in ``dtype`` were too coarse for it.

    Entry (i, j) of the Gram matrix G is off by about ε √(Gᵢᵢ Gⱼⱼ). That changes A by about ε Σ Gᵢᵢ (A⁻¹)ᵢᵢ relative
    to itself, and the quadratic form by about ε Σ Gᵢᵢ meanᵢ². Both grow with n · signal / noise.
    """
    factor, failed = try_cholesky(add_diagonal(sums.gram, 1.0))
    mean = torch.cholesky_solve(sums.projection, factor)
    with torch.no_grad():
        error = product_rounding(dtype, factor.device) * sums.gram.diagonal(dim1=-2, dim2=-1).abs()
        relative = (error * inverse_factor(factor).square().sum(-2)).sum(-1)
        per_row = (error * mean.square().amax(-1)).sum(-1) / num_rows
        sound = ~failed & (relative < _MAX_RELATIVE_ROUNDING) & (per_row < _MAX_ROUNDING_PER_ROW)
    return System(sums, factor, mean, dtype) if sound.all() else None


def solve_system(
    chunks: Callable[[], Chunks],
    sites: Sites,
    dtype: torch.dtype,
    num_rows: int,
    earlier: Sums | None = None,
    group: Group = ALONE,
) -> System:
    """Sum over ``chunks()`` and the ``group``, add the ``earlier`` sums, and solve for the weights.

    ``sites`` are in float64 and the features in ``dtype``. If that is too coarse, the sums are taken again in float64.
    """
    if dtype != torch.float64:
        sums = _accumulate(chunks(), sites, dtype, group).plus(earlier)
        system = _system_within_rounding(sums, dtype, num_rows)
        if system is not None:
            return system
        message = (
            f"The signal is too strong for the noise to sum these rows in {dtype}, so the products were taken again in "
            "float64. Use float64 from the start, or raise min_noise, to save that time."
        )
        if product_rounding(dtype, sums.gram.device) > torch.finfo(dtype).eps:
            message += ' Products are now rounded to TF32 or less: torch.set_float32_matmul_precision("highest") helps.'
        warn(message, PrecisionWarning)
    sums = _accumulate(chunks(), sites, torch.float64, group).plus(earlier)
    factor = cholesky(add_diagonal(sums.gram, 1.0), "The precision matrix of the features' weights")
    return System(sums, factor, torch.cholesky_solve(sums.projection, factor), torch.float64)
