"""The functional ANOVA of an additive or approximately additive GP, for independent uniform inputs.

Each term of the kernel is a product over inputs, so every integral is a product of 1-D ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from ...data.units import Units
from .expansions import Expansion, Term

_NUM_NODES = 128
_LARGEST_EXPONENT = 600.0


class Variances(NamedTuple):
    """Parts of the variance of the posterior mean over the box, up to a factor for each column of y."""

    main: Tensor
    """Of each input's main effect, (..., p, k)."""
    total: Tensor
    """With that of the interactions which the input takes part in."""
    whole: Tensor
    """Shape (..., 1, k)."""


class _Averages(NamedTuple):
    """Of each input's correlation in one term."""

    at_centres: Tensor
    """Of r(t, cₖⱼ) over t, (..., p, c)."""
    overall: Tensor
    """Of r(t, t') over both, (..., p, 1)."""


def _others(factors: Tensor) -> Tensor:
    """For each input, (..., p, c), the product of the other inputs' factors."""
    logs = factors.log()
    return (logs.sum(-2, keepdim=True) - logs).exp()


class Anova:
    """Decomposes a posterior, m(x), over the box from ``lower`` to ``upper``, (..., 1, p), in standardised inputs.

    ``units`` take the expansion to m(x), on the scale of g(y) and with its prior mean. Results are in float64, and have
    a last dimension for the columns of y.
    """

    def __init__(self, expansion: Expansion, lower: Tensor, upper: Tensor, units: Units) -> None:
        self._expansion, self._units = expansion, units
        nodes, weights = (torch.from_numpy(part).to(lower) for part in scipy.special.roots_legendre(_NUM_NODES))
        self._nodes, self._weights = lower.mT + (upper - lower).mT * (nodes + 1) / 2, weights / 2
        self._of_lines = self._averages(expansion.lines)
        if expansion.product is not None:
            self._of_product = self._averages(expansion.product)
            self._of_others = _Averages(*map(_others, self._of_product))

    def _averages(self, term: Term) -> _Averages:
        along, columns = self._expansion.along, list(enumerate(self._nodes.unbind(-2)))
        at_centres = torch.stack([self._weights @ along(term, k, nodes) for k, nodes in columns], -2)
        at_nodes = torch.stack([self._weights @ along(term, k, nodes, nodes) for k, nodes in columns], -2)
        return _Averages(at_centres.clamp_min(1e-300), (at_nodes @ self._weights).unsqueeze(-1))

    def _relative_weights(self) -> Tensor:
        """The weights of the centres in the product part, whose factors are divided by their averages: (..., c, k)."""
        return self._of_product.at_centres.prod(-2).unsqueeze(-1) * self._expansion.product_weights

    def average(self) -> Tensor:
        """The posterior mean averaged over the box, (..., 1, k)."""
        total = (self._of_lines.at_centres.unsqueeze(-2) @ self._expansion.line_weights).sum(-3)
        if self._expansion.product is not None:
            total = total + self._relative_weights().sum(-2, keepdim=True)
        return self._units.restore(total)

    def _effect(self, k: int, values: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The mean of input k's centred main effect, and its correlations with the centres of either term."""
        expansion = self._expansion
        line = expansion.along(expansion.lines, k, values) - self._of_lines.at_centres[..., k, None, :]
        mean = line @ expansion.line_weights[..., k, :, :]
        if expansion.product is None:
            return mean, line, None
        own = expansion.along(expansion.product, k, values) - self._of_product.at_centres[..., k, None, :]
        product = own * self._of_others.at_centres[..., k, None, :]
        return mean + product @ expansion.product_weights, line, product

    def main_effect(self, k: int, values: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance, (..., t, k), of E[f | xₖ] − E[f] at ``values``, (..., t)."""
        expansion, (mean, line, product) = self._expansion, self._effect(k, values)

        def centred(term: Term, averages: _Averages) -> Tensor:
            average = expansion.along(term, k, values, self._nodes[..., k, :]) @ self._weights
            return 1 - 2 * average + averages.overall[..., k, :]

        cross = expansion.line_cross(k, line)
        prior = expansion.lines.signal[..., k, :] * centred(expansion.lines, self._of_lines)
        if expansion.product is not None and product is not None:
            cross = cross + expansion.product_cross(product)
            signal = expansion.product.signal[..., 0, :] * self._of_others.overall[..., k, :]
            prior = prior + signal * centred(expansion.product, self._of_product)
        variance = (prior - expansion.explained(cross)).clamp_min(0).unsqueeze(-1)
        return self._units.scale * mean, self._units.scale.square() * variance

    def main_variances(self) -> Tensor:
        """The variance over the box of each main effect of the posterior mean, (..., p, k)."""
        effects = (self._effect(k, nodes)[0] for k, nodes in enumerate(self._nodes.unbind(-2)))
        return torch.stack([self._weights @ effect.square() for effect in effects], -2)

    def _relative_covariances(self, product: Term) -> Iterator[Tensor]:
        """For each input, the c × c covariance of the centres' factors, each divided by its average."""
        for k, nodes in enumerate(self._nodes.unbind(-2)):
            relative = self._expansion.along(product, k, nodes) / self._of_product.at_centres[..., k, None, :] - 1
            yield ((relative.mT * self._weights) @ relative).clamp_min(torch.finfo(torch.float64).eps - 1)

    def variances(self) -> Variances:
        """The weights of an interpolating GP are large and cancel, so main effects are removed before they apply."""
        main, product = self.main_variances(), self._expansion.product
        if product is None:
            return Variances(main, main, main.sum(-2, keepdim=True))
        weights = self._relative_weights()

        def variance(covariance: Tensor) -> Tensor:
            return (weights * (covariance @ weights)).sum(-2, keepdim=True).clamp_min(0)

        log_product = higher = weights.new_zeros(())
        for own in self._relative_covariances(product):
            higher = higher + own * log_product.clamp_max(_LARGEST_EXPONENT).expm1()
            log_product = log_product + own.log1p()
        each = [
            variance(own * (log_product - own.log1p()).clamp_max(_LARGEST_EXPONENT).expm1())
            for own in self._relative_covariances(product)
        ]
        joint = variance(higher)
        return Variances(main, main + torch.cat(each, -2).minimum(joint), main.sum(-2, keepdim=True) + joint)
