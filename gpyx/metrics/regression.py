"""Errors of point predictions, and scores of predictive distributions."""

from typing import Any

import torch
from torch import Tensor

from .._arrays import as_float64, require
from ..distributions import Binary, Prediction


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
    y = aligned(y, prediction if isinstance(prediction, Prediction) else point)
    is_probability = isinstance(prediction, Binary) and statistic == "mean"
    return point, prediction._to_codes(y) if is_probability else y


def rmse(prediction: Any, y: Any) -> float:
    """The root mean squared error of the predictive mean, √(mean (ŷ − y)²), in the units of y.

    Example:
        >>> import gpyx
        >>> gpyx.metrics.rmse([1.0, 2.0], [3.0, 0.0])
        2.0
    """
    point, y = _point_and_targets(prediction, y)
    return (point - y).square().mean().sqrt().item()


def median_rmse(prediction: Any, y: Any) -> float:
    """The root mean squared error of the predictive median, in the units of y.

    Use it in place of :func:`rmse` under a transform whose heavy tail leaves the prediction without a mean.
    """
    return rmse(*_point_and_targets(prediction, y, "median"))


def mae(prediction: Any, y: Any) -> float:
    """The mean absolute error of the predictive median, which is the point prediction that minimises it."""
    point, y = _point_and_targets(prediction, y, "median")
    return (point - y).abs().mean().item()


def nmse(prediction: Any, y: Any, y_train: Any = None) -> float:
    """The normalised mean squared error: that of the predictive mean, over that of always predicting one average.

    0 is perfect, and 1 is no better than that average. It is one number, so score columns or batch members of different
    levels one at a time.

    Args:
        prediction: What ``predict`` returned, or plain values.
        y: The true targets.
        y_train: The training targets, whose average is then the baseline, as in equation (2.21a) of Lázaro-Gredilla
            (2010). By default the baseline is the average of ``y``.
    """
    point, y = _point_and_targets(prediction, y)
    baseline = (y if y_train is None else as_float64(y_train, "y_train", y.device)).mean()
    spread = (y - baseline).square().mean()
    if not spread > 0:
        raise ValueError("NMSE needs finite targets that vary about their mean. Use rmse instead.")
    return ((point - y).square().mean() / spread).item()


@torch.no_grad()
def mnlp(prediction: Prediction, y: Any) -> float:
    """The mean negative log probability of the targets, −mean log p(y), also called NLPD or log loss.

    It rewards both small errors and honest uncertainty. For a density it depends on the units of y: multiplying y by c
    adds log c.
    """
    return -require_distribution(prediction).log_prob(aligned(y, prediction)).double().mean().item()


@torch.no_grad()
def coverage(prediction: Prediction, y: Any, *, level: float = 0.95) -> float:
    """The share of the targets that lie inside the equal-tailed intervals of probability ``level``.

    For a calibrated model it is near ``level``. A smaller share means that the intervals are too narrow.
    """
    lower, upper = require_distribution(prediction).interval(level)
    y = aligned(y, prediction)
    return ((lower <= y) & (y <= upper)).double().mean().item()
