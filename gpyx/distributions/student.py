"""The Student-t distribution on any device. PyTorch has neither its CDF nor its quantiles."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from .._derivatives import Fused, first_order_only, implicit_root
from .._random import RandomStream
from .._roots import solve_increasing
from .base import Prediction

_PIECES = 4096
_KNEE = 2.0
_LARGEST = 1e150  # whose square is still finite


def _log_constant(freedom: float) -> float:
    return -float(scipy.special.betaln(freedom / 2, 0.5)) - math.log(freedom) / 2


@lru_cache(maxsize=16)
def _cubics(freedom: float, device: torch.device) -> Tensor:
    """Coefficients, (4, pieces + 1), of R = P(T > t) · (1 + t²/ν)^(ν/2) in equal pieces of t / (t + 2).

    R is smooth and bounded from t = 0 to infinity, so the tail keeps its relative accuracy however small it is.
    """
    within = np.array([0, 0.25, 0.75, 1])
    place = np.minimum((np.arange(_PIECES + 1) + within[:, None]) / _PIECES, 1 - 1e-15)
    t = _KNEE * place / (1 - place)
    tail, power = scipy.special.stdtr(freedom, -t), freedom / 2 * np.log1p(t**2 / freedom)
    limit = math.exp(_log_constant(freedom)) * np.sqrt(1 / freedom + 1 / np.maximum(t, 1) ** 2)
    values = np.where(tail > 1e-300, tail * np.exp(np.minimum(power, 700)), limit)
    with torch.inference_mode(False):
        return torch.as_tensor(np.linalg.solve(np.vander(within, increasing=True), values), device=device)


def _log_base(t: Tensor, freedom: float) -> Tensor:
    return (t.clamp(-_LARGEST, _LARGEST).square() / freedom).log1p()


def t_log_density(t: Tensor, freedom: float) -> Tensor:
    """The log density with ν = ``freedom``."""
    return (_log_constant(freedom) - (freedom + 1) / 2 * _log_base(t, freedom)).where(t.isfinite(), -math.inf)


@torch.no_grad()
def t_cdf_and_density(t: Tensor, freedom: float) -> tuple[Tensor, Tensor]:
    """Both at once for float64 values, without gradients. Root finding spends its time here."""
    size = t.abs()
    base = size.square().div_(freedom).add_(1)
    power = base.log().mul_(-freedom / 2).exp_()
    place = size.add_(_KNEE).reciprocal_().mul_(-_KNEE * _PIECES).add_(_PIECES).nan_to_num_(0.0).reshape(-1)
    piece = place.int()
    place.frac_()
    cubics = _cubics(freedom, t.device)
    tail = cubics[3].index_select(0, piece)
    for order in (2, 1, 0):
        tail = cubics[order].index_select(0, piece).addcmul_(tail, place)
    tail = tail.view(t.shape).mul_(power)
    above = t.sign().clamp_min_(0)
    cdf = above.add_(tail.copysign_(t).neg_()).abs_()
    return cdf, power.div_(base.sqrt_()).mul_(math.exp(_log_constant(freedom)))


class _CDF(Fused):
    @staticmethod
    def plain(t: Tensor, freedom: float) -> Tensor:
        at, step = t.detach(), (t - t.detach()).nan_to_num(0.0)
        change = step * t_log_density(at, freedom).exp()
        return t_cdf_and_density(at, freedom)[0] + first_order_only(change, "of Student's CDF under torch.func")

    @staticmethod
    def forward(ctx: Any, t: Tensor, freedom: float) -> Tensor:
        ctx.save_for_backward(t)
        ctx.freedom = freedom
        return t_cdf_and_density(t, freedom)[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * t_log_density(ctx.saved_tensors[0], ctx.freedom).exp(), None


def t_cdf(t: Tensor, freedom: float) -> Tensor:
    """P(T ≤ t) for float64 values, differentiable, and accurate relative to itself far into the lower tail."""
    return _CDF.apply(t, freedom)


def t_quantile(p: Tensor, freedom: float) -> Tensor:
    """The inverse of :func:`t_cdf` for ν ≥ 1."""
    with torch.no_grad():
        tail = torch.minimum(p, 1 - p)
        wanted = tail.clamp_min(1 / _LARGEST)

        def excess(stretched: Tensor) -> tuple[Tensor, Tensor]:  # nearly linear in asinh(t), where the tail is a power
            found, density = t_cdf_and_density(-stretched.sinh(), freedom)
            return (wanted / found).log(), density * stretched.cosh() / found

        # The quantile lies between the normal one and Cauchy's, and below that of a bound on the tail.
        normal, cauchy = -torch.special.ndtri(wanted), (math.pi * wanted).tan().reciprocal()
        bound = (freedom * (-2 / freedom * (2 * wanted).log()).expm1()).sqrt()
        upper = torch.minimum(cauchy, 2 * bound)
        size = solve_increasing(excess, normal.asinh(), upper.asinh(), tolerance=1e-11).sinh()
        t = size.where(tail > 0, math.inf) * (p - 0.5).sign()
        density = t_log_density(t, freedom).exp()
    return implicit_root(t, -p, density.where(density > 0, math.inf)) if p.requires_grad else t


class StudentT(Prediction):
    """``location`` + ``scale`` · T at each point, where T has ν = ``freedom`` ≥ 1 degrees of freedom."""

    def __init__(self, location: Tensor, scale: Tensor, freedom: int, random: RandomStream | None = None) -> None:
        self._location, self._scale = torch.broadcast_tensors(location, scale)
        self._freedom = freedom
        super().__init__(self._location, random)

    def _require_moment(self, order: int, name: str) -> None:
        if self._freedom <= order:
            raise ValueError(
                f"The {name} does not exist with {self._freedom} degrees of freedom. Use the median and interval "
                "instead, or more rows."
            )

    @property
    def mean(self) -> Tensor:
        self._require_moment(1, "mean")
        return self._location

    @property
    def variance(self) -> Tensor:
        self._require_moment(2, "variance")
        return self._scale.square() * self._freedom / (self._freedom - 2)

    def _quantile(self, p: Tensor) -> Tensor:
        return self._location + self._scale * t_quantile(p, self._freedom)

    def _log_prob(self, y: Tensor) -> Tensor:
        return t_log_density((y - self._location) / self._scale, self._freedom) - self._scale.log()

    def _cdf(self, y: Tensor) -> Tensor:
        return t_cdf((y - self._location) / self._scale, self._freedom)

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        first, second = random.normal((2, n, *self.shape), self._location)
        squares = first.square() + second.square()  # the polar method of Bailey (1994) stretches a normal pair
        return (
            self._location + self._scale * first * (self._freedom * (squares / self._freedom).expm1() / squares).sqrt()
        )
