"""The standard normal distribution cut off at a point, without overflow or cancellation in either tail."""

import math

import torch
from torch import Tensor

_FAR = 20.0
_FRACTION_TERMS = 10


def hazard(z: Tensor) -> Tensor:
    """φ(z) / Φ(z). Beyond z = 25 it stays at 1e-136, where its gradient is still finite."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(z.clamp_max(25.0) * -math.sqrt(0.5))


def positive_part(z: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of N(z, 1), given that it is above zero."""
    ratio = hazard(z)
    mean = z + ratio
    # Far out both are small differences of large terms, which Laplace's continued fraction gives directly.
    depth = (-z).clamp_min(_FAR)
    rest = torch.zeros_like(z)
    for term in range(_FRACTION_TERMS, 1, -1):
        rest = term / (depth + rest)
    far_mean, far = 1 / (depth + rest), z < -_FAR
    return far_mean.where(far, mean), (far_mean * (rest - far_mean)).where(far, 1 - ratio * mean)
