"""Likelihoods with a log link, for counts and for positive values: the mean of y is exp(f)."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Gamma, Poisson, constraints

from .._arrays import as_float64, require
from .._parameters import Constrained, register
from .base import PointwiseLikelihood
from .pointwise import Derivatives


def _exp(f: Tensor) -> Tensor:
    """exp(f), held finite where a search or a quadrature strays. The likelihood is zero there either way."""
    return f.clamp_max(300.0 if f.dtype == torch.float64 else 80.0).exp()


class _LogLinkLikelihood(PointwiseLikelihood):
    def predictive_mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return (mean + variance / 2).exp()


class PoissonLikelihood(_LogLinkLikelihood):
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
