"""Whether a fit has learned anything, by a permutation test.

A model that predicts a constant explains the targets just as well when they are dealt to other rows. That holds under
any kernel, mean, likelihood and transform, and takes two evaluations to find out.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._trials import trying
from ..data.rows import Rows
from ..observation.approximate import LabelObservation

_FEWEST_ROWS = 20
"""Fewer cannot tell a weak signal from none."""
_FIRST_ROWS = 512
"""On many rows, a sample of so many settles nearly every case."""
_GAIN_PER_TARGET = 0.1
"""Shuffling costs so many nats a target if the inputs explain a tenth of the variance, which is not nothing."""
_CONSTANT_RATE = 0.05
"""The variance of a log rate that varies by about a fifth."""


def has_learned_nothing(model: Any) -> bool:
    """Whether the evidence of some batch member depends no more on its inputs than a fit to pure noise would."""
    rows = model._rows.sample()
    if len(rows) < _FEWEST_ROWS or not hasattr(model._get_components()[0], "kernel"):
        return False
    if _has_found_one_rate(model, rows):
        return False
    samples = [rows.thinned(_FIRST_ROWS), rows] if len(rows) > 4 * _FIRST_ROWS else [rows]
    return all(_is_within_chance(model, sample) for sample in samples)


@torch.no_grad()
def _has_found_one_rate(model: Any, rows: Rows) -> bool:
    """Whether counts have a nearly constant rate. They have no learned noise to hide a signal, so that is a finding."""
    part = model._get_components()[0]
    if model._has_additive_noise() or isinstance(model._get_observation(), LabelObservation):
        return False
    has_noise = any(True for _ in part.likelihood.parameters())
    return not has_noise and bool(
        (part.prior(part._mark_encoded(rows.thinned(_FIRST_ROWS).x)).variance < _CONSTANT_RATE).all()
    )


@torch.no_grad()
def _is_within_chance(model: Any, rows: Rows) -> bool:
    # By Akaike's argument a parameter gains about a nat from noise, and loses it again when the targets are shuffled.
    chance = min(2 * (1 + rows.x.shape[-1]), _GAIN_PER_TARGET * len(rows) * rows.y.shape[-1])
    varies = (rows.y.nan_to_num(-math.inf).amax(-2) > rows.y.nan_to_num(math.inf).amin(-2)).any(-1)
    with trying():
        gain: Tensor = model._on_rows(rows).log_evidence() - model._on_rows(_shuffled(rows)).log_evidence()
        return bool(((gain < chance) & varies).any())
    return False


def _shuffled(rows: Rows) -> Rows:
    """The inputs as they are, with the targets, and the noise or exposure of each, in another order."""
    moved = rows.take(torch.from_numpy(np.random.default_rng(0).permutation(len(rows))))
    kept = {name: value for name, value in rows.per_row.items() if name == "x_variance"}
    return Rows(rows.x, moved.y, {**moved.per_row, **kept})
