"""Any one-dimensional GPyTorch likelihood, adapted to the :class:`Pointwise` interface that inference uses.

Only its ``forward`` is needed: derivatives come from autograd, and integrals from quadrature. A few of GPyTorch's own
likelihoods get exact formulas in their place.
"""

import math
from contextlib import nullcontext
from typing import Any

import gpytorch.likelihoods as stock
import scipy
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from .._modules import TAKING_TURNS
from .._roots import solve_increasing
from ..quadrature.panels import leading
from . import negative_binomial
from .base import PointwiseLikelihood
from .binary import ProbitLikelihood
from .laplace import LaplaceNoise
from .pointwise import Pointwise
from .special import through_scipy

_SEARCH_GRID = sorted({0.0, *(sign * 2.0**power for sign in (-1, 1) for power in range(-1, 24))})
_MIXTURE_NODES = 64


class GPyTorchAdapter(Pointwise):
    """A likelihood known only by its ``forward``, which is also given ``args`` and ``kwargs``."""

    def __init__(self, likelihood: stock.Likelihood, *args: Any, **kwargs: Any) -> None:
        self.likelihood, self._args, self._kwargs = likelihood, args, kwargs
        self._landmark: tuple[Tensor, tuple[Tensor, Tensor]] | None = None
        self.log_concave = self.log_concave or bool(getattr(likelihood, "log_concave", False))

    def probe(self, like: Tensor) -> "GPyTorchAdapter":
        """Learn the support from the distribution at latent values shaped ``like``."""
        with torch.no_grad():
            given = self.conditional(torch.zeros_like(like))
        if not isinstance(given, Distribution) or given.event_shape or given.batch_shape[-1:] != like.shape[-1:]:
            name = type(self.likelihood).__name__
            raise TypeError(f"likelihood must give one value of y for each latent value, but {name} gives {given}.")
        self.support = given.support or constraints.real
        return self

    def at(self, rows: slice, num_rows: int) -> "GPyTorchAdapter":
        def take(value: Any) -> Any:
            return value[..., rows] if isinstance(value, Tensor) and value.shape[-1:] == (num_rows,) else value

        kwargs = {name: take(value) for name, value in self._kwargs.items()}
        return type(self)(self.likelihood, *map(take, self._args), **kwargs)

    def conditional(self, f: Tensor) -> Distribution:
        # Quadrature and searches reach latent values at which a link underflows. They get no weight, and are no error.
        # Under a default device, constants such as those of the probit's Normal(0, 1) would be made away from f.
        with TAKING_TURNS, nullcontext() if torch.get_default_device().type == "cpu" else f.device:
            validating = Distribution._validate_args
            Distribution.set_default_validate_args(False)
            try:
                given = self.likelihood.forward(f, *self._args, **self._kwargs)
            finally:
                Distribution.set_default_validate_args(validating)
        given._validate_args = False
        return given

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return self.conditional(f).log_prob(y)

    def landmark(self, y: Tensor) -> tuple[Tensor, Tensor]:
        if self._landmark is None or self._landmark[0] is not y:  # every sweep of EP asks about the same y
            self._landmark = y, self._search(y)
        return self._landmark[1]

    @torch.no_grad()
    def _search(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The peak of p(y | f) / √(1 + f²), which exists even if p only rises."""
        best, index = torch.full_like(y, -math.inf), torch.zeros_like(y, dtype=torch.long)
        for position, f in enumerate(_SEARCH_GRID[1:-1]):
            value = self.log_density(y, torch.full_like(y, f)) - 0.5 * math.log1p(f * f)
            better = (value > best) & value.isfinite()
            best, index = value.where(better, best), torch.where(better, position, index)

        def descent(f: Tensor) -> tuple[Tensor, Tensor]:
            _, slope, curvature = self.derivatives(y, f)
            return f / (1 + f * f) - slope, curvature + (1 - f * f) / (1 + f * f).square()

        grid = y.new_tensor(_SEARCH_GRID)
        centre = solve_increasing(descent, grid[index], grid[index + 2], tolerance=1e-6)
        return centre, self.derivatives(y, centre).curvature.nan_to_num(1.0).clamp_min(1).rsqrt()

    def conditional_cdf(self, y: Tensor, f: Tensor) -> Tensor:
        given = self.conditional(f)
        if isinstance(given, distributions.Poisson):
            return torch.special.gammaincc(y + 1, given.rate)
        if isinstance(given, distributions.Beta):
            return through_scipy(scipy.special.betainc, given.concentration1, given.concentration0, y)
        if isinstance(given, distributions.NegativeBinomial):
            return negative_binomial.cdf(y, given.total_count, given.logits)
        if isinstance(given, distributions.Binomial):
            failures = (given.total_count - y).clamp_min(1e-300)
            return through_scipy(scipy.special.betainc, failures, y + 1, 1 - given.probs)
        if isinstance(given, distributions.StudentT):
            return through_scipy(scipy.special.stdtr, given.df, (y - given.loc) / given.scale)
        try:
            return given.cdf(y)
        except NotImplementedError:
            message = f"Quantiles and the CDF need {type(given).__name__}.cdf, which is not defined. Use sample."
            raise NotImplementedError(message) from None


class _Bernoulli(GPyTorchAdapter):
    """GPyTorch's probit likelihood, without its clipping of the tails."""

    log_concave = prefers_ep = True
    log_density, derivatives = ProbitLikelihood.log_density, ProbitLikelihood.derivatives
    landmark, tilted = ProbitLikelihood.landmark, ProbitLikelihood.tilted


class _Laplace(LaplaceNoise, GPyTorchAdapter):
    """GPyTorch's Laplace likelihood, whose ``noise`` is b²."""

    def _scale(self) -> Tensor:
        return self.likelihood.noise.sqrt()


class _StudentT(GPyTorchAdapter):
    additive = True

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        freedom = self.likelihood.deg_free.to(f.dtype)
        spread = freedom * self.likelihood.noise
        constant = ((freedom + 1) / 2).lgamma() - (freedom / 2).lgamma() - 0.5 * (math.pi * spread).log()
        return constant - (freedom + 1) / 2 * ((y - f).square() / spread).log1p()

    def landmark(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, self.likelihood.noise.sqrt().to(y.dtype)

    def predictive_cdf(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return self._by_rows(_StudentT._mixture_cdf, y, mean, variance)[0]

    def _mixture_cdf(self, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor]:
        """The noise is normal given a gamma-distributed precision, over whose logarithm the trapezoid rule runs."""
        freedom = self.likelihood.deg_free.to(y.dtype)
        reach = 50 / freedom + 10 / freedom.sqrt()
        steps = leading([step / (_MIXTURE_NODES - 1) for step in range(_MIXTURE_NODES)], y)
        log_precision = steps * (reach.log1p() + reach) - reach
        weights = (freedom / 2 * (log_precision - log_precision.exp())).softmax(0)
        total = variance + self.likelihood.noise * (-log_precision).exp()
        return ((weights * 0.5 * torch.special.erfc((mean - y) / (2 * total).sqrt())).sum(0),)

    def predictive_mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return mean + self.conditional(torch.zeros_like(mean)).mean

    def predictive_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return variance + self.conditional(mean).variance


_KNOWN: dict[Any, type[GPyTorchAdapter]] = {
    stock.BernoulliLikelihood.forward: _Bernoulli,
    stock.LaplaceLikelihood.forward: _Laplace,
    stock.StudentTLikelihood.forward: _StudentT,
}


def as_pointwise(likelihood: stock.Likelihood, *args: Any, **kwargs: Any) -> Pointwise:
    """The likelihood's own formulas if it has them, and otherwise what its ``forward`` implies.

    The support of a :class:`GPyTorchAdapter` result is known only after :meth:`GPyTorchAdapter.probe`.
    """
    if not isinstance(likelihood, stock.Likelihood):
        advice = " Add () to build one." if isinstance(likelihood, type) else ""
        raise TypeError(f"likelihood must be a GPyTorch likelihood, got {likelihood!r}.{advice}")
    if isinstance(likelihood, stock.SoftmaxLikelihood | stock.MultitaskGaussianLikelihood | stock.LikelihoodList):
        raise TypeError(f"likelihood must be one-dimensional, which {type(likelihood).__name__} is not.")
    forward = type(likelihood).forward
    if forward is PointwiseLikelihood.forward:
        return likelihood
    return _KNOWN.get(forward, GPyTorchAdapter)(likelihood, *args, **kwargs)


def probed(likelihood: Pointwise, like: Tensor) -> Pointwise:
    """The likelihood, with its support known."""
    return likelihood.probe(like) if isinstance(likelihood, GPyTorchAdapter) else likelihood
