"""The mistakes in a user's transform that would give a plausible wrong answer."""

import torch
from torch import Tensor

from .base import Transform

_POINTS = 16
_STEPS = 1e-6, 1e-4, 1e-2
"""The larger ones suit a map that computes in float32."""


@torch.no_grad()
def flaw_in_transform(transform: Transform, y: Tensor, tolerance: float = 1e-3) -> str | None:
    """What is wrong with a transform at some of the values ``y``, (..., n), of its domain, and how to mend it."""
    places = torch.linspace(0, y.shape[-1] - 1, _POINTS, device=y.device, dtype=torch.float64).long()
    name, y = type(transform).__name__, y.double().sort(-1).values[..., places]
    z, spread = transform(y), y[..., -1:] - y[..., :1]
    rounding = 100 * torch.finfo(z.dtype).eps * z.abs().amax(-1, keepdim=True)
    if (z.diff() < -rounding).any():
        return (
            f"{name}.forward must be increasing, but falls between two of the targets. Change its sign or its domain."
        )
    back = transform.inverse(z)
    # Where the map is flat, rounding decides the inverse. So it is enough for either direction to agree.
    agrees = ((back - y).abs() <= tolerance * spread) | ((transform(back) - z).abs() <= rounding)
    if not agrees.all():
        given, found = (float(part.expand_as(agrees)[~agrees][0]) for part in (y, back))
        return f"{name}.inverse must undo forward, but gives {found:.6g} for the transform of {given:.6g}. Correct it."
    size = y.abs().where(y != 0, spread).minimum(spread).maximum(1e-4 * y.abs()).clamp_min(1e-100)
    given_slope, errors = transform.log_derivative(y).exp(), []
    for step in (share * size for share in _STEPS):
        left, right = z - transform(y - step), transform(y + step) - z
        errors += [((given_slope * step - rise).abs() - rounding) / step for rise in (left, right, (left + right) / 2)]
    if (wrong := torch.stack(errors).nan_to_num(torch.inf).amin(0) > 10 * tolerance * given_slope).any():
        at, found, slope = (float(part.expand_as(wrong)[wrong][0]) for part in (y, given_slope, right / step))
        return (
            f"{name}.log_derivative must be the logarithm of the slope of forward, but at {at:.6g} gives that of "
            f"{found:.4g}, and the slope is {slope:.4g}. Correct it."
        )
    return None
