"""The dense twin of the low-rank algebra: the same interface for any covariance function, in O(n³)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import MatmulLinearOperator
from torch import Tensor

from .._derivatives import Fused
from .._group import ALONE
from .._modules import evaluated
from .autograd import differentiable_backward
from .cholesky import add_diagonal, cholesky, inverse_factor, log_determinant
from .chunks import broadcast_shapes, map_rows, row_slices, take_rows
from .exact import ExactSum
from .interface import Marginals, Posterior, Solver, Terms
from .natural import DenseSolution, natural_terms
from .sites import NaturalSites, Observations, Sites

CovarianceFunction = Callable[..., Tensor | LinearOperator]
"""Called as a GPyTorch kernel is: ``k(x)``, ``k(x1, x2)`` and ``k(x, diag=True)``."""


def _solve(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    factor = cholesky(matrix)
    return factor, torch.cholesky_solve(values, factor)


def _quadratic_and_logdet(values: Tensor, factor: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    return (values * alpha).sum(-2), log_determinant(factor)


class _DenseTerms(Fused):
    """yᵀC⁻¹y and log|C|, whose gradients for C are −ααᵀ and C⁻¹, where α = C⁻¹y."""

    @staticmethod
    def plain(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        return _quadratic_and_logdet(values, *_solve(matrix, values))

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        factor, alpha = _solve(matrix, values)
        ctx.save_for_backward(matrix, values, factor, alpha)
        return _quadratic_and_logdet(values, factor, alpha)

    @staticmethod
    def backward(ctx: Any, *arrived: Tensor) -> tuple[Tensor | None, ...]:
        matrix, values, factor, alpha = ctx.saved_tensors
        if torch.is_grad_enabled():
            return tuple(differentiable_backward(_DenseTerms.plain, (matrix, values), arrived))
        quadratic, logdet = arrived
        scaled = alpha * quadratic[..., None, :]
        of_matrix = None
        if ctx.needs_input_grad[0]:
            of_matrix = torch.cholesky_inverse(factor).mT.mul_(logdet[..., None, None])
            of_matrix -= (scaled @ alpha.mT).sum_to_size(matrix.shape)
        return of_matrix, 2 * scaled.sum_to_size(values.shape)


def _left_out_parts(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    factor = cholesky(matrix)
    inverse = torch.cholesky_inverse(factor)
    return inverse @ values, inverse.diagonal(dim1=-2, dim2=-1).unsqueeze(-1).clone(), log_determinant(factor), inverse


class _LeftOutTerms(Fused):
    """The backward pass takes one product of matrices, where autograd would take several and as many solves."""

    @staticmethod
    def plain(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return _left_out_parts(matrix, values)[:3]

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        alpha, precision, logdet, inverse = _left_out_parts(matrix, values)
        ctx.save_for_backward(matrix, values, inverse, alpha)
        return alpha, precision, logdet

    @staticmethod
    def backward(ctx: Any, *arrived: Tensor) -> tuple[Tensor | None, ...]:
        matrix, values, inverse, alpha = ctx.saved_tensors
        if torch.is_grad_enabled():
            return tuple(differentiable_backward(_LeftOutTerms.plain, (matrix, values), arrived))
        of_values = inverse @ arrived[0]
        of_matrix = torch.addmm(inverse * arrived[2], inverse, arrived[1] * inverse, alpha=-1)
        return of_matrix.addmm_(of_values, alpha.mT, alpha=-1), of_values


def left_out_terms(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """α = C⁻¹y, (n, k), the diagonal p of C⁻¹, (n, 1), and log|C|, for one covariance C, (n, n), with its noise.

    Row i, left out, has the mean yᵢ − αᵢ / pᵢ and the variance 1 / pᵢ. These serve a loss, as they have gradients.
    """
    return _LeftOutTerms.apply(matrix, values)


def _observations(sites: Sites) -> Observations:
    assert isinstance(sites, Observations)
    return sites


def dense_terms(matrix: Tensor, sites: Sites) -> Terms:
    """The parts of the evidence for the prior covariance ``matrix``."""
    if isinstance(sites, NaturalSites):
        return natural_terms(matrix.double(), sites)
    values, variance = _observations(sites)
    quadratic, logdet = _DenseTerms.apply(add_diagonal(matrix.double(), variance.double()), values.double())
    return Terms(quadratic, logdet, torch.zeros_like(logdet))


def cross_covariance(kernel: CovarianceFunction, x: Tensor, training: Tensor) -> Tensor:
    """The covariance of new rows with the training rows, in float64."""
    batch, count = broadcast_shapes(x.shape[:-2], training.shape[:-2]), x.shape[-2]
    if count == training.shape[-2]:  # with a spare row no kernel takes one for the other, and adds FITC's diagonal
        x = torch.cat([x, x[..., :1, :]], -2)
    return evaluated(kernel, x.expand(*batch, -1, -1), training.expand(*batch, -1, -1))[..., :count, :].double()


@dataclass(frozen=True)
class DensePosterior:
    """Mean k(x, X) α and covariance k(x, x') − k(x, X) (L Lᵀ)⁻¹ k(X, x'), with L and α in float64.

    Under natural sites S (L Lᵀ)⁻¹ S − QᵀQ takes the place of that inverse, as in :class:`DenseSolution`.
    """

    kernel: CovarianceFunction
    x: Tensor
    factor: Tensor
    alpha: Tensor
    scale: Tensor | None = None
    widening: Tensor | None = None
    new_kernel: CovarianceFunction | None = None
    """The covariance of new rows with each other, if that is not ``kernel``."""

    def _mean_and_roots(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The mean, a root of what the data takes from the prior covariance, and one of what it adds, if anything."""
        cross = cross_covariance(self.kernel, x, self.x)
        mean, added = (cross @ self.alpha).to(x.dtype), None if self.widening is None else cross @ self.widening.mT
        if self.scale is not None:
            cross = cross * self.scale.mT
        # Leading dimensions that the factor lacks are solved as more columns, not against copies of the factor.
        rows = cross.flatten(0, -2) if self.factor.ndim == 2 else cross
        root = torch.linalg.solve_triangular(self.factor.mT, rows, upper=True, left=False)
        return mean, root.reshape(cross.shape) if self.factor.ndim == 2 else root, added

    def marginals(self, *inputs: Tensor) -> Marginals:
        def at(rows: slice) -> tuple[Tensor, Tensor]:
            (x,) = take_rows(inputs, rows)
            mean, root, added = self._mean_and_roots(x)
            variance = (evaluated(self.new_kernel or self.kernel, x, diag=True) - root.square().sum(-1)).clamp_min(0)
            if added is not None:
                variance = variance + added.square().sum(-1)
            return mean, variance.unsqueeze(-1).to(x.dtype)

        x = inputs[0]
        return Marginals(*map_rows(at, row_slices(x.shape[-2], self.factor.shape[:-1].numel(), x.device)))

    def joint(self, x: Tensor) -> tuple[Tensor, LinearOperator]:
        """The mean, (..., n, k), and the lazy covariance at new rows."""
        mean, root, added = self._mean_and_roots(x)
        left, right = (-root, root) if added is None else (torch.cat([-root, added], -1), torch.cat([root, added], -1))
        prior = to_linear_operator((self.new_kernel or self.kernel)(x.expand(*root.shape[:-2], -1, -1)))
        return mean, ExactSum(prior, MatmulLinearOperator(left.to(x.dtype), right.to(x.dtype).mT))


@dataclass(frozen=True)
class DenseCovariance:
    """The covariance ``kernel(x)``. It is factorised in float64 whatever the kernel's precision."""

    kernel: CovarianceFunction
    x: Tensor
    new_kernel: CovarianceFunction | None = None
    """As for :class:`DensePosterior`."""
    group = ALONE

    @property
    def num_rows(self) -> int:
        return self.x.shape[-2]

    def matrix(self) -> Tensor:
        """The n × n prior covariance."""
        return evaluated(self.kernel, self.x)

    def terms(self, sites: Sites) -> Terms:
        return dense_terms(self.matrix(), sites)

    def condition(self, sites: Sites, earlier: Posterior | None = None) -> DensePosterior:
        if isinstance(sites, NaturalSites):
            found = DenseSolution(self.matrix().double(), sites)
            parts = found.factor, found.alpha, found.scale, found.widening
            return DensePosterior(self.kernel, self.x, *parts, self.new_kernel)
        values, variance = _observations(sites)
        factor, alpha = _solve(add_diagonal(self.matrix().double(), variance.double()), values.double())
        return DensePosterior(self.kernel, self.x, factor, alpha, new_kernel=self.new_kernel)

    @torch.no_grad()
    def solver(self) -> Solver:
        return partial(DenseSolution, self.matrix().detach().double())

    def cavities(self, sites: Sites, posterior: Posterior) -> Marginals:
        assert isinstance(posterior, DensePosterior)
        if isinstance(sites, NaturalSites):
            found = self.solver()(sites)
            total = found.variance / (1 - sites.precision * found.variance).clamp_min(torch.finfo(torch.float64).eps)
            return Marginals((found.mean - total * found.alpha).to(self.x.dtype), total.to(self.x.dtype))
        values, variance = _observations(sites)
        total = inverse_factor(posterior.factor).square().sum(-2).reciprocal().unsqueeze(-1)
        mean = values - posterior.alpha * total
        return Marginals(mean.to(self.x.dtype), (total - variance).clamp_min(0).to(self.x.dtype))
