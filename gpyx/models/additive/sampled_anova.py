"""The functional ANOVA of y itself: of the posterior mean with the transform undone.

The inverse of the transform mixes the inputs, so these integrals are averages over fixed Sobol points. They all change
one input of a point at a time, and under an additive kernel that costs one correlation for each centre, not p.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._random import RandomStream
from ...data.units import Units
from ...exceptions import NumericalError
from ...linalg.chunks import map_rows, row_slices
from ...quadrature.rules import sobol_points
from ...transforms import Transform
from .anova import Variances
from .expansions import Expansion

_INDEX_POINTS = 2**15
_CURVE_POINTS = 2**10
"""Fewer, since a curve has an average for each of its values, and its variance takes all pairs of points."""


def _log(correlations: Tensor) -> Tensor:
    return correlations.clamp_min(torch.finfo(correlations.dtype).tiny).log()


def _require_finite(result: Tensor) -> Tensor:
    if not result.isfinite().all():
        raise NumericalError(
            "Somewhere in the box the posterior mean of g(y) has no finite inverse, so y has no effects there. Give "
            "narrower bounds=, or leave latent=False out."
        )
    return result


class _Sample:
    """The posterior mean at the points ``x``, (..., N, p), in parts from which one input can be taken out."""

    def __init__(self, expansion: Expansion, x: Tensor) -> None:
        self.expansion, self.columns = expansion, x.unbind(-1)
        product, zero, columns = expansion.product, x.new_zeros(()), list(enumerate(self.columns))
        self.mean = self._lines = sum((self.line(*each) for each in columns), zero)
        self.logs = zero
        """The logarithm of the product's correlations with its centres, (..., N, c)."""
        if product is not None:
            self.logs = sum((_log(expansion.along(product, *each)) for each in columns), zero)
            self.mean = self._lines + self.logs.exp() @ expansion.product_weights

    def line(self, k: int, values: Tensor) -> Tensor:
        """Input k's curve, (..., t, k)."""
        return self.expansion.along(self.expansion.lines, k, values) @ self.expansion.line_weights[..., k, :, :]

    def without(self, k: int) -> tuple[Tensor, Tensor]:
        """The sum of the other inputs' curves, and the product of their correlations with the centres, (..., N, c)."""
        lines, product = self._lines - self.line(k, self.columns[k]), self.expansion.product
        if product is None:
            return lines, self.logs.exp()
        return lines, (self.logs - _log(self.expansion.along(product, k, self.columns[k]))).exp()

    def changed(self, k: int, values: Tensor) -> Tensor:
        """The mean where each point's input k has its own one of ``values``, (..., N)."""
        expansion, (lines, factors) = self.expansion, self.without(k)
        mean = lines + self.line(k, values)
        if expansion.product is None:
            return mean
        return mean + (factors * expansion.along(expansion.product, k, values)) @ expansion.product_weights

    def crossed(self, k: int, values: Tensor) -> Tensor:
        """The mean where each point's input k has each of ``values``, (..., t): (..., t, N, k)."""
        expansion, (lines, factors) = self.expansion, self.without(k)
        mean = lines.unsqueeze(-3) + self.line(k, values).unsqueeze(-2)
        if expansion.product is None:
            return mean
        own = expansion.along(expansion.product, k, values)
        return mean + torch.einsum("...nc,...tc,...ck->...tnk", factors, own, expansion.product_weights)


class _Pairs(NamedTuple):
    """What a sample's prior covariances are made of."""

    cross: Tensor
    """The cross vectors of the additive part, (..., N, m)."""
    lines: Tensor
    """Its covariance between the points, (..., N, N)."""
    logs: Tensor | None
    """The logarithm of the product's correlation between them."""


class SampledAnova:
    """Decomposes h(x) = g⁻¹(m(x)) as :class:`Anova` does m(x). ``transform`` is g, for values shaped like y."""

    def __init__(self, expansion: Expansion, lower: Tensor, upper: Tensor, units: Units, transform: Transform) -> None:
        self._expansion, self._lower, self._upper = expansion, lower, upper
        self._units, self._transform = units, transform

    def _restore(self, values: Tensor) -> Tensor:
        """h, from values of the expansion, (..., n, k)."""
        return self._transform.inverse(self._units.restore(values).squeeze(-1)).reshape(values.shape)

    def _slope(self, y: Tensor) -> Tensor:
        """That of h in the expansion's value. It is 0 where h has stopped at an end of g's domain."""
        slope = (-self._transform.log_derivative(y.squeeze(-1))).exp().reshape(y.shape)
        return self._units.scale * slope.nan_to_num(posinf=0.0)

    def _points(self, count: int, sets: int) -> list[Tensor]:
        cube = sobol_points(count, sets * self._lower.shape[-1], RandomStream(0))
        return [self._lower.lerp(self._upper, part) for part in torch.from_numpy(cube).to(self._lower).chunk(sets, -1)]

    def _slices(self, count: int, width: int) -> list[slice]:
        return row_slices(count, width * self._lower.shape[:-1].numel(), self._lower.device, fewest=16)

    def variances(self) -> Variances:
        """From pairs of points that differ in one input, by Saltelli's and Jansen's estimators."""
        expansion, (first, second) = self._expansion, self._points(_INDEX_POINTS, 2)

        def at(rows: slice) -> list[Tensor]:
            one, other = _Sample(expansion, first[..., rows, :]), _Sample(expansion, second[..., rows, :])
            means = [one.mean, other.mean, *(one.changed(*each) for each in enumerate(other.columns))]
            return [self._restore(mean) for mean in means]

        width = max(term.centres.shape[-1] for term in (expansion.lines, expansion.product) if term is not None)
        one, other, *changed = map_rows(at, self._slices(_INDEX_POINTS, 4 * width))
        whole, centre = torch.var_mean(torch.cat([one, other], -2), -2, correction=0, keepdim=True)
        steps = torch.stack(changed, -3) - one.unsqueeze(-3)
        main, total = ((other - centre).unsqueeze(-3) * steps).mean(-2), steps.square().mean(-2) / 2
        total = _require_finite(total).minimum(_require_finite(whole))
        return Variances(main.clamp_min(0).minimum(total), total, whole)

    def main_variances(self) -> Tensor:
        """The variance over the box of each main effect, (..., p, k)."""
        return self.variances().main

    @cached_property
    def _sample(self) -> _Sample:
        return _Sample(self._expansion, self._points(_CURVE_POINTS, 1)[0])

    @cached_property
    def _pairs(self) -> _Pairs:
        expansion, columns = self._expansion, list(enumerate(self._sample.columns))
        lines, product, zero = expansion.lines, expansion.product, self._lower.new_zeros(())
        return _Pairs(
            sum((expansion.line_cross(k, expansion.along(lines, k, x)) for k, x in columns), zero),
            sum((lines.signal[..., k, None, :] * expansion.along(lines, k, x, x) for k, x in columns), zero),
            product and sum((_log(expansion.along(product, k, x, x)) for k, x in columns), zero),
        )

    def average(self) -> Tensor:
        """The average of h over the box, (..., 1, k)."""
        return _require_finite(self._restore(self._sample.mean).mean(-2, keepdim=True))

    def main_effect(self, k: int, values: Tensor) -> tuple[Tensor, Tensor]:
        """E[h | xₖ] − E[h] at ``values``, (..., t), and its posterior variance to first order: (..., t, k)."""
        level = self._restore(self._sample.mean)
        slope = self._slope(level)

        def at(rows: slice) -> tuple[Tensor, Tensor]:
            some = values[..., rows, 0]
            means = self._sample.crossed(k, some)
            restored = self._restore(means.flatten(-3, -2))
            restored, slopes = restored.view_as(means), self._slope(restored).view_as(means)
            columns = zip(slopes.unbind(-1), slope.unsqueeze(-3).unbind(-1), strict=True)
            variances = [self._variance(k, some, own / _CURVE_POINTS, all_ / _CURVE_POINTS) for own, all_ in columns]
            return (restored - level.unsqueeze(-3)).mean(-2), torch.stack(variances, -1)

        values = values.unsqueeze(-1)
        mean, variance = map_rows(at, self._slices(values.shape[-2], _CURVE_POINTS * level.shape[-1]))
        return _require_finite(mean), variance.clamp_min(0)

    def _variance(self, k: int, values: Tensor, own: Tensor, common: Tensor) -> Tensor:
        """For each t, that of Σᵢ ownₜᵢ f(xᵢ with input k at t) − Σᵢ commonᵢ f(xᵢ): (..., t, N) and (..., 1, N)."""
        expansion, sample, pairs = self._expansion, self._sample, self._pairs
        lines, product, column = expansion.lines, expansion.product, sample.columns[k]

        def form(left: Tensor, matrix: Tensor, right: Tensor) -> Tensor:
            return ((left @ matrix) * right).sum(-1)

        # The other inputs' curves are met at the same points by both sums, and input k's at t by the first.
        signal, total, at_points = lines.signal[..., k, :], own.sum(-1), expansion.along(lines, k, column)
        between, moved = expansion.along(lines, k, column, column), expansion.along(lines, k, values, column)
        prior = form(own - common, pairs.lines - signal.unsqueeze(-1) * between, own - common)
        prior = prior + signal * (total * (total - 2 * (moved * common).sum(-1)) + form(common, between, common))
        change = total.unsqueeze(-1) * expansion.along(lines, k, values) - own @ at_points
        cross = (own - common) @ pairs.cross + expansion.line_cross(k, change)
        if product is not None and pairs.logs is not None:
            others = (pairs.logs - _log(expansion.along(product, k, column, column))).exp()
            mixed = own - 2 * common * expansion.along(product, k, values, column)
            prior = prior + product.signal[..., 0] * (form(own, others, mixed) + form(common, pairs.logs.exp(), common))
            change = (own @ sample.without(k)[1]) * expansion.along(product, k, values) - common @ sample.logs.exp()
            cross = cross + expansion.product_cross(change)
        return prior - expansion.explained(cross)
