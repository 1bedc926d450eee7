"""The interface through which inference and prediction see a likelihood p(y | f), one row at a time.

Laplace's method needs its derivatives in f, EP the moments of its product with a Gaussian (the tilted distribution),
and prediction its integrals over a Gaussian f. Each has a default by autograd or quadrature, which a likelihood
replaces where it has a formula.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._arrays import require
from .._roots import solve_increasing
from ..linalg.autograd import without_graph
from ..linalg.chunks import map_rows, row_slices
from ..quadrature.hermite import gauss_hermite
from ..quadrature.panels import gauss_legendre_panels, leading

# Edges of the quadrature's panels: in standard deviations of the Gaussian, and in widths of the integrand's peak.
_REACH = 9.0
_GAUSSIAN_EDGES = (-_REACH, -6.0, -3.0, 0.0, 3.0, 6.0, _REACH)
_PEAK_EDGES = (-20.0, -10.0, -6.5, -4.0, -2.0, 0.0, 2.0, 4.0, 6.5, 10.0, 20.0)
_GEOMETRIC_POWERS = tuple(step / 6 for step in range(7))
_ELEMENTS_PER_VALUE = 2048  # 256 nodes, and several temporaries
_HERMITE_NODES = 64
_MAX_PEAK_ERROR = 1e-6  # in its widths
LEAST_VARIANCE = 1e-14


class Derivatives(NamedTuple):
    """log p(y | f), its slope in f, and minus its second derivative."""

    value: Tensor
    slope: Tensor
    curvature: Tensor


class Tilted(NamedTuple):
    """The logarithm of the mass of N(f; mean, variance) p(y | f), and its mean and variance once normalised."""

    log_mass: Tensor
    mean: Tensor
    variance: Tensor


class Pointwise(ABC):
    """p(y | f) for each row alone. Tensors are (..., n), and a parameter is (..., 1)."""

    log_concave = False
    """Whether log p is known to be concave in f, so that the posterior has one mode and no precision is negative."""
    smooth = True
    """Whether log p has the second derivative that Laplace's method needs."""
    additive = False
    """Whether y is f plus noise, so that y can be standardised."""
    prefers_ep = False
    support: constraints.Constraint = constraints.real

    @abstractmethod
    def conditional(self, f: Tensor) -> Distribution:
        """The distribution of y."""

    @abstractmethod
    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        """log p(y | f)."""

    @abstractmethod
    def landmark(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Roughly where in f the density has its peak or its step, and how wide that is."""

    def conditional_cdf(self, y: Tensor, f: Tensor) -> Tensor:
        """P(Y ≤ y | f). It need not be differentiable."""
        return self.conditional(f).cdf(y)

    def at(self, rows: slice, num_rows: int) -> "Pointwise":
        """The likelihood of those rows."""
        return self

    def check_targets(self, y: Tensor) -> None:
        """Raise at the first value that y cannot take."""
        require(y.isfinite(), y, "y", "finite")
        require(self.support.check(y), y, "y", _describe(self.support))

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        """They are differentiable themselves if gradients are on."""
        tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            y, f = (tensor.clone() for tensor in torch.broadcast_tensors(y, f))
            value = self.log_density(y, f.requires_grad_())
            (slope,) = torch.autograd.grad(value.sum(), f, create_graph=True)
            (second,) = torch.autograd.grad(slope.sum(), f, create_graph=tracked, materialize_grads=True)
        return Derivatives(value, slope, -second) if tracked else Derivatives(value.detach(), slope.detach(), -second)

    def tilted(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tilted:
        """By panels that resolve the Gaussian, the likelihood and the peak of their product, however far apart."""
        return self._by_panels(y, mean, variance, None)

    def tilted_or_nan(self, y: Tensor, mean: Tensor, variance: Tensor, steps: int) -> Tilted:
        """The same for a log-concave likelihood, with nothing read back. It is NaN where ``steps`` miss the peak."""
        if type(self).tilted is not Pointwise.tilted:
            return self.tilted(y, mean, variance)
        return self._by_panels(y, mean, variance, steps)

    def _by_panels(self, y: Tensor, mean: Tensor, variance: Tensor, steps: int | None) -> Tilted:
        with torch.no_grad():
            centre, width = self.landmark(y)
            peak, peak_width = self._peak(y, mean, variance, centre, width, steps)
        return Tilted(*self._by_rows(_tilted, y, mean, variance, centre, width, peak, peak_width))

    def _peak(
        self, y: Tensor, mean: Tensor, variance: Tensor, centre: Tensor, width: Tensor, steps: int | None
    ) -> tuple[Tensor, Tensor]:
        def descent(f: Tensor) -> tuple[Tensor, Tensor]:
            _, slope, curvature = self.derivatives(y, f)
            return (f - mean) / variance - slope, 1 / variance + curvature

        reach = _REACH * variance.sqrt()
        lower, upper = torch.minimum(mean, centre) - reach, torch.maximum(mean, centre) + reach
        # Few steps need a good start: the peak that a Gaussian in the landmark's place would give.
        start = None if steps is None else mean + (centre - mean) * variance / (variance + width.square())
        peak = solve_increasing(descent, lower, upper, tolerance=1e-9, start=start, steps=steps)
        slope, curvature = descent(peak)
        peak_width = torch.fmax(curvature, 1 / variance).rsqrt()
        if steps is not None:
            peak = peak.masked_fill(~(slope.abs() * peak_width < _MAX_PEAK_ERROR), math.nan)
        return peak, peak_width

    def predictive_cdf(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """P(Y ≤ y) for f ~ N(mean, variance), differentiable in those two."""
        with torch.no_grad():
            centre, width = self.landmark(y)
        return self._by_rows(_cdf, y, mean, variance, centre, width)[0]

    def predictive_mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        """E y for f ~ N(mean, variance)."""
        return self.expect(lambda part, f: part.conditional(f).mean, mean, variance)

    def predictive_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Var y for f ~ N(mean, variance)."""

        def spread(part: Pointwise, f: Tensor, centre: Tensor) -> Tensor:
            given = part.conditional(f)
            return given.variance + (given.mean - centre).square()

        return self.expect(spread, mean, variance, self.predictive_mean(mean, variance))

    def expect(self, function: Callable[..., Tensor], mean: Tensor, variance: Tensor, *more: Tensor) -> Tensor:
        """E ``function(likelihood, f, *more)`` for f ~ N(mean, variance), by Gauss-Hermite quadrature."""

        def at(part: Pointwise, mean: Tensor, variance: Tensor, *more: Tensor) -> tuple[Tensor]:
            nodes, weights = (rule.view(-1, *[1] * mean.ndim) for rule in gauss_hermite(_HERMITE_NODES, mean))
            return ((weights * function(part, mean + variance.sqrt() * nodes, *more)).sum(0),)

        return self._by_rows(at, mean, variance, *more)[0]

    def _by_rows(self, function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
        """``function(likelihood, *tensors)`` in chunks. No chunk's nodes are kept for the backward pass."""
        tensors = torch.broadcast_tensors(*tensors)
        *batch, num_rows = tensors[0].shape
        slices = row_slices(num_rows, _ELEMENTS_PER_VALUE * math.prod(batch), tensors[0].device)

        def at(rows: slice) -> list[Tensor]:
            arguments = self.at(rows, num_rows), *(tensor[..., rows] for tensor in tensors)
            if len(slices) > 1 and torch.is_grad_enabled():
                results = without_graph(function, *arguments)
            else:
                results = function(*arguments)
            return [result.unsqueeze(-1) for result in results]

        return tuple(result.squeeze(-1) for result in map_rows(at, slices))


@torch.no_grad()
def _edges(mean: Tensor, variance: Tensor, centre: Tensor, width: Tensor) -> Tensor:
    """Even edges across the Gaussian, and edges that spread geometrically from the likelihood's landmark."""
    stddev = variance.sqrt()
    ratio = (((centre - mean).abs() + _REACH * stddev) / width).clamp_min(16.0)
    steps = width * ratio ** leading(_GEOMETRIC_POWERS, mean)
    return torch.cat([mean + stddev * leading(_GAUSSIAN_EDGES, mean), centre - steps, centre[None], centre + steps])


def _log_gaussian(f: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return (f - mean).square() / (-2 * variance) - 0.5 * (2 * math.pi * variance).log()


def _tilted(part: Pointwise, y: Tensor, mean: Tensor, variance: Tensor, *marks: Tensor) -> tuple[Tensor, ...]:
    centre, width, peak, peak_width = marks
    with torch.no_grad():
        edges = torch.cat([_edges(mean, variance, centre, width), peak + peak_width * leading(_PEAK_EDGES, mean)])
        nodes, weights = gauss_legendre_panels(edges)
        log_density = part.log_density(y, nodes).nan_to_num(-math.inf, -math.inf, -math.inf)
        log_terms = log_density + _log_gaussian(nodes, mean, variance)
        top = log_terms.amax(0)
        shares = (log_terms - top).clamp_min(-600).exp() * weights
        total = shares.sum(0)
        shares, log_mass, offsets = shares / total, top + total.log(), nodes - peak
        shift = (shares * offsets).sum(0)
        spread = (shares * (offsets - shift).square()).sum(0)
    if torch.is_grad_enabled():
        # The derivatives are those of the rule with these nodes. Any without weight move to where nothing overflows.
        nodes = nodes.where(shares > 1e-30, peak)
        log_terms = part.log_density(y, nodes) + _log_gaussian(nodes, mean, variance)
        log_mass = log_mass + (shares * (log_terms - log_terms.detach()).expm1()).sum(0).log1p()
    return log_mass, peak + shift, spread


def _cdf(part: Pointwise, y: Tensor, mean: Tensor, variance: Tensor, centre: Tensor, width: Tensor) -> tuple[Tensor]:
    with torch.no_grad():
        nodes, weights = gauss_legendre_panels(_edges(mean, variance, centre, width))
        below = part.conditional_cdf(y, nodes)
    shares = weights * _log_gaussian(nodes, mean, variance).clamp_min(-600).exp()
    return ((shares * below).sum(0) / shares.sum(0),)


def _describe(support: constraints.Constraint) -> str:
    if support is constraints.boolean:
        return "0 or 1"
    if support is constraints.nonnegative_integer:
        return "a count, whole and not negative"
    return "above 0" if support is constraints.positive else f"in the likelihood's support, {support}"
