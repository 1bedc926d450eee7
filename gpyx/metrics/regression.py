"""Errors of point predictions, and scores of predictive distributions."""

from typing import Any

import torch
from torch import Tensor

from .._arrays import as_float64, require
from ..distributions import Prediction


def aligned(y: Any, like: Tensor | Prediction) -> Tensor:
    """Finite targets in the shape of the predictions. Nothing is broadcast, which would compare each row with all."""
    y = (like._numbers(y) if isinstance(like, Prediction) else as_float64(y, "y", like.device)).detach()
    shape = tuple(like.shape)
    if y.shape != shape and y.shape != (*shape, 1) and (*y.shape, 1) != shape:
        raise ValueError(f"y must have the shape of the predictions, {shape}, got {tuple(y.shape)}.")
    require(y.isfinite(), y, "y", "finite")
    return y.reshape(shape)


def require_distribution(prediction: Any) -> Prediction:
    """Raise unless ``prediction`` is what ``predict`` returns."""
    if not isinstance(prediction, Prediction):
        raise TypeError(f"The first argument must be what predict or loo returned, got {type(prediction).__name__}.")
    return prediction


def _point_and_targets(prediction: Any, y: Any, statistic: str = "mean") -> tuple[Tensor, Tensor]:
    values = getattr(prediction, statistic) if isinstance(prediction, Prediction) else prediction
    point = as_float64(values, "prediction").detach()
    require(point.isfinite(), point, "prediction", "finite")
    return point, aligned(y, prediction if isinstance(prediction, Prediction) else point)


def rmse(prediction: Any, y: Any) -> float:
    """The root mean squared error of the predictive mean."""
    point, y = _point_and_targets(prediction, y)
    return (point - y).square().mean().sqrt().item()


def median_rmse(prediction: Any, y: Any) -> float:
    """The root mean squared error of the predictive median, which exists where a heavy tail leaves no mean."""
    return rmse(*_point_and_targets(prediction, y, "median"))


def mae(prediction: Any, y: Any) -> float:
    """The mean absolute error of the predictive median."""
    point, y = _point_and_targets(prediction, y, "median")
    return (point - y).abs().mean().item()


def nmse(prediction: Any, y: Any, y_train: Any = None) -> float:
    """The mean squared error over that of always predicting the mean of ``y_train``, or else of ``y``.

    With ``y_train`` it is (2.21a) of Lázaro-Gredilla (2010). That mean is one number, so score columns or batch members
    of different levels one at a time.
    """
    point, y = _point_and_targets(prediction, y)
    baseline = (y if y_train is None else as_float64(y_train, "y_train", y.device)).mean()
    spread = (y - baseline).square().mean()
    if not spread > 0:
        raise ValueError("NMSE needs finite targets that vary about their mean. Use rmse instead.")
    return ((point - y).square().mean() / spread).item()


@torch.no_grad()
def mnlp(prediction: Prediction, y: Any) -> float:
    """The mean negative log probability of ``y``, also called NLPD or NLP. For a density it depends on y's units."""
    return -require_distribution(prediction).log_prob(aligned(y, prediction)).double().mean().item()


@torch.no_grad()
def coverage(prediction: Prediction, y: Any, *, level: float = 0.95) -> float:
    """The share of ``y`` inside the equal-tailed intervals, which should be near ``level``."""
    lower, upper = require_distribution(prediction).interval(level)
    y = aligned(y, prediction)
    return ((lower <= y) & (y <= upper)).double().mean().item()
