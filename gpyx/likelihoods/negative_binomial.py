"""The negative binomial distribution in PyTorch's parameters, accurate for large counts and in the Poisson limit.

With r = ``total_count`` and t = ``logits``, the mean is r·eᵗ. The limit is r → ∞ at a fixed mean.
"""

import scipy
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .special import log_beta, through_scipy


def log_mass(y: Tensor, total_count: Tensor, logits: Tensor) -> Tensor:
    """log P(Y = y), in float64: its terms are of the size of y, and their sum of the size of log y."""
    y, r, t = y.double(), total_count.double(), logits.double()
    return y * logsigmoid(t) + r * logsigmoid(-t) - (log_beta(y + 1, r) + (y + r).log())


def cdf(y: Tensor, total_count: Tensor, logits: Tensor) -> Tensor:
    """P(Y ≤ y) by the incomplete beta function, taken at whichever of the two probabilities is not close to 1."""
    r, rare = total_count.clamp_min(1e-300), logits < 0
    shapes = torch.where(rare, y + 1, r), torch.where(rare, r, y + 1)
    tail = through_scipy(scipy.special.betainc, *shapes, (-logits.abs()).sigmoid())
    return torch.where(rare, 1 - tail, tail)


class NegativeBinomial(torch.distributions.NegativeBinomial):
    """PyTorch's distribution, with that log probability."""

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return log_mass(value, self.total_count, self.logits).to(self.logits.dtype)
