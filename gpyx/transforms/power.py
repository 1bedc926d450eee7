"""The logarithm and the power transforms, which are smooth in the power where it passes through 0."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from .._parameters import Constrained
from .base import Transform, floating
from .parametric import Parametric

_SERIES_BELOW = 1e-4
_POSITIVE_ONLY = "It takes only values above 0. YeoJohnson, ArcSinh and SinhArcSinh take any real number."


def _product(power: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """power · value with 0 · ∞ = 0, and where it is so small that dividing by the power needs a series."""
    product = power * value.where((power != 0) | value.isfinite(), 0.0)
    return product, product.abs() < _SERIES_BELOW


def _raise(log: Tensor, power: Tensor) -> Tensor:
    """(exp(power · log) − 1) / power, smooth through power = 0."""
    x, small = _product(power, log)
    t = x.where(small, 0.0)
    return torch.where(small, log * (1 + t / 2 * (1 + t / 3 * (1 + t / 4))), x.expm1() / power.where(~small, 1.0))


def _lower(z: Tensor, power: Tensor) -> Tensor:
    """The inverse of :func:`_raise`, and ±∞ where there is none."""
    x, small = _product(power, z)
    t = x.where(small, 0.0)
    series = z * (1 - t * (1 / 2 - t * (1 / 3 - t / 4)))
    return torch.where(small, series, x.clamp_min(-1).log1p() / power.where(~small, 1.0))


class Log(Transform):
    """The logarithm, for positive targets whose noise is in proportion to their size. It has no parameters.

        g(y) = log y        y > 0

    Under Gaussian noise the predictions of y are log-normal.

    Example:
        >>> import torch, gpyx
        >>> gpyx.transforms.Log().inverse(torch.zeros(1))
        tensor([1.])
    """

    _needs_positive = True
    _advice = _POSITIVE_ONLY

    def forward(self, y: Tensor) -> Tensor:
        return floating(y).clamp_min(0).log()

    def inverse(self, z: Tensor) -> Tensor:
        return floating(z).exp()

    def log_derivative(self, y: Tensor) -> Tensor:
        y = floating(y)
        return -y.where(y > 0, math.inf).log()


class _Power(Parametric):
    _can_spike = False
    power = Constrained("The power λ, shape (...) for a batch (...).")

    def __init__(
        self,
        power: Any = None,
        *,
        power_prior: Prior | None = None,
        power_constraint: Interval | None = None,
        learn: bool = True,
        standardize: bool | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(learn=learn, standardize=standardize, batch_shape=batch_shape)
        self._add("power", power, 1.0, power_prior, power_constraint)


class BoxCox(_Power):
    """The power transform of Box and Cox (1964), for positive targets.

        g(y) = (y^λ − 1) / λ        y > 0

    It is log y at λ = 0, and leaves the shape of y's distribution as it is at λ = 1. For any λ but 0 its image ends at
    −1/λ, and predictions drop the probability beyond that end, as :class:`gpyx.distributions.Transformed` describes.

    Args:
        power: The starting λ, any real number. The default is 1.
        power_prior, power_constraint: A GPyTorch prior and constraint on it.
        learn: Whether a model learns λ. Otherwise it is a buffer.
        standardize: Whether a model first divides y by its geometric mean, which changes g only by an affine map and
            keeps its powers well scaled. By default it does unless ``power`` is given.
        batch_shape: The batch shape of λ, to give each model of a batch its own.

    Example:
        >>> import torch, gpyx
        >>> gpyx.transforms.BoxCox(0.5, learn=False)(torch.tensor([4.0]))
        tensor([2.])
    """

    _needs_positive = True
    _advice = _POSITIVE_ONLY

    def _units_of(self, y: Tensor) -> tuple[Tensor, Tensor]:
        scale = y.log().mean(-1).exp()
        return torch.zeros_like(scale), scale

    def _map(self, u: Tensor) -> Tensor:
        return _raise(u.clamp_min(0).log(), *self._values(u))

    def _inverse(self, z: Tensor) -> Tensor:
        return _lower(z, *self._values(z)).exp()

    def _log_slope(self, u: Tensor) -> Tensor:
        (power,) = self._values(u)
        return ((power - 1) * u.where(u > 0, 1.0).log()).where(u > 0, -math.inf)


class YeoJohnson(_Power):
    """The power transform of Yeo and Johnson (2000), which extends Box-Cox to targets of either sign.

        g(y) = ((1 + y)^λ − 1) / λ                  y ≥ 0
        g(y) = −((1 − y)^(2 − λ) − 1) / (2 − λ)     y < 0

    λ = 1 is the identity, a smaller λ suits a long upper tail, and a larger one a long lower tail.

    Args:
        power, power_prior, power_constraint, learn, batch_shape: As for :class:`BoxCox`.
        standardize: Whether a model first centres and scales y. By default it does unless ``power`` is given.

    Example:
        >>> import torch, gpyx
        >>> gpyx.transforms.YeoJohnson(1.0, learn=False)(torch.tensor([-3.0, 0.0]))
        tensor([-3.,  0.])
    """

    def _sides(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The sign of each value, which is 1 at zero so that the slope there is kept, and the power on its side."""
        sign = torch.ones_like(values).where(values >= 0, -1.0)
        return sign, 1 + sign * (self._values(values)[0] - 1)

    def _map(self, u: Tensor) -> Tensor:
        sign, power = self._sides(u)
        return sign * _raise((sign * u).log1p(), power)

    def _inverse(self, z: Tensor) -> Tensor:
        sign, power = self._sides(z)
        return sign * _lower(sign * z, power).expm1()

    def _log_slope(self, u: Tensor) -> Tensor:
        sign, power = self._sides(u)
        return (power - 1) * (sign * u).log1p()
