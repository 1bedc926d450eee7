"""The prediction of a warped GP: the distribution of y, given that of the transformed target g(y)."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._random import RandomStream
from ..linalg.chunks import broadcast_shapes
from ..transforms import Transform
from .base import Prediction
from .normal import Normal

_LEAST_MASS = 1e-9
_REACH = 7.5  # in normal scores: further out, a probability cannot be told from 1
_NORMAL_REACH = 12.0
_NODES_AT_ONCE = 2**21
_LARGEST_EDGE_SHARE = 1e-4


class _Tail(NamedTuple):
    """An exponential distribution from an ``end`` of the image inwards, for the points where it is ``used``."""

    used: Tensor
    end: Tensor
    rate: Tensor
    """Negative at the upper end."""


class _Restricted:
    """``base``, given that it lies between ``lower`` and ``upper``.

    Where that has a probability below 1e-9, differences of the CDF are rounding, so an exponential tail with the
    density's own rate of decay stands in.
    """

    def __init__(self, base: Prediction, lower: Tensor, upper: Tensor) -> None:
        self._base, self._lower, self._upper = base, lower, upper
        self._below = base._cdf(lower.where(lower.isfinite(), 0.0)).where(lower.isfinite(), 0.0)
        mass = base._cdf(upper.where(upper.isfinite(), 0.0)).where(upper.isfinite(), 1.0) - self._below
        remote = mass < _LEAST_MASS
        self._below, self._mass = self._below.where(~remote, 0.0), mass.where(~remote, 1.0)
        self._tail = self._exponential_tail(remote) if remote.any() else None

    def _exponential_tail(self, used: Tensor) -> _Tail:
        median = self._base.median.double()
        end = torch.where(median < self._lower, self._lower, self._upper).where(used, median + 1)
        step = 1e-4 * (end - median)
        fall = (self._base._log_prob(end) - self._base._log_prob(end + step)).nan_to_num(1e100, 1e100)
        return _Tail(used, end, fall.clamp(1e-100, 1e100) / step)

    def _quantile(self, p: Tensor) -> Tensor:
        tail = self._tail
        z = self._base._quantile((self._below + p * self._mass).clamp(0, 1))
        if tail is not None:
            z = torch.where(tail.used, tail.end - (1 - p).where(tail.rate > 0, p).log() / tail.rate, z)
        z = z.clamp(self._lower, self._upper)
        return torch.where(p == 0, self._lower, torch.where(p == 1, self._upper, z))

    def _log_prob(self, y: Tensor) -> Tensor:
        inside, tail = self._base._log_prob(y) - self._mass.log(), self._tail
        return inside if tail is None else inside.where(~tail.used, tail.rate.abs().log() - tail.rate * (y - tail.end))

    def _cdf(self, y: Tensor) -> Tensor:
        inside, tail = (self._base._cdf(y) - self._below) / self._mass, self._tail
        if tail is not None:
            beyond = (-tail.rate * (y - tail.end)).clamp_max(0).exp()
            inside = inside.where(~tail.used, beyond.where(tail.rate < 0, 1 - beyond))
        return inside.clamp(0, 1)

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        scores = random.normal((n, *self._lower.shape), self._lower).clamp(-_REACH, _REACH)
        return self._quantile(torch.special.ndtr(scores))


class Transformed(Prediction):
    """The prediction under a transform: the distribution of y when g(y) has a known distribution, with the density q.

        p(y) = q(g(y)) g′(y)

    Quantiles are those of g(y), mapped back. Where g's image has an end, as Box-Cox's has at −1/λ, the probability
    beyond it has no inverse. That is dropped and the rest scaled up to 1, so the density, the CDF, the quantiles and
    the samples all agree.

    The mean and variance come from quadrature over all but about 1e-13 of the probability. Where the outermost part of
    that still matters, they are taken not to exist, and raise a ``ValueError``.

    Args:
        base: The distribution of g(y).
        transform: The increasing map g, from :mod:`gpyx.transforms`.

    Example:
        >>> import torch, gpyx
        >>> from gpyx.distributions import Normal, Transformed
        >>> prediction = Transformed(Normal(torch.zeros(1), torch.ones(1)), gpyx.transforms.Log())
        >>> prediction.median, prediction.mean
        (tensor([1.]), tensor([1.6487]))
    """

    def __init__(self, base: Prediction, transform: Transform) -> None:
        like = torch.zeros((), dtype=base._dtype, device=base._device).expand(base.shape)
        super().__init__(like, base._random)
        self._base, self._transform = base, transform

    @cached_property
    def _lower(self) -> Tensor:
        return self._end_of_image(-math.inf)

    @cached_property
    def _upper(self) -> Tensor:
        return self._end_of_image(math.inf)

    def _end_of_image(self, infinity: float) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            end = self._transform(torch.full(self.shape, infinity, dtype=torch.float64, device=self._device))
            return end.where(~end.isnan(), infinity)

    @cached_property
    def _is_restricted(self) -> bool:
        return bool((self._lower.isfinite() | self._upper.isfinite()).any())

    def _kept(self) -> Prediction | _Restricted:
        """The distribution of g(y)."""
        return _Restricted(self._base, self._lower, self._upper) if self._is_restricted else self._base

    def _inverse(self, z: Tensor) -> Tensor:
        return self._transform.inverse(z.double())

    def _quantile(self, p: Tensor) -> Tensor:
        return self._inverse(self._kept()._quantile(p))

    def _log_prob(self, y: Tensor) -> Tensor:
        y = y.expand(broadcast_shapes(y.shape, self.shape))
        z, slope = self._transform(y), self._transform.log_derivative(y)
        inside = z.isfinite() & slope.isfinite()
        return (self._kept()._log_prob(z.where(inside, 0.0)) + slope).where(inside, -math.inf)

    def _cdf(self, y: Tensor) -> Tensor:
        z = self._transform(y.expand(broadcast_shapes(y.shape, self.shape)))
        inside = self._kept()._cdf(z.where(z.isfinite(), 0.0))
        return inside.masked_fill((z <= self._lower) | z.isnan(), 0.0).masked_fill(z >= self._upper, 1.0)

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        return self._inverse(self._kept()._sample(n, random))

    @property
    def mean(self) -> Tensor:
        median = self._quantile(self._lower.new_tensor(0.5))
        return (median + self._moment(median, 1, "mean")).to(self._dtype)

    @property
    def variance(self) -> Tensor:
        median = self._quantile(self._lower.new_tensor(0.5))
        return self._moment(median + self._moment(median, 1, "variance"), 2, "variance").to(self._dtype)

    def _moment(self, center: Tensor, order: int, name: str) -> Tensor:
        """E (y − center)^order, by the trapezoidal rule in the normal score of y."""
        base, kept = self._base, self._kept()
        # Points that share their levels let a Student-t base search for each quantile once.
        reach, plain = self._lower.new_full([1] * len(self.shape), _REACH), None
        if isinstance(base, Normal):  # whose quantiles are known further out, unless an end of the image is near
            plain = torch.minimum(base.mean - self._lower, self._upper - base.mean) > (_NORMAL_REACH + 1) * base.stddev
            reach = reach.expand(self.shape).masked_fill(plain, _NORMAL_REACH)
        count = 61 if plain is None else 161

        def terms(nodes: Tensor) -> Tensor:
            scores = nodes.view(-1, *[1] * reach.ndim) * reach
            z = kept._quantile(0.5 * torch.special.erfc(-scores.clamp(-_REACH, _REACH) / math.sqrt(2)))
            if plain is not None:
                z = torch.where(plain, base.mean + base.stddev * scores, z)
            weights = (-0.5 * scores.square()).exp() * reach * math.sqrt(2 / math.pi) / (count - 1)
            return weights * (self._inverse(z) - center) ** order

        nodes = torch.linspace(-1, 1, count, dtype=torch.float64, device=self._device)
        total = size = torch.zeros_like(reach)
        for part in map(terms, nodes.split(max(1, _NODES_AT_ONCE // self.shape.numel()))):
            total, size = total + part.sum(0), size + part.detach().abs().sum(0)
        edge = terms(nodes[:: count - 1]).detach().abs().amax(0)
        exists = size.isfinite() & (edge <= _LARGEST_EDGE_SHARE * size)
        if not exists.all():
            raise ValueError(
                f"The {name} does not exist at {int((~exists).sum())} of {exists.numel()} points: the inverse of the "
                "transform makes a tail too heavy. Use the median and interval instead."
            )
        return total
