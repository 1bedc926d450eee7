"""The floor under a learned noise variance: a fixed one, or a bound that a first stage of the fit finds."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._parameters import _Floor, log_scale
from ..training import Run

_BOUNDING_ITERATIONS = 100


def default_floor(dtype: torch.dtype) -> float:
    """The least noise variance, as a share of the target's variance, that is safe in this precision."""
    return 1e-8 if dtype == torch.float64 else 1e-4


def _holder(likelihood: Any) -> Any:
    """The module that has ``raw_noise`` and its constraint, if the likelihood learns a noise variance."""
    return getattr(likelihood, "noise_covar", likelihood)


@torch.no_grad()
def set_noise_floor(likelihood: Any, floor: Tensor, start: Tensor | None = None) -> None:
    """Keep the standardised noise above ``floor``, (..., 1), and set it to ``start``, or leave it as it is.

    A noise at or below the floor moves to 1.5 times the floor, from where a gradient can still move it. A bound that
    :func:`minimize_with_bounded_noise` has found stays in force.
    """
    holder = _holder(likelihood)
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
    return isinstance(getattr(_holder(likelihood), "raw_noise_constraint", None), _Floor)


def refuse_upper_bound(likelihood: Any, keyword: str) -> None:
    """Raise if the noise has an upper bound, which the floor that ``keyword`` sets would remove."""
    if _holder(likelihood).raw_noise_constraint.upper_bound.isfinite().any():
        raise ValueError(f"{keyword} needs a noise without an upper bound. Leave it out, or use GreaterThan.")


def prepare_noise_bound(likelihood: Any) -> None:
    """Give the likelihood the state that a bound needs, so that a fitted model's state loads into a new one."""
    holder = _holder(likelihood)
    if not hasattr(holder, "raw_noise"):
        cause = "the noise is known" if likelihood is None else f"{type(likelihood).__name__} learns none"
        raise ValueError(f"bound_noise needs a learned noise variance, but {cause}. Leave bound_noise out.")
    refuse_upper_bound(likelihood, "bound_noise")
    if not hasattr(holder, "noise_bound"):
        set_noise_floor(likelihood, holder.raw_noise_constraint.lower_bound.expand_as(holder.raw_noise))
        holder.register_buffer("noise_bound", torch.zeros_like(holder.raw_noise))


def minimize_with_bounded_noise(model: Any, run: Run, weights: Iterable[Tensor]) -> None:
    """Fit with ``weights`` fixed, and then freely above the noise that this found (Lázaro-Gredilla, 2010, section 3.2).

    Fixed weights cannot overfit, so their noise is not too low. The bound is found once: later fits go on above it.
    """
    likelihood = model.likelihood
    prepare_noise_bound(likelihood)
    holder = _holder(likelihood)
    if not holder.raw_noise.requires_grad:
        raise ValueError("bound_noise needs a learned noise variance, but raw_noise does not require a gradient.")
    if run.max_iter > 0 and not holder.noise_bound.any():
        run.minimize(model, frozen=weights, max_iter=_BOUNDING_ITERATIONS, label="noise bound")
        bound = likelihood.noise.detach().clone()
        set_noise_floor(likelihood, bound)
        holder.noise_bound.copy_(bound)
    run.minimize(model)
