"""Weighted mixtures of predictions, for models that average over members or over quadrature nodes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._arrays import as_float64
from .._random import RandomStream
from .._roots import solve_increasing
from ..linalg.chunks import broadcast_shapes
from .base import Prediction
from .normal import Normal
from .whole import least_reaching

_HUGE = 1e300


class Mixture(Prediction):
    """A weighted mixture of K predictions at each point.

        p(y) = Σₖ wₖ pₖ(y)

    Moments, densities and the CDF are sums over the components. Quantiles are found numerically, for all points at
    once.

    Args:
        components: A sequence of K predictions of one shape, or one prediction of shape (K, *shape).
        weights: The wₖ, of shape (K,) or any shape that broadcasts against (K, *shape). They are divided by their sum,
            and are equal by default. Some may be negative, as a quadrature rule's are: the density, the CDF and the
            variance are then clipped to their ranges, and a quantile is a point where the CDF crosses its level.

    Example:
        >>> import torch
        >>> from gpyx.distributions import Mixture, Normal
        >>> mixture = Mixture(Normal(torch.tensor([[-1.0], [3.0]]), torch.ones(2, 1)))
        >>> mixture.mean.item(), mixture.variance.item()
        (1.0, 5.0)
    """

    def __init__(
        self,
        components: Prediction | Sequence[Prediction],
        weights: Any = None,
        random: RandomStream | None = None,
    ) -> None:
        self._components = parts = components if isinstance(components, Prediction) else _Stack(components)
        if not parts.shape:
            raise ValueError("components must have the shape (K, *shape), but are a single distribution.")
        super().__init__(_template(parts, parts.shape[1:]), random or parts._random)
        self.discrete = parts.discrete
        self._axis = -len(parts.shape)
        if weights is None:
            weights = torch.ones(parts.shape[0], dtype=torch.float64, device=self._device)
        weights = as_float64(weights, "weights", self._device)
        if weights.ndim == 1:
            weights = weights.view(-1, *[1] * len(self.shape))
        if weights.ndim != len(parts.shape) or weights.shape[0] != parts.shape[0]:
            raise ValueError(f"weights of shape {tuple(weights.shape)} do not suit components of {tuple(parts.shape)}.")
        total = weights.sum(0)
        if not (total.isfinite() & (total > 0)).all():
            raise ValueError("weights must be finite, and their sum must be above 0.")
        self._weights: Tensor = weights / total

    @property
    def weights(self) -> Tensor:
        """The weights wₖ of the components, which sum to 1 at each point, shape (K, *shape)."""
        return self._weights.to(self._dtype).expand(self._components.shape)

    @property
    def mean(self) -> Tensor:
        return self._average(self._components.mean).to(self._dtype)

    @property
    def variance(self) -> Tensor:
        means = self._components.mean
        spread = (means - self._average(means)).square()
        return self._average(self._components.variance + spread).clamp_min(0).to(self._dtype)

    def matched(self) -> Normal:
        """The Gaussian with the same mean and variance as the mixture at each point."""
        return Normal(self.mean, self.variance, self._random)

    def _average(self, values: Tensor) -> Tensor:
        return (self._weights * values.where(self._weights != 0, 0.0)).sum(self._axis)

    def _for_components(self, value: Tensor) -> Tensor:
        """``value`` as (..., 1, *shape), which broadcasts against the components."""
        return value.expand(broadcast_shapes(value.shape, self.shape)).unsqueeze(self._axis)

    def _numbers(self, y: Any) -> Tensor:
        return self._components._numbers(y)

    def _log_prob(self, y: Tensor) -> Tensor:
        weights, used = self._weights, self._weights != 0
        terms = self._components._log_prob(self._for_components(y)) + weights.abs().where(used, 1.0).log()
        terms = terms.where(used, -torch.inf)
        peak = terms.detach().amax(self._axis, keepdim=True)
        total = (weights.sign() * (terms - peak.where(peak.isfinite(), 0.0)).exp()).sum(self._axis)
        positive = total > 0
        return (total.where(positive, 1.0).log() + peak.squeeze(self._axis)).where(positive, -torch.inf)

    def _cdf(self, y: Tensor) -> Tensor:
        return self._average(self._components._cdf(self._for_components(y))).clamp(0, 1)

    def _quantile(self, p: Tensor) -> Tensor:
        lower, upper = self._bracket(p)
        end, inner = lower.where(p == 0, upper), (p > 0) & (p < 1)
        level, lower, upper = p.where(inner, 0.5), lower.where(inner, 0.0), upper.where(inner, 0.0)
        search = self._search_whole_numbers if self.discrete else self._solve
        return search(level, lower, upper).where(inner, end)

    @torch.no_grad()
    def _bracket(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """Values below and above the quantile. The CDF is at most the positive weights' sum times the largest part."""
        used, positive = self._weights > 0, self._weights.clamp_min(0).sum(0)
        positive = positive.where((self._weights < 0).any(0), 1.0)
        lower = self._components._quantile(self._for_components(p / positive)).double()
        upper = self._components._quantile(self._for_components((p + (positive - 1)) / positive)).double()
        return lower.where(used, torch.inf).amin(self._axis), upper.where(used, -torch.inf).amax(self._axis)

    def _solve(self, p: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        # On the scale of asinh, bisection crosses a bracket that one heavy-tailed component has made vast.
        def excess(t: Tensor) -> tuple[Tensor, Tensor]:
            y = t.sinh()
            with torch.no_grad():
                slope = self._log_prob(y).exp() * t.cosh()
            return self._cdf(y) - p, slope

        root = solve_increasing(excess, lower.clamp(-_HUGE, _HUGE).asinh(), upper.clamp(-_HUGE, _HUGE).asinh()).sinh()
        return root.where(root.abs() < _HUGE / 2, root.detach().sign() * torch.inf)

    def _search_whole_numbers(self, p: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return least_reaching(lambda count: self._cdf(count) >= p, lower, upper.clamp_max(2.0**52))

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        levels = torch.special.ndtr(random.normal((n, *self.shape), self._weights))
        if (self._weights < 0).any():
            return self._quantile(levels)
        chosen = (self._weights.cumsum(0)[:-1] <= levels.unsqueeze(1)).sum(1, keepdim=True)
        return self._components._sample(n, random).gather(1, chosen).squeeze(1)


class _Stack(Prediction):
    """Predictions of one shape and kind, as one of shape (K, *shape)."""

    def __init__(self, parts: Sequence[Prediction]) -> None:
        if not parts or any(part.shape != parts[0].shape for part in parts):
            raise ValueError(f"components must be one or more predictions of one shape, got {list(parts)}.")
        super().__init__(_template(parts[0], (len(parts), *parts[0].shape)), parts[0]._random)
        self._parts = list(parts)
        self.discrete = all(part.discrete for part in parts)

    @property
    def mean(self) -> Tensor:
        return torch.stack([part.mean for part in self._parts])

    @property
    def variance(self) -> Tensor:
        return torch.stack([part.variance for part in self._parts])

    def _each(self, method: Callable[[Prediction, Tensor], Tensor], value: Tensor) -> Tensor:
        axis = -len(self.shape)
        values = value.expand(broadcast_shapes(value.shape, self.shape)).unbind(axis)
        return torch.stack([method(part, own) for part, own in zip(self._parts, values, strict=True)], axis)

    def _numbers(self, y: Any) -> Tensor:
        return self._parts[0]._numbers(y)

    def _quantile(self, p: Tensor) -> Tensor:
        return self._each(lambda part, own: part._quantile(own), p)

    def _log_prob(self, y: Tensor) -> Tensor:
        return self._each(lambda part, own: part._log_prob(own), y)

    def _cdf(self, y: Tensor) -> Tensor:
        return self._each(lambda part, own: part._cdf(own), y)

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        return torch.stack([part._sample(n, random) for part in self._parts], 1)


def _template(like: Prediction, shape: Sequence[int]) -> Tensor:
    """A tensor of this shape with the prediction's dtype and device, which takes no memory."""
    return torch.empty((), dtype=like._dtype, device=like._device).expand(tuple(shape))
