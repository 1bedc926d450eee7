"""Gaussian predictions."""

import math

import torch
from torch import Tensor

from .._random import RandomStream
from .base import Prediction


class Normal(Prediction):
    """A Gaussian at each point: the prediction under Gaussian noise, and of the latent function in all but BTG.

    Args:
        mean: The means, of any shape.
        variance: The variances, which broadcast against the means. A variance of zero is allowed.

    Example:
        >>> import torch, gpyx
        >>> gpyx.distributions.Normal(torch.zeros(1), torch.ones(1)).interval(0.95)
        (tensor([-1.9600]), tensor([1.9600]))
    """

    def __init__(self, mean: Tensor, variance: Tensor, random: RandomStream | None = None) -> None:
        self._mean, self._variance = (tensor.contiguous() for tensor in torch.broadcast_tensors(mean, variance))
        super().__init__(self._mean, random)

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self._variance

    @property
    def median(self) -> Tensor:
        return self._mean

    @property
    def stddev(self) -> Tensor:
        return self._variance.clamp_min(torch.finfo(self._dtype).tiny).sqrt()  # with a finite gradient at zero

    def _quantile(self, p: Tensor) -> Tensor:
        return self.mean + self.stddev * torch.special.ndtri(p)

    def _log_prob(self, y: Tensor) -> Tensor:
        stddev = self.stddev
        return -0.5 * ((y - self.mean) / stddev).square() - stddev.log() - 0.5 * math.log(2 * math.pi)

    def _cdf(self, y: Tensor) -> Tensor:
        return 0.5 * torch.special.erfc((self.mean - y) / (math.sqrt(2) * self.stddev))  # exact far into the lower tail

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        return self.mean + self.stddev * random.normal((n, *self.shape), self.mean)
