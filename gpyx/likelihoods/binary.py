"""Likelihoods for two classes, in which the latent function sets the probability of the second."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Bernoulli, constraints
from torch.nn.functional import logsigmoid

from .._labels import binary_codes
from .base import PointwiseLikelihood
from .pointwise import Derivatives, Tilted
from .tails import hazard


class BinaryLikelihood(PointwiseLikelihood):
    """y is 0 or 1. GPyTorch's methods also take booleans and ±1."""

    support = constraints.boolean
    has_analytic_marginal = True

    def encode(self, y: Tensor) -> Tensor:
        return binary_codes(y)

    def conditional(self, f: Tensor) -> Bernoulli:
        return Bernoulli(logits=self.log_density(f.new_ones(1), f) - self.log_density(f.new_zeros(1), f))

    def landmark(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(y), torch.ones_like(y)

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> Bernoulli:
        first, second = (self.log_marginal(function_dist.mean.new_full((1,), y), function_dist) for y in (0, 1))
        return Bernoulli(logits=second - first)


class ProbitLikelihood(BinaryLikelihood):
    """The probit likelihood for two classes, with Φ the standard normal CDF.

        P(y = 1 | f) = Φ(f)

    Its integrals against a Gaussian have a closed form, so its default inference is EP (Rasmussen and Williams, 2006,
    section 3.6). Its log probabilities are exact far into the tails, where GPyTorch's ``BernoulliLikelihood`` clips
    them. It has no parameters. A model takes labels as booleans, 0 and 1, −1 and 1, or two strings.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(-2, 2, 20)
        >>> model = gpyx.GP(x, x > 0, likelihood=gpyx.likelihoods.ProbitLikelihood()).fit(max_iter=5)
        >>> model.predict([-1.0, 1.0]).labels.tolist()
        [False, True]
    """

    prefers_ep = True

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.special.log_ndtr((2 * y - 1) * f)

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        sign = 2 * y - 1
        z = sign * f
        ratio = hazard(z)
        return Derivatives(torch.special.log_ndtr(z), sign * ratio, (ratio * (ratio + z)).clamp(0, 1))

    def tilted(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tilted:
        scale = (1 + variance).rsqrt()
        value, slope, curvature = self.derivatives(y, mean * scale)
        gain = variance * scale
        return Tilted(value, mean + gain * slope, variance - gain.square() * curvature)


class LogitLikelihood(BinaryLikelihood):
    """The logistic likelihood for two classes, under which the latent function is the log odds of the second.

        P(y = 1 | f) = 1 / (1 + exp(−f))

    Its default inference is Laplace's method (Rasmussen and Williams, 2006, section 3.4), and its integrals against a
    Gaussian come from quadrature. It has no parameters, and takes the same labels as :class:`ProbitLikelihood`.

    Example:
        >>> import torch, gpyx
        >>> gpyx.likelihoods.LogitLikelihood()(torch.tensor([0.0, 2.0])).probs
        tensor([0.5000, 0.8808])
    """

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return logsigmoid((2 * y - 1) * f)

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        sign = 2 * y - 1
        z = sign * f
        wrong = torch.sigmoid(-z)
        return Derivatives(logsigmoid(z), sign * wrong, wrong * torch.sigmoid(z))
