"""Likelihoods with a log link, for counts and for positive values: the mean of y is exp(f)."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Gamma, Poisson, constraints

from .._arrays import as_float64, require
from .._parameters import Constrained, register
from . import negative_binomial
from .base import PointwiseLikelihood
from .pointwise import Derivatives


def _exp(f: Tensor) -> Tensor:
    """exp(f), held finite where a search or a quadrature strays. The likelihood is zero there either way."""
    return f.clamp_max(300.0 if f.dtype == torch.float64 else 80.0).exp()


class _LogLinkLikelihood(PointwiseLikelihood):
    def predictive_mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return (mean + variance / 2).exp()


class _CountLikelihood(_LogLinkLikelihood):
    """Counts, whose mean is also in proportion to a known exposure."""

    support = constraints.nonnegative_integer
    _takes_exposure = True

    def offset(self, like: Tensor, **per_row: Any) -> Tensor | float:
        if per_row.get("exposure") is None:
            return 0.0
        exposure = as_float64(per_row["exposure"], "exposure", like.device)
        if exposure.numel() > 1 and exposure.shape[-1] != like.shape[-1]:
            raise ValueError(
                f"exposure must be one number, or one for each of the {like.shape[-1]} rows in its last dimension. "
                f"Got shape {tuple(exposure.shape)}."
            )
        require(exposure.isfinite() & (exposure > 0), exposure, "exposure", "finite and above 0")
        return exposure.log().to(like.dtype)


class PoissonLikelihood(_CountLikelihood):
    """The Poisson likelihood for counts, under which the latent function is the logarithm of the rate.

        y ~ Poisson(exposure · exp(f))

    The exposure is a known positive factor, such as the time or the area in which events were counted. Give it as
    ``exposure=``, a scalar or one for each row, to a model, an objective, or the likelihood's GPyTorch methods. The
    default inference is Laplace's method. The likelihood has no parameters.

    Example:
        >>> import torch, gpyx
        >>> gpyx.likelihoods.PoissonLikelihood()(torch.zeros(2), exposure=torch.tensor([1.0, 4.0])).mean
        tensor([1., 4.])
    """

    def conditional(self, f: Tensor) -> Poisson:
        return Poisson(_exp(f))

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return y * f - _exp(f) - (y + 1).lgamma()

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        rate = _exp(f)
        return Derivatives(self.log_density(y, f), y - rate, rate)

    def landmark(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return (y + 0.5).log(), (y + 1).rsqrt()

    def conditional_cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.special.gammaincc(y + 1, _exp(f))

    def predictive_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        rate = self.predictive_mean(mean, variance)
        return rate + rate.square() * variance.expm1()

    def _expected_log_density(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return y * mean - _exp(mean + variance / 2) - (y + 1).lgamma()


class OverdispersedPoissonLikelihood(_CountLikelihood):
    """The negative binomial likelihood with a log link, for counts that vary more than Poisson counts do.

        y ~ Poisson(g μ)        μ = exposure · exp(f)        E y = μ        Var y = μ + φ μ²

    Each row has its own factor g, which is gamma distributed with mean 1 and variance φ, and is integrated out. The
    dispersion φ is learned, and φ → 0 gives :class:`PoissonLikelihood`. It is 1 / n of ``scipy.stats.nbinom``.
    ``exposure=`` is as for :class:`PoissonLikelihood`. The default inference is Laplace's method.

    GPyTorch's ``NegativeBinomialLikelihood`` is another model: its link is a softplus, and its variance is in
    proportion to its mean.

    Args:
        batch_shape: The batch shape of ``dispersion``, to give each model of a batch its own.
        dispersion_prior: A GPyTorch prior on φ, which starts at 0.5.
        dispersion_constraint: A GPyTorch constraint on φ. The default keeps it between 1e-12 and 1e4.

    Example:
        >>> import torch, gpyx
        >>> counts = gpyx.likelihoods.OverdispersedPoissonLikelihood()(torch.zeros(1), exposure=4.0)
        >>> round(counts.mean.item(), 3), round(counts.variance.item(), 3)
        (4.0, 12.0)
    """

    dispersion = Constrained("The dispersion φ, which is the variance of a row's factor on the rate: (..., 1).")

    def __init__(
        self,
        *,
        batch_shape: tuple[int, ...] = (),
        dispersion_prior: Prior | None = None,
        dispersion_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        # The sigmoid is an exponential well below its upper bound, so that a step is a ratio there.
        start, constraint = torch.full((*batch_shape, 1), 0.5), dispersion_constraint or Interval(1e-12, 1e4)
        if constraint.lower_bound.min() < 0:
            raise ValueError(f"dispersion_constraint must keep the dispersion above 0, got {constraint}.")
        register(self, "dispersion", start, prior=dispersion_prior, constraint=constraint)

    def _count_and_logits(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """PyTorch's parameters of the distribution: 1 / φ and log(φμ)."""
        dispersion = self.dispersion.to(f.dtype)
        return dispersion.reciprocal(), f + dispersion.log()

    def conditional(self, f: Tensor) -> negative_binomial.NegativeBinomial:
        total_count, logits = self._count_and_logits(f)
        return negative_binomial.NegativeBinomial(total_count, logits=logits)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return negative_binomial.log_mass(y, *self._count_and_logits(f.double())).to(f.dtype)

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        total_count, logits = self._count_and_logits(f)
        p, q = logits.sigmoid(), (-logits).sigmoid()
        return Derivatives(self.log_density(y, f), y * q - total_count * p, (y + total_count) * p * q)

    def landmark(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return (y + 0.5).log(), (1 / (y + 1) + self.dispersion.to(y.dtype)).clamp_max(1).sqrt()

    def conditional_cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return negative_binomial.cdf(y, *self._count_and_logits(f))

    def predictive_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        rate = self.predictive_mean(mean, variance)
        return rate + rate.square() * (variance.expm1() + self.dispersion * variance.exp())


class GammaLikelihood(_LogLinkLikelihood):
    """The gamma likelihood for positive values whose spread is in proportion to their mean.

        y ~ Gamma(α, rate = α exp(−f))        E y = exp(f)        Var y = exp(2f) / α

    The concentration α is learned. The default inference is Laplace's method.

    Args:
        batch_shape: The batch shape of ``concentration``, to give each model of a batch its own.
        concentration_prior: A GPyTorch prior on α, which starts at 2.
        concentration_constraint: A GPyTorch constraint on α. The default keeps it below 1e8, as a noise floor would.

    Example:
        >>> import torch, gpyx
        >>> round(gpyx.likelihoods.GammaLikelihood()(torch.zeros(1)).variance.item(), 3)
        0.5
    """

    support = constraints.positive
    concentration = Constrained("The concentration α, which is the gamma distribution's shape parameter: (..., 1).")

    def __init__(
        self,
        *,
        batch_shape: tuple[int, ...] = (),
        concentration_prior: Prior | None = None,
        concentration_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        start, constraint = torch.full((*batch_shape, 1), 2.0), concentration_constraint or Interval(0.0, 1e8)
        register(self, "concentration", start, prior=concentration_prior, constraint=constraint)

    def conditional(self, f: Tensor) -> Gamma:
        shape = self.concentration.to(f.dtype)
        return Gamma(shape, shape / _exp(f))

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        shape, log_ratio = self.concentration.to(f.dtype), y.log() - f
        return shape * (log_ratio - _exp(log_ratio)) + (shape * shape.log() - shape.lgamma() - y.log())

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        curvature = self.concentration * _exp(y.log() - f)
        return Derivatives(self.log_density(y, f), curvature - self.concentration, curvature)

    def landmark(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y.log(), self.concentration.to(y.dtype).clamp_min(1).rsqrt()

    def conditional_cdf(self, y: Tensor, f: Tensor) -> Tensor:
        shape = self.concentration.to(f.dtype)
        return torch.special.gammainc(shape, shape * _exp(y.log() - f))

    def predictive_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return (2 * mean + variance).exp() * (variance.expm1() + variance.exp() / self.concentration)

    def _expected_log_density(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return self.log_density(y, mean - variance / 2) - self.concentration * variance / 2
