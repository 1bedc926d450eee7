"""The floor under a learned noise variance, which keeps the covariance matrix factorisable.

GPyTorch's default floor of 1e-4 is too high for nearly noise-free data, so a model sets its own, relative to the
variance of y.
"""

from typing import Any

import torch
from torch import Tensor

from .._parameters import _Floor, log_scale


def default_floor(dtype: torch.dtype) -> float:
    """The least noise variance, as a share of the target's variance, that is safe in this precision."""
    return 1e-8 if dtype == torch.float64 else 1e-4


def noise_module(likelihood: Any) -> Any:
    """The module that has ``raw_noise`` and its constraint, if the likelihood learns a noise variance."""
    return getattr(likelihood, "noise_covar", likelihood)


@torch.no_grad()
def set_noise_floor(likelihood: Any, floor: Tensor, start: Tensor | None = None) -> None:
    """Keep the standardised noise above ``floor``, shape (..., 1), and set it to ``start``, or leave it as it is.

    A noise at or below the floor moves to 1.5 times the floor, from where a gradient can still move it. A higher bound
    that a fit with ``bound_noise`` has found stays in force.
    """
    holder = noise_module(likelihood)
    noise = likelihood.noise if start is None else start.to(likelihood.noise)
    floor = floor.to(noise)
    if floor.numel() > noise.numel():  # one likelihood serves a batch
        floor = floor.max()
    floor = floor.reshape(noise.shape) if floor.ndim else floor
    if hasattr(holder, "noise_bound"):
        if start is None and (holder.noise_bound >= floor).all():
            return
        floor = torch.maximum(floor, holder.noise_bound)
    holder.register_constraint("raw_noise", log_scale(floor))
    likelihood.noise = noise.where(noise > floor, 1.5 * floor)


def has_noise_floor(likelihood: Any) -> bool:
    """Whether the noise is under a constraint from :func:`set_noise_floor`, and not under one of the user's."""
    return isinstance(getattr(noise_module(likelihood), "raw_noise_constraint", None), _Floor)


def refuse_upper_bound(likelihood: Any, keyword: str) -> None:
    """Raise if the noise has an upper bound, which the floor that ``keyword`` sets would remove."""
    if noise_module(likelihood).raw_noise_constraint.upper_bound.isfinite().any():
        raise ValueError(f"{keyword} needs a noise without an upper bound. Leave it out, or use GreaterThan.")
