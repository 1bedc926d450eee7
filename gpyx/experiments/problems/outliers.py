"""Corrupted training data, for robust regression."""

from dataclasses import replace

import numpy as np

from ..splits import Split
from ..tables import ConfigError
from .registry import after_split


@after_split
def replace_targets(split: Split, random: np.random.Generator, *, share: float = 0.1) -> Split:
    """Replace a share of the training targets by normal draws of the same mean and variance, unrelated to the inputs.

    The test rows stay clean (Lázaro-Gredilla, 2010, section 5.3.3).
    """
    if not 0 <= share <= 1:
        raise ConfigError(f"share must be between 0 and 1, got {share}.")
    y = split.y_train.astype(np.float64)
    rows = random.choice(len(y), round(share * len(y)), replace=False)
    y[rows] = random.normal(y.mean(0), y.std(0), y[rows].shape)
    return replace(split, y_train=y)
