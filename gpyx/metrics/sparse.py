"""The scores by which Garton, Niemi and Carriquiry (2020) compare a sparse GP with the exact one."""

from typing import Any

import torch

from ..distributions import Normal, Prediction
from .regression import _point_and_targets, aligned, require_distribution


def srmse(prediction: Any, y: Any) -> float:
    """The standardised RMSE: :func:`rmse` over the sample standard deviation of ``y``, with all its columns pooled."""
    point, y = _point_and_targets(prediction, y)
    if y.numel() < 2 or not y.std() > 0:
        raise ValueError("SRMSE needs targets that vary. Use rmse instead.")
    return ((point - y).square().mean().sqrt() / y.std()).item()


@torch.no_grad()
def median_nlp(prediction: Prediction, y: Any) -> float:
    """The median negative log probability of the targets. Unlike :func:`mnlp`, a few far targets cannot dominate it."""
    values = -require_distribution(prediction).log_prob(aligned(y, prediction)).double().flatten()
    return values.sort().values[[(len(values) - 1) // 2, len(values) // 2]].mean().item()


@torch.no_grad()
def aukl(prediction: Prediction, reference: Prediction) -> float:
    """The average univariate Kullback-Leibler divergence: how far a sparse model's predictions are from the exact GP's.

    It is the mean over the points of KL(``reference`` ‖ ``prediction``) in nats, and needs no targets (Garton, Niemi
    and Carriquiry, 2020).

    Args:
        prediction: The Gaussian prediction to judge. Under another likelihood, predict with ``latent=True``.
        reference: The Gaussian prediction of the exact GP at the same points.
    """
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
