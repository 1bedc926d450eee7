"""Solving many increasing equations at once, for quantiles and numerical inverses."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._derivatives import implicit_root
from .exceptions import NumericalError

_MAX_STEPS = 400
_STEPS_PER_CHECK = 4


def solve_increasing(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    lower: Tensor,
    upper: Tensor,
    *,
    tolerance: float = 0.0,
    start: Tensor | None = None,
    steps: int | None = None,
) -> Tensor:
    """The root between ``lower`` and ``upper`` of an elementwise function, which gives its value and its slope.

    Newton steps are taken where they stay in the bracket and keep shrinking, and bisection elsewhere, until no root
    moves by more than ``tolerance`` or rounding. The root is differentiable, once, in whatever ``function`` reads.
    The search begins at ``start``, or else in the middle. Given a number of ``steps``, it takes just those and reads
    nothing back, and the caller must judge the result.
    """
    with torch.no_grad():
        lower, upper = torch.broadcast_tensors(lower, upper)
        epsilon = torch.finfo(lower.dtype).eps
        floor = tolerance + epsilon**2 * (upper - lower)
        root, step = (lower + upper) / 2 if start is None else start, upper - lower
        earlier, done = step, torch.zeros_like(root, dtype=torch.bool)
        for count in range(1, (steps or _MAX_STEPS) + 1):
            value, slope = function(root)
            lower, upper = root.where(value <= 0, lower), root.where(value >= 0, upper)
            newton = root - value / slope
            safe = (newton >= lower) & (newton <= upper) & ((newton - root).abs() <= earlier / 2)
            following = root.where(done, newton.where(safe, (lower + upper) / 2))
            earlier, step, root = step, (following - root).abs(), following
            done = done | (step <= floor + 4 * epsilon * root.abs())
            if count == steps or (steps is None and count % _STEPS_PER_CHECK == 0 and done.all()):  # the only read-back
                break
        else:
            raise NumericalError("A root was not found. Check that the function and its bracket are finite.")
    if not torch.is_grad_enabled():
        return root
    value, slope = function(root)
    if not value.requires_grad:
        return root
    return implicit_root(root, value, slope.clamp_min(torch.finfo(root.dtype).tiny))
