"""Scores of predictions of classes. ``mnlp`` is their log loss."""

from typing import Any

import torch
from torch import Tensor

from ..distributions import Binary, Categorical
from ..distributions.categorical import ClassPrediction
from .regression import aligned


def _true_codes(prediction: Any, y: Any) -> Tensor:
    if not isinstance(prediction, ClassPrediction):
        raise TypeError(
            f"The first argument must be a classifier's prediction of y, got {type(prediction).__name__}. Pass what "
            "predict or loo returned, without latent=True."
        )
    return prediction._to_codes(aligned(y, prediction))


@torch.no_grad()
def error_rate(prediction: Binary | Categorical, y: Any) -> float:
    """The share of the true labels ``y`` that differ from the class that the prediction finds likeliest."""
    return (_true_codes(prediction, y) != prediction._find_likeliest()).double().mean().item()


@torch.no_grad()
def brier_score(prediction: Binary | Categorical, y: Any) -> float:
    """The Brier score: the mean of ½ Σⱼ (pⱼ − yⱼ)², for the probabilities p of the classes and their indicators y.

    It lies between 0 and 1. For two classes it is the mean of (p − y)² for either of them.
    """
    indicators = torch.nn.functional.one_hot(_true_codes(prediction, y).long(), len(prediction.classes))
    return (prediction.probabilities.double() - indicators).square().sum(-1).mean().item() / 2
