"""The functional ANOVA of an additive or approximately additive GP, for independent uniform inputs.

Each term of the kernel is a product over inputs, so every integral is a product of 1-D ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import scipy
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from ...kernels.additive import ApproximatelyAdditiveKernel
from ...linalg import DensePosterior

_NUM_NODES = 128
_LARGEST_EXPONENT = 600.0


class _Term(NamedTuple):
    """The additive or the product part of the kernel, with the averages of each input's correlation."""

    lengthscale: Tensor
    row_means: Tensor
    """Of r(t, xᵢₖ) over t, (..., p, n)."""
    means: Tensor
    """Of r(t, t') over both, (..., p, 1)."""


def _others(factors: Tensor) -> Tensor:
    """For each input, (..., p, c), the product of the other inputs' factors."""
    logs = factors.log()
    return (logs.sum(-2, keepdim=True) - logs).exp()


class Anova:
    """Decomposes the ``posterior`` under ``kernel`` over the box from ``lower`` to ``upper``, (..., 1, p).

    Everything is in standardised units and float64. Results have a last dimension for the columns of y.
    """

    def __init__(self, kernel: ScaleKernel, posterior: DensePosterior, lower: Tensor, upper: Tensor) -> None:
        self._kernel, self._posterior = kernel.base_kernel, posterior
        self._x = posterior.x.double().mT
        nodes, weights = (torch.from_numpy(part).to(lower) for part in scipy.special.roots_legendre(_NUM_NODES))
        self._nodes, self._weights = lower.mT + (upper - lower).mT * (nodes + 1) / 2, weights / 2
        signal = kernel.outputscale.double()[..., None, None]
        self._additive, self._product = self._term(self._kernel.lengthscale), None
        self._product_signal = torch.zeros_like(signal)
        if isinstance(self._kernel, ApproximatelyAdditiveKernel):
            self._product = self._term(self._kernel.interaction_lengthscale)
            self._product_signal = signal * self._kernel.interaction[..., None, None]
        self._signals = (signal - self._product_signal) * self._kernel.weights.unsqueeze(-1)
        # For each part: the term, and what multiplies one input's correlation with the rows, and with itself.
        self._parts = [(self._additive, self._signals, self._signals)]
        if self._product is not None:
            factors = (self._product_signal * _others(means) for means in self._product[1:])
            self._parts.append((self._product, next(factors), next(factors)))

    def _along(self, k: int, first: Tensor, second: Tensor, lengthscale: Tensor) -> Tensor:
        return self._kernel._along(k, first, second[..., k, :], lengthscale.double())

    def _term(self, lengthscale: Tensor) -> _Term:
        def averaged(other: Tensor) -> Tensor:
            each = (self._along(k, nodes, other, lengthscale) for k, nodes in enumerate(self._nodes.unbind(-2)))
            return torch.stack([self._weights @ correlations for correlations in each], -2).clamp_min(1e-300)

        return _Term(lengthscale, averaged(self._x), (averaged(self._nodes) @ self._weights).unsqueeze(-1))

    def _product_weights(self, product: _Term) -> Tensor:
        """The weights of the rows in the product part, whose factors are divided by their averages: (..., n, k)."""
        return self._product_signal * product.row_means.prod(-2).unsqueeze(-1) * self._posterior.alpha

    def average(self) -> Tensor:
        """The posterior mean averaged over the box, (..., 1, k)."""
        total = (self._signals * self._additive.row_means).sum(-2, keepdim=True) @ self._posterior.alpha
        return total if self._product is None else total + self._product_weights(self._product).sum(-2, keepdim=True)

    def _cross(self, k: int, values: Tensor) -> Tensor:
        """The prior covariance of input k's centred main effect at ``values``, (..., m), with the rows."""
        parts = (
            factor[..., k, None, :]
            * (self._along(k, values, self._x, term.lengthscale) - term.row_means[..., k, None, :])
            for term, factor, _ in self._parts
        )
        return sum(parts, values.new_zeros(()))

    def main_effect(self, k: int, values: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean, (..., m, k), and variance, (..., m, 1), of E[f | xₖ] − E[f] at ``values``, (..., m)."""
        cross, posterior = self._cross(k, values), self._posterior
        scaled = cross.mT if posterior.scale is None else posterior.scale * cross.mT
        variance = -torch.linalg.solve_triangular(posterior.factor, scaled, upper=False).square().sum(-2)
        if posterior.widening is not None:
            variance = variance + (posterior.widening @ cross.mT).square().sum(-2)
        for term, _, factor in self._parts:
            average = self._along(k, values, self._nodes, term.lengthscale) @ self._weights
            variance = variance + factor[..., k, :] * (1 - 2 * average + term.means[..., k, :])
        return cross @ posterior.alpha, variance.clamp_min(0).unsqueeze(-1)

    def main_variances(self) -> Tensor:
        """The variance over the box of each main effect of the posterior mean, (..., p, k)."""
        effects = (self._cross(k, nodes) @ self._posterior.alpha for k, nodes in enumerate(self._nodes.unbind(-2)))
        return torch.stack([self._weights @ effect.square() for effect in effects], -2)

    def _relative_covariances(self, product: _Term) -> Iterator[Tensor]:
        """For each input, the n × n covariance of the rows' factors, each divided by its average."""
        for k, nodes in enumerate(self._nodes.unbind(-2)):
            relative = self._along(k, nodes, self._x, product.lengthscale) / product.row_means[..., k, None, :] - 1
            yield ((relative.mT * self._weights) @ relative).clamp_min(torch.finfo(torch.float64).eps - 1)

    def interaction_variances(self) -> tuple[Tensor, Tensor]:
        """The variance of all interactions, (..., 1, k), and of those that each input takes part in, (..., p, k).

        The weights of an interpolating GP are large and cancel, so the main effects are removed before they apply.
        """
        if self._product is None:
            none = torch.zeros_like(self._signals * self._posterior.alpha[..., :1, :])
            return none[..., :1, :], none
        weights = self._product_weights(self._product)

        def variance(covariance: Tensor) -> Tensor:
            return (weights * (covariance @ weights)).sum(-2, keepdim=True).clamp_min(0)

        log_product = higher = weights.new_zeros(())
        for own in self._relative_covariances(self._product):
            higher = higher + own * log_product.clamp_max(_LARGEST_EXPONENT).expm1()
            log_product = log_product + own.log1p()
        each = [
            variance(own * (log_product - own.log1p()).clamp_max(_LARGEST_EXPONENT).expm1())
            for own in self._relative_covariances(self._product)
        ]
        return variance(higher), torch.cat(each, -2)
