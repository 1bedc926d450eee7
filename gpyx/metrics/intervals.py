"""A proper score of prediction intervals."""

from typing import Any

import torch

from ..distributions import Prediction
from .regression import aligned, require_distribution


@torch.no_grad()
def interval_score(prediction: Prediction, y: Any, *, level: float = 0.95) -> float:
    """The mean width of the intervals, plus 2 / (1 − ``level``) times the distance by which ``y`` falls outside them.

    It is the interval score of Gneiting and Raftery (2007), in the units of y.
    """
    lower, upper = (end.double() for end in require_distribution(prediction).interval(level))
    y = aligned(y, prediction)
    return (upper - lower + 2 / (1 - level) * (y - y.clamp(lower, upper)).abs()).mean().item()
