"""A proper score of prediction intervals."""

from typing import Any

import torch

from ..distributions import Prediction
from .regression import aligned, require_distribution


@torch.no_grad()
def interval_score(prediction: Prediction, y: Any, *, level: float = 0.95) -> float:
    """The interval score, which rewards narrow intervals and penalises those that miss, in the units of y.

    For the equal-tailed interval (l, u) of probability ``level`` = 1 − α, it is the mean of

        (u − l) + (2/α) max(l − y, 0) + (2/α) max(y − u, 0)

    It is a proper score: the true quantiles minimise its expectation (Gneiting and Raftery, 2007).
    """
    lower, upper = (end.double() for end in require_distribution(prediction).interval(level))
    y = aligned(y, prediction)
    return (upper - lower + 2 / (1 - level) * (y - y.clamp(lower, upper)).abs()).mean().item()
