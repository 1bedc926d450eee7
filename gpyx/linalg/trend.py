"""Generalised least squares: a GP whose mean Mβ has unknown coefficients, for both kinds of covariance.

With C the covariance and its noise, everything follows from MᵀC⁻¹[M Z], the diagonal of ZᵀC⁻¹Z and log|C|. Nothing is
read back to the host: a batch member that cannot be factorised is marked, and its results are meaningless.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivatives import Fused
from .autograd import differentiable_backward, without_graph
from .cholesky import add_diagonal, log_determinant, try_cholesky
from .chunks import sum_rows, take_rows
from .dense import DenseCovariance, DensePosterior
from .interface import Covariance, Marginals, Posterior
from .lowrank import LowRankCovariance
from .posterior import LowRankPosterior
from .sites import Observations
from .sums import Sums, System


class _Products(NamedTuple):
    cross: Tensor
    quadratic: Tensor
    logdet: Tensor
    failed: Tensor
    factor: Tensor
    solution: Tensor


def _dense_products(size: int, matrix: Tensor, columns: Tensor) -> _Products:
    factor, failed = try_cholesky(matrix)
    white = torch.linalg.solve_triangular(factor, columns, upper=False)
    alpha = torch.linalg.solve_triangular(factor.mT, white, upper=True)
    return _Products(
        white[..., :size].mT @ white, white.square().sum(-2), log_determinant(factor), failed, factor, alpha
    )


class _DenseProducts(Fused):
    """With α = C⁻¹W, the gradients for C are −αᵢαⱼᵀ and C⁻¹, which costs far less than a pass through the factor."""

    @staticmethod
    def plain(size: int, matrix: Tensor, columns: Tensor) -> tuple[Tensor, ...]:
        return _dense_products(size, matrix, columns)

    @staticmethod
    def forward(ctx: Any, size: int, matrix: Tensor, columns: Tensor) -> tuple[Tensor, ...]:
        products = _dense_products(size, matrix, columns)
        ctx.size = size
        ctx.save_for_backward(matrix, columns, *products[3:])
        ctx.mark_non_differentiable(*products[3:])
        return tuple(products)

    @staticmethod
    def backward(ctx: Any, *arrived: Tensor) -> tuple[Tensor | None, ...]:
        matrix, columns, failed, factor, alpha = ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, *differentiable_backward(partial(_dense_products, ctx.size), (matrix, columns), arrived)
        cross, quadratic, logdet = arrived[:3]
        half = alpha * quadratic.unsqueeze(-2) + alpha[..., : ctx.size] @ cross / 2
        half[..., : ctx.size] += alpha @ cross.mT / 2
        of_matrix = None
        if ctx.needs_input_grad[1]:
            diagonal = factor.diagonal(dim1=-2, dim2=-1)
            diagonal.data.masked_fill_(failed.unsqueeze(-1), 1)  # a zero there would make the inverse raise
            of_matrix = torch.cholesky_inverse(factor).mT.mul_(logdet[..., None, None])
            of_matrix -= half @ alpha.mT
        return None, of_matrix, 2 * half


def _chunk_sums(
    covariance: LowRankCovariance, rows: slice, size: int, columns: Tensor, noise: Tensor
) -> tuple[Tensor, ...]:
    features = covariance.feature_map(*take_rows(covariance.inputs, rows))
    phi, values = features.phi.double(), columns[..., rows, :]
    weight, target, logdet, quadratic = Observations(values, noise).absorb(features.diagonal)
    logdet = sum_rows(logdet, phi.shape[-2]).squeeze(-1)
    penalty = torch.zeros_like(logdet) if features.penalized is None else (features.penalized * weight).sum((-2, -1))
    return values[..., :size].mT @ target, (phi * weight).mT @ phi, phi.mT @ target, quadratic.sum(-2), logdet, penalty


def _low_rank_sums(covariance: LowRankCovariance, size: int, columns: Tensor, noise: Tensor) -> tuple[Tensor, Sums]:
    slices, totals = covariance.slices(), list[Tensor]()
    for rows in slices:
        chunk = partial(_chunk_sums, covariance, rows, size, columns, noise)
        again = len(slices) > 1 and torch.is_grad_enabled()  # the backward pass then computes the features anew
        parts = without_graph(chunk) if again else chunk()
        totals = list(map(torch.add, totals, parts)) if totals else list(parts)
    return totals[0], Sums(*totals[1:])


class LeftOut(NamedTuple):
    """For each row, (..., n, c): the latent function there, and the terms of a :class:`Trend`, from the other rows."""

    marginals: Marginals
    quadratic: Tensor
    logdet: Tensor


@dataclass(frozen=True)
class Trend:
    """The fit of p basis functions to each of k columns of values, in float64."""

    coefficients: Tensor
    """β̂, (..., p, k)."""
    factor: Tensor
    """The Cholesky factor of MᵀC⁻¹M."""
    quadratic: Tensor
    """q = (z − Mβ̂)ᵀC⁻¹(z − Mβ̂), (..., k)."""
    logdet: Tensor
    """log|C| + log|MᵀC⁻¹M|, plus twice VFE's trace term where there is one, (...)."""
    failed: Tensor
    posterior: Posterior | None
    """That of a zero-mean GP given the columns [M Z], if it was asked for."""

    def _spread(self, missed: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.mT, missed, upper=True, left=False)

    def completed(self, means: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """From :attr:`posterior`'s means at rows with this basis: the mean, and a root of the covariance due to β."""
        size = basis.shape[-1]
        missed = basis - means[..., :size]
        return means[..., size:] + missed @ self.coefficients, self._spread(missed)

    def marginals(self, x: Tensor, basis: Tensor) -> Marginals:
        """The latent function at new rows, for unit precision."""
        assert self.posterior is not None
        plain = self.posterior.marginals(x)
        mean, root = self.completed(plain.mean, basis)
        return Marginals(mean, plain.variance + root.square().sum(-1, keepdim=True))

    def left_out(self, covariance: Covariance, basis: Tensor, values: Tensor, noise: Tensor) -> LeftOut:
        """The fit without each row in turn, from that with all rows.

        With P = C⁻¹ − C⁻¹M(MᵀC⁻¹M)⁻¹MᵀC⁻¹, row i has the mean zᵢ − (Pz)ᵢ / Pᵢᵢ and the noisy variance 1 / Pᵢᵢ. Without
        it q falls by (Pz)ᵢ² / Pᵢᵢ, and the log determinants grow by log Pᵢᵢ.
        """
        assert self.posterior is not None
        size, columns = basis.shape[-1], _joined(basis, values)
        cavities = covariance.cavities(Observations(columns, noise), self.posterior)
        penalized, omitted = _outside_training(covariance)
        precision = (cavities.variance - penalized - omitted + noise).reciprocal()
        solved = (columns - cavities.mean) * precision
        diagonal = precision - self._spread(solved[..., :size]).square().sum(-1, keepdim=True)
        residual = (solved[..., size:] - solved[..., :size] @ self.coefficients) / diagonal
        return LeftOut(
            Marginals(values - residual, (1 / diagonal - noise).clamp_min(0) + penalized + omitted),
            self.quadratic.unsqueeze(-2) - residual.square() * diagonal,
            self.logdet[..., None, None] + diagonal.log() - penalized / noise,
        )


def _outside_training(covariance: Covariance) -> tuple[Tensor | float, ...]:
    """The penalized and the omitted variance of each row, which predictions have and C has not."""
    if not isinstance(covariance, LowRankCovariance) or covariance.first_row.residual() is None:
        return 0.0, 0.0
    roles = zip(*((features.penalized, features.omitted) for _, features in covariance.chunks()), strict=True)
    return tuple(0.0 if parts[0] is None else torch.cat(parts, -2) for parts in roles)


def _joined(basis: Tensor, values: Tensor) -> Tensor:
    return torch.cat([basis.expand(*values.shape[:-1], -1), values], -1)


def fit_trend(
    covariance: Covariance, basis: Tensor, values: Tensor, noise: Tensor, *, condition: bool = False
) -> Trend:
    """Fit ``basis``, (..., n, p), to ``values``, (..., n, k), under ``covariance`` plus ``noise``, (..., 1, 1).

    All three are in float64, and ``values`` has the whole batch shape. The result is differentiable, but for the
    posterior, which is made only to ``condition``.
    """
    size, columns = basis.shape[-1], _joined(basis, values)
    posterior: Posterior | None = None
    if isinstance(covariance, LowRankCovariance):
        cross, sums = _low_rank_sums(covariance, size, columns, noise)
        factor, failed = try_cholesky(add_diagonal(sums.gram, 1.0))
        white = torch.linalg.solve_triangular(factor, sums.projection, upper=False)
        system = System(sums, factor, torch.linalg.solve_triangular(factor.mT, white, upper=True), torch.float64)
        quadratic, logdet, penalty = system.terms()
        cross, logdet = cross - white[..., :size].mT @ white, logdet + penalty
        if condition:
            posterior = LowRankPosterior.of(covariance.feature_map, system, covariance.num_rows)
    else:
        assert isinstance(covariance, DenseCovariance)
        matrix = add_diagonal(covariance.matrix().double(), noise).expand(*values.shape[:-1], -1)
        cross, quadratic, logdet, failed, factor, alpha = _DenseProducts.apply(size, matrix, columns)
        if condition:
            posterior = DensePosterior(covariance.kernel, covariance.x, factor, alpha, new_kernel=covariance.new_kernel)
    small, singular = try_cholesky(cross[..., :size])
    explained = torch.linalg.solve_triangular(small, cross[..., size:], upper=False)
    return Trend(
        torch.linalg.solve_triangular(small.mT, explained, upper=True),
        small,
        quadratic[..., size:] - explained.square().sum(-2),
        logdet + log_determinant(small),
        failed | singular,
        posterior,
    )
