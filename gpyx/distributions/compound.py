"""The prediction of y through a likelihood that is not Gaussian, given a Gaussian prediction of the latent function."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from .._random import RandomStream
from .._roots import solve_increasing
from ..exceptions import NumericalError
from .base import Prediction
from .whole import least_reaching

_MAX_DOUBLINGS = 64
_MAX_LOG = 700.0


class Conditional(Protocol):
    """p(y | f), and its integrals over f ~ N(mean, variance)."""

    support: Any

    def conditional(self, f: Tensor) -> Distribution: ...

    def tilted(self, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]: ...

    def predictive_cdf(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor: ...

    def predictive_mean(self, mean: Tensor, variance: Tensor) -> Tensor: ...

    def predictive_variance(self, mean: Tensor, variance: Tensor) -> Tensor: ...


class Compound(Prediction):
    """The prediction of counts, positive values or heavy-tailed noise: the likelihood averaged over f.

        p(y) = ∫ p(y | f) N(f; mean, variance) df

    The integrals have closed forms for some likelihoods, and otherwise come from quadrature in float64. Under additive
    noise the result is moved and scaled back to the units of y. Counts have whole quantiles, which have no gradient. A
    value that y cannot take has the log probability −∞.
    """

    def __init__(
        self,
        likelihood: Conditional,
        latent: tuple[Tensor, Tensor],
        units: tuple[Tensor, Tensor],
        random: RandomStream | None = None,
    ) -> None:
        mean, variance = torch.broadcast_tensors(*latent)
        super().__init__(mean, random)
        self._likelihood, self._latent = likelihood, (mean.double(), variance.double())
        self._shift, self._scale = units
        self._support = likelihood.support
        self.discrete = bool(self._support.is_discrete)
        self._lower, self._upper = (
            torch.as_tensor(getattr(self._support, name, default), dtype=torch.float64, device=mean.device)
            for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )

    @property
    def mean(self) -> Tensor:
        return self._moment("mean", self._shift + self._scale * self._likelihood.predictive_mean(*self._latent))

    @property
    def variance(self) -> Tensor:
        return self._moment("variance", self._scale.square() * self._likelihood.predictive_variance(*self._latent))

    def _moment(self, name: str, value: Tensor) -> Tensor:
        if not value.to(self._dtype).isfinite().all():
            raise NumericalError(f"The {name} of y does not exist or overflows. Use the median and quantiles.")
        return value.to(self._dtype)

    def _inside(self, u: Tensor, valid: Tensor) -> Tensor:
        """``u``, with a value of the support wherever it is not ``valid``."""
        return u.where(valid, self._lower if self.discrete else self._from_line(torch.zeros_like(u)))

    def _from_line(self, t: Tensor) -> Tensor:
        """An increasing map of the real line onto a continuous support."""
        bounded = bool(hasattr(self._support, "lower_bound") or hasattr(self._support, "upper_bound"))
        return biject_to(self._support)(t.clamp(-_MAX_LOG, _MAX_LOG) if bounded else t)

    def _standard_log_prob(self, u: Tensor) -> Tensor:
        return self._likelihood.tilted(*torch.broadcast_tensors(u, *self._latent))[0]

    def _standard_cdf(self, u: Tensor) -> Tensor:
        return self._likelihood.predictive_cdf(*torch.broadcast_tensors(u, *self._latent))

    def _log_prob(self, y: Tensor) -> Tensor:
        u = (y - self._shift) / self._scale
        valid = u.isfinite() & self._support.check(u)
        return (self._standard_log_prob(self._inside(u, valid)) - self._scale.log()).where(valid, -math.inf)

    def _cdf(self, y: Tensor) -> Tensor:
        u = (y - self._shift) / self._scale
        u = u.floor() if self.discrete else u
        valid = u.isfinite() & self._support.check(u) & (u < self._upper)
        return self._standard_cdf(self._inside(u, valid)).clamp(0, 1).where(valid, (u >= self._upper).double())

    def _quantile(self, p: Tensor) -> Tensor:
        p, _ = torch.broadcast_tensors(p, self._latent[0])
        interior = (p > 0) & (p < 1)
        search = self._whole_quantile if self.discrete else self._real_quantile
        # The CDF is exact only to rounding, so it need never reach a level closer to 1 than that.
        u = search(p.where(interior, 0.5).clamp_max(1 - 1e-14))
        return self._shift + self._scale * u.where(interior, self._lower.where(p == 0, self._upper))

    def _real_quantile(self, p: Tensor) -> Tensor:
        transform = biject_to(self._support)

        def excess(t: Tensor) -> tuple[Tensor, Tensor]:
            u = self._from_line(t)
            with torch.no_grad():
                slope = (self._standard_log_prob(u) + transform.log_abs_det_jacobian(t, u)).exp()
            return self._standard_cdf(u) - p, slope

        with torch.no_grad():
            start, step = self._latent[0].expand_as(p), self._latent[1].sqrt().expand_as(p) + 0.25
            lower = _widen(lambda t: self._standard_cdf(self._from_line(t)) <= p, start, -step)
            upper = _widen(lambda t: self._standard_cdf(self._from_line(t)) >= p, start, step)
        return self._from_line(solve_increasing(excess, lower, upper, tolerance=1e-11))

    @torch.no_grad()
    def _whole_quantile(self, p: Tensor) -> Tensor:
        def reaches(count: Tensor) -> Tensor:
            return (self._standard_cdf(count.clamp(self._lower, self._upper)) >= p) | (count >= self._upper)

        centre = self._likelihood.conditional(self._latent[0]).mean.expand_as(p).floor()
        upper = _widen(reaches, centre, centre.sqrt().ceil() + 1).minimum(self._upper)
        return least_reaching(reaches, self._lower.expand_as(p), upper)

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        mean, variance = self._latent
        given = self._likelihood.conditional(mean + variance.sqrt() * random.normal((n, *self.shape), mean))
        with random.as_global(self._device):
            return self._shift + self._scale * (given.rsample() if given.has_rsample else given.sample())


def _widen(far_enough: Callable[[Tensor], Tensor], start: Tensor, step: Tensor) -> Tensor:
    """The first of start + step, start + 4 step, start + 16 step and so on that is ``far_enough``."""
    for _ in range(_MAX_DOUBLINGS):
        done = far_enough(start + step)
        if done.all():
            return start + step
        step = step.where(done, 4 * step)
    raise NumericalError("A quantile is too far out to be found. Ask for a less extreme level.")
