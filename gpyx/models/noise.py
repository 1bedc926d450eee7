"""The floor under a learned noise variance."""

import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from .._parameters import log_scale


def default_floor(dtype: torch.dtype) -> float:
    """The least noise variance, as a share of the target's variance, that is safe in this precision."""
    return 1e-8 if dtype == torch.float64 else 1e-4


@torch.no_grad()
def set_noise_floor(likelihood: GaussianLikelihood, floor: Tensor, start: Tensor | None = None) -> None:
    """Keep the standardised noise above ``floor``, (..., 1), and set it to ``start``, or leave it as it is.

    A noise at or below the floor moves to 1.5 times the floor, from where a gradient can still move it.
    """
    noise = likelihood.noise if start is None else start.to(likelihood.noise)
    floor = floor.to(noise)
    if floor.numel() > noise.numel():  # one likelihood serves a batch
        floor = floor.max()
    likelihood.noise_covar.register_constraint(
        "raw_noise", log_scale(floor.reshape(noise.shape) if floor.ndim else floor)
    )
    likelihood.noise = noise.where(noise > floor, 1.5 * floor)
