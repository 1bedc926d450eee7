"""Transforms that map the whole real line onto itself, and so take any targets."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import check_count
from .._parameters import Constrained
from .._roots import solve_increasing
from .continued import Continued
from .parametric import Parametric


def _log_hypot(u: Tensor) -> Tensor:
    """log √(1 + u²), without overflow."""
    return torch.hypot(u, torch.ones_like(u)).log()


class _Shifted(Parametric):
    shift = Constrained("The shift a that is added last, shape (...) for a batch (...).")
    scale = Constrained("The factor b > 0 that is applied before the shift, shape (...).")

    @torch.no_grad()
    def _lift(self, y: Tensor) -> None:
        if self._is_open("shift"):
            lowest = self(y).amin(-1)
            lowest = lowest if lowest.shape == self.shift.shape else lowest.min()
            self.shift = self.shift + (1 - lowest).clamp_min(0).to(self.shift)


class Affine(_Shifted):
    """A shift and a scale.

        g(y) = a + b y

    A model standardises the output of its transform, so this one matters only in front of another in a
    :class:`Compose`, as in log(a + b y).

    Args:
        shift: The starting a. The default is 0.
        scale: The starting b, above 0. The default is 1.
        shift_prior, shift_constraint, scale_prior, scale_constraint: GPyTorch priors and constraints on them.
        learn: Whether a model learns the parameters. Otherwise they are buffers.
        standardize: Whether a model first centres and scales y, so that the parameters, their priors and their
            constraints refer to values of order one. By default it does, unless a parameter is given a value, which
            then describes a map of y in its own units.
        batch_shape: The batch shape of the parameters, to give each model of a batch its own.

    Example:
        >>> import torch, gpyx
        >>> gpyx.transforms.Affine(1.0, 2.0, learn=False)(torch.tensor([3.0]))
        tensor([7.])
    """

    def __init__(
        self,
        shift: Any = None,
        scale: Any = None,
        *,
        shift_prior: Prior | None = None,
        shift_constraint: Interval | None = None,
        scale_prior: Prior | None = None,
        scale_constraint: Interval | None = None,
        learn: bool = True,
        standardize: bool | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(learn=learn, standardize=standardize, batch_shape=batch_shape)
        self._add("shift", shift, 0.0, shift_prior, shift_constraint)
        self._add("scale", scale, 1.0, scale_prior, scale_constraint, positive=True)

    def _map(self, u: Tensor) -> Tensor:
        shift, scale = self._values(u)
        return shift + scale * u

    def _inverse(self, z: Tensor) -> Tensor:
        shift, scale = self._values(z)
        return (z - shift) / scale

    def _log_slope(self, u: Tensor) -> Tensor:
        _, scale, _ = torch.broadcast_tensors(*self._values(u), u)
        return scale.log()


class ArcSinh(Continued, _Shifted):
    """The inverse hyperbolic sine, which is linear near its centre and logarithmic in both tails.

        g(y) = a + b asinh((y − c) / d)

    It does for heavy-tailed targets of either sign what the logarithm does for positive ones (Rios and Tobar, 2019).
    A model that learns it continues it beyond the training targets as :class:`Compose` describes, so that a narrow
    centre there is no cliff.

    Args:
        shift, scale: The starting a and b > 0. The defaults are 0 and 1.
        center, width: The starting centre c, and the distance d > 0 from it at which the map begins to flatten. The
            defaults are 0 and 1.
        shift_prior, shift_constraint, scale_prior, scale_constraint: GPyTorch priors and constraints on a and b.
        center_prior, center_constraint, width_prior, width_constraint: The same for c and d.
        learn, standardize, batch_shape: As for :class:`Affine`.

    Example:
        >>> import torch, gpyx
        >>> gpyx.transforms.ArcSinh(center=2.0, learn=False)(torch.tensor([2.0, 102.0]))
        tensor([0.0000, 5.2983])
    """

    _can_jump = True
    center = Constrained("The centre c, near which the map is linear, shape (...).")
    width = Constrained("The width d > 0 of the linear part, shape (...).")

    def __init__(
        self,
        shift: Any = None,
        scale: Any = None,
        center: Any = None,
        width: Any = None,
        *,
        shift_prior: Prior | None = None,
        shift_constraint: Interval | None = None,
        scale_prior: Prior | None = None,
        scale_constraint: Interval | None = None,
        center_prior: Prior | None = None,
        center_constraint: Interval | None = None,
        width_prior: Prior | None = None,
        width_constraint: Interval | None = None,
        learn: bool = True,
        standardize: bool | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(learn=learn, standardize=standardize, batch_shape=batch_shape)
        self._add("shift", shift, 0.0, shift_prior, shift_constraint)
        self._add("scale", scale, 1.0, scale_prior, scale_constraint, positive=True)
        self._add("center", center, 0.0, center_prior, center_constraint)
        self._add("width", width, 1.0, width_prior, width_constraint, positive=True)

    def _map(self, u: Tensor) -> Tensor:
        shift, scale, center, width = self._values(u)
        return shift + scale * ((u - center) / width).asinh()

    def _inverse(self, z: Tensor) -> Tensor:
        shift, scale, center, width = self._values(z)
        return center + width * ((z - shift) / scale).sinh()

    def _log_slope(self, u: Tensor) -> Tensor:
        _, scale, center, width = torch.broadcast_tensors(*self._values(u))
        return (scale / width).log() - _log_hypot((u - center) / width)


class SinhArcSinh(Continued, Parametric):
    """The sinh-arcsinh map, with one parameter for skewness and one for the weight of the tails.

        g(y) = sinh(b asinh(y) − a)

    A positive a suits targets with a long upper tail, and b < 1 targets with two heavy tails (Rios and Tobar, 2019).
    Beyond a model's training targets it is continued as :class:`ArcSinh` is, so that a large b builds no wall there.

    Args:
        skew, tail: The starting a and b > 0. The defaults, 0 and 1, give the identity.
        skew_prior, skew_constraint, tail_prior, tail_constraint: GPyTorch priors and constraints on them.
        learn, standardize, batch_shape: As for :class:`Affine`.

    Example:
        >>> import torch, gpyx
        >>> gpyx.transforms.SinhArcSinh(tail=0.5, learn=False)(torch.tensor([0.0, 100.0]))
        tensor([0.0000, 7.0358])
    """

    _can_jump = True
    skew = Constrained("The skewness parameter a, shape (...).")
    tail = Constrained("The tail parameter b > 0, shape (...).")

    def __init__(
        self,
        skew: Any = None,
        tail: Any = None,
        *,
        skew_prior: Prior | None = None,
        skew_constraint: Interval | None = None,
        tail_prior: Prior | None = None,
        tail_constraint: Interval | None = None,
        learn: bool = True,
        standardize: bool | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(learn=learn, standardize=standardize, batch_shape=batch_shape)
        self._add("skew", skew, 0.0, skew_prior, skew_constraint)
        self._add("tail", tail, 1.0, tail_prior, tail_constraint, positive=True)

    def _map(self, u: Tensor) -> Tensor:
        skew, tail = self._values(u)
        return (tail * u.asinh() - skew).sinh()

    def _inverse(self, z: Tensor) -> Tensor:
        skew, tail = self._values(z)
        return ((z.asinh() + skew) / tail).sinh()

    def _log_slope(self, u: Tensor) -> Tensor:
        skew, tail = self._values(u)
        inner = tail * u.asinh() - skew
        return tail.log() + torch.logaddexp(inner, -inner) - math.log(2) - _log_hypot(u)


class TanhSum(Continued, Parametric):
    """The identity plus a sum of smooth steps, the map of the original warped GP.

        g(y) = y + Σᵢ aᵢ tanh(bᵢ (y − cᵢ))

    It stretches the ranges of y in which the targets crowd (Snelson et al., 2004). Its inverse has no closed form. It
    is found by a safeguarded Newton iteration, and is differentiable. Beyond a model's training targets it is
    continued as :class:`ArcSinh` is.

    Args:
        num_terms: The number of steps. The default is the length of any values given, or else 3.
        height: The starting aᵢ > 0, shape (..., terms). By default they are equal and sum to 1.
        steepness: The starting bᵢ > 0, of the same shape. The default is 1.
        center: The starting cᵢ, of the same shape. By default they are spread evenly over (−1.5, 1.5).
        height_prior, height_constraint, steepness_prior, steepness_constraint: GPyTorch priors and constraints.
        center_prior, center_constraint: The same for the centres.
        learn, standardize, batch_shape: As for :class:`Affine`.

    Example:
        >>> import torch, gpyx
        >>> transform = gpyx.transforms.TanhSum(2, learn=False)
        >>> transform.inverse(transform(torch.tensor([0.25])))
        tensor([0.2500])
    """

    _can_jump = True
    height = Constrained("The heights aᵢ > 0 of the steps, shape (..., terms).")
    steepness = Constrained("The steepnesses bᵢ > 0 of the steps, shape (..., terms).")
    center = Constrained("The places cᵢ of the steps, shape (..., terms).")

    def __init__(
        self,
        num_terms: int | None = None,
        *,
        height: Any = None,
        steepness: Any = None,
        center: Any = None,
        height_prior: Prior | None = None,
        height_constraint: Interval | None = None,
        steepness_prior: Prior | None = None,
        steepness_constraint: Interval | None = None,
        center_prior: Prior | None = None,
        center_constraint: Interval | None = None,
        learn: bool = True,
        standardize: bool | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(learn=learn, standardize=standardize, batch_shape=batch_shape)
        if num_terms is None:
            shapes = (torch.as_tensor(value).shape for value in (height, steepness, center) if value is not None)
            num_terms = max((shape[-1] for shape in shapes if shape), default=3)
        count = check_count("num_terms", num_terms)
        ones = torch.ones(count, dtype=torch.float64)
        self._add("height", height, ones / count, height_prior, height_constraint, positive=True)
        self._add("steepness", steepness, ones, steepness_prior, steepness_constraint, positive=True)
        self._add("center", center, 3 * (ones.cumsum(0) - 0.5) / count - 1.5, center_prior, center_constraint)

    def _value_and_slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        height, steepness, center = self._values(u)
        steps = (steepness * (u.unsqueeze(-2) - center)).tanh()
        return u + (height * steps).sum(-2), 1 + (height * steepness * (1 - steps.square())).sum(-2)

    def _map(self, u: Tensor) -> Tensor:
        return self._value_and_slope(u)[0]

    def _inverse(self, z: Tensor) -> Tensor:
        target = z.where(z.isfinite(), 0.0)
        reach = torch.broadcast_tensors(*self._values(z))[0].detach().sum(-2)

        def excess(u: Tensor) -> tuple[Tensor, Tensor]:
            value, slope = self._value_and_slope(u)
            return value - target, slope

        return solve_increasing(excess, target - reach, target + reach).where(z.isfinite(), z)

    def _log_slope(self, u: Tensor) -> Tensor:
        return self._value_and_slope(u)[1].log()
