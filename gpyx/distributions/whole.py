"""Bisection over the whole numbers, for the quantiles of counts."""

from collections.abc import Callable

import torch
from torch import Tensor


@torch.no_grad()
def least_reaching(reaches: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor) -> Tensor:
    """The least whole number from ``lower`` to ``upper`` that ``reaches``, or ``upper`` if none below it does."""
    for _ in range(int((upper - lower).max()).bit_length()):
        middle = ((lower + upper) / 2).floor()
        reached = reaches(middle)
        lower, upper = lower.where(reached, torch.minimum(middle + 1, upper)), middle.where(reached, upper)
    return upper
