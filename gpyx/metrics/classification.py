"""Scores of predictions of two classes. ``mnlp`` is their log loss."""

from typing import Any

import torch

from ..distributions.binary import Binary
from .regression import aligned


def _require_binary(prediction: Any) -> Binary:
    if not isinstance(prediction, Binary):
        raise TypeError(
            f"The first argument must be a classifier's prediction of y, got {type(prediction).__name__}. Pass what "
            "predict or loo returned, without latent=True."
        )
    return prediction


@torch.no_grad()
def error_rate(prediction: Binary, y: Any) -> float:
    """The share of the true labels ``y`` that differ from the class that the prediction finds likelier."""
    return (_require_binary(prediction).median != aligned(y, prediction)).double().mean().item()


@torch.no_grad()
def brier_score(prediction: Binary, y: Any) -> float:
    """The Brier score: the mean of (p − y)², for the probability p of the second class and its indicator y."""
    return (_require_binary(prediction).mean - aligned(y, prediction)).square().mean().item()
