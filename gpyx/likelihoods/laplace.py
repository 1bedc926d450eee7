"""Laplace-distributed noise, whose exponential tails make regression robust to outliers."""

import math
from abc import abstractmethod

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Laplace

from .._parameters import Constrained, log_scale, register
from .base import PointwiseLikelihood
from .pointwise import Pointwise, Tilted
from .tails import positive_part


class LaplaceNoise(Pointwise):
    """p(y | f) = exp(−|y − f| / b) / 2b. Against a Gaussian it is two truncated normals, one on each side of y."""

    log_concave = additive = prefers_ep = True
    smooth = False

    @abstractmethod
    def _scale(self) -> Tensor:
        """The scale b of the Laplace distribution, shape (..., 1)."""

    def conditional(self, f: Tensor) -> Laplace:
        return Laplace(f, self._scale().to(f.dtype))

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return -(y - f).abs() / self._scale() - (2 * self._scale()).log()

    def landmark(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, self._scale().to(y.dtype)

    def _sides(self, y: Tensor, mean: Tensor, stddev: Tensor) -> tuple[Tensor, Tensor]:
        """For f above y and below it: the standardised centre of the truncated normal, and log(2b · mass)."""
        ratio, distance = torch.broadcast_tensors(stddev / self._scale(), (mean - y) / stddev)
        distance = torch.stack([distance, -distance])
        z = distance - ratio
        # The mass is exp(ratio² / 2 − ratio · distance) Φ(z), whose factors overflow and underflow for z far below 0.
        low = (0.5 * torch.special.erfcx(z.clamp_max(0) * -math.sqrt(0.5))).log() - distance.square() / 2
        high = ratio * (ratio / 2 - distance) + torch.special.log_ndtr(z.clamp_min(0))
        return z, low.where(z < 0, high)

    def tilted(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tilted:
        stddev = variance.sqrt()
        z, log_masses = self._sides(y, mean, stddev)
        log_mass = torch.logaddexp(*log_masses) - (2 * self._scale().to(mean.dtype)).log()
        with torch.no_grad():
            (above, below), (means, variances) = log_masses.softmax(0), positive_part(z)
            spread = above * variances[0] + below * variances[1] + above * below * means.sum(0).square()
            return Tilted(log_mass, y + stddev * (above * means[0] - below * means[1]), variance * spread)

    def predictive_cdf(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        above, below = self._sides(y, mean, variance.sqrt())[1].exp()
        return 0.5 * (torch.special.erfc((mean - y) / (2 * variance).sqrt()) + above - below)

    def predictive_mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return mean

    def predictive_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return variance + 2 * self._scale().square()


class LaplaceNoiseLikelihood(LaplaceNoise, PointwiseLikelihood):
    """Additive noise with exponential tails, for regression with outliers.

        p(y | f) = exp(−|y − f| / b) / 2b

    A far target pulls on the fit with a bounded force, where under Gaussian noise the force grows with the distance
    (Lázaro-Gredilla, 2010, section 5.3). The density has a kink, so inference is by EP, whose moments have a closed
    form. Inside a model, ``noise`` is on the scale of the standardised targets.

    Args:
        batch_shape: The batch shape of ``noise``, to give each model of a batch its own.
        noise_prior: A GPyTorch prior on the noise variance 2b², which starts at 0.25.
        noise_constraint: A GPyTorch constraint on it. The default keeps it above 1e-8.

    Example:
        >>> import torch, gpyx
        >>> likelihood = gpyx.likelihoods.LaplaceNoiseLikelihood()
        >>> likelihood.noise = 2.0
        >>> round(likelihood(torch.zeros(1)).variance.item(), 3)
        2.0
    """

    noise = Constrained("The variance of the noise, 2b², shape (..., 1).")
    _noise_label = "noise sd"

    def __init__(
        self,
        *,
        batch_shape: tuple[int, ...] = (),
        noise_prior: Prior | None = None,
        noise_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        constraint = noise_constraint or log_scale(torch.tensor(1e-8))
        register(self, "noise", torch.full((*batch_shape, 1), 0.25), prior=noise_prior, constraint=constraint)

    def _scale(self) -> Tensor:
        return (self.noise / 2).sqrt()

    def _expected_log_density(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        width = (2 * variance).sqrt()
        z = (y - mean) / width
        distance = width * (z * z.erf() + (-z.square()).exp() / math.sqrt(math.pi))
        return -distance / self._scale() - (2 * self._scale()).log()
