"""The scores by which Garton, Niemi and Carriquiry (2020) compare a sparse GP with the exact one."""

from typing import Any

import torch

from ..distributions import Normal, Prediction
from .regression import _point_and_targets, aligned, require_distribution


def srmse(prediction: Any, y: Any) -> float:
    """The root mean squared error over the sample standard deviation of ``y``, with all its columns pooled."""
    point, y = _point_and_targets(prediction, y)
    if y.numel() < 2 or not y.std() > 0:
        raise ValueError("SRMSE needs targets that vary. Use rmse instead.")
    return ((point - y).square().mean().sqrt() / y.std()).item()


@torch.no_grad()
def median_nlp(prediction: Prediction, y: Any) -> float:
    """The median of the negative log probabilities of ``y``, where :func:`mnlp` is their mean."""
    values = -require_distribution(prediction).log_prob(aligned(y, prediction)).double().flatten()
    return values.sort().values[[(len(values) - 1) // 2, len(values) // 2]].mean().item()


@torch.no_grad()
def aukl(prediction: Prediction, reference: Prediction) -> float:
    """The average univariate divergence KL(``reference`` ‖ ``prediction``) of two Gaussian predictions."""
    for name, value in (("prediction", prediction), ("reference", reference)):
        if not isinstance(value, Normal):
            raise TypeError(
                f"AUKL needs Gaussian predictions, but {name} is a {type(value).__name__}. Predict with latent=True."
            )
    if prediction.shape != reference.shape:
        raise ValueError(f"reference must have the shape {tuple(prediction.shape)}, got {tuple(reference.shape)}.")
    scale = prediction.stddev.double()
    ratio, distance = reference.stddev.to(scale) / scale, (reference.mean.to(scale) - prediction.mean) / scale
    return (0.5 * (ratio.square() + distance.square() - 1) - ratio.log()).mean().item()
