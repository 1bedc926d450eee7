"""Target encoding: each level's effect on the target, shrunk as in a model of random effects (Micci-Barreca, 2001).

A training row must not see its own target, so it gets the effects that the other folds of the rows give.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .columns import factorized, label
from .numbers import Numbers

Targets = Iterable[tuple[str, np.ndarray]]

NUM_FOLDS = 5
_SIGNIFICANCE = 0.05
"""A model would scale effects that are mere noise to unit size, so they must pass the analysis of variance."""
_MOST_TARGETS = 8


def folds(num_rows: int) -> np.ndarray:
    """The fold of each row. Files rely on it, so it is drawn by the generator whose stream NumPy never changes."""
    return np.random.RandomState(0).permutation(num_rows) % NUM_FOLDS


class TargetColumns:
    """What the levels are compared on: each column of numbers, with long tails drawn in, or each class's indicator."""

    def __init__(self, values: np.ndarray, is_labels: bool) -> None:
        self._columns, self._is_labels = values.reshape(len(values), -1).T, is_labels

    def __iter__(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each one's suffix for a feature's name, which is empty if it is the only one, and its values."""
        for place, column in enumerate(self._columns):
            suffix = "" if len(self._columns) == 1 else f" {place}"
            if self._is_labels:
                codes, classes = factorized("y", column.tolist())
                for name, code in sorted(zip(map(label, classes), itertools.count()))[len(classes) == 2 :]:
                    yield f"{suffix} {name}" if len(classes) > 2 else suffix, (codes == code).astype(float)
            else:
                yield from ((suffix, np.asarray(values)) for values in Numbers.fit(column).encode_values(column))


class _Effect(NamedTuple):
    chance: float
    name: str
    table: np.ndarray


def fit_effects(codes: np.ndarray, num_levels: int, targets: Targets) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the targets on which the levels differ, and the effects, shape (targets, folds + 1, levels).

    The effects from all rows come after those that leave out a fold. They are in standard deviations of the target.
    """
    cells = folds(len(codes)) * num_levels + codes

    def outside_each_fold(weights: np.ndarray | None) -> np.ndarray:
        inside = np.bincount(cells, weights, NUM_FOLDS * num_levels).reshape(NUM_FOLDS, num_levels)
        return inside.sum(0) - np.vstack([inside, np.zeros(num_levels)])

    counts, found = outside_each_fold(None), []
    for name, values in targets:
        if (deviation := values.std()) > 0:
            sums = outside_each_fold((values - values.mean()) / deviation)
            chance, prior_rows = _analysis_of_variance(counts[-1], sums[-1])
            if chance < _SIGNIFICANCE:
                means = sums.sum(1, keepdims=True) / counts.sum(1, keepdims=True)
                found.append(_Effect(chance, name, (sums - counts * means) / (counts + prior_rows)))
    kept = sorted(sorted(found, key=lambda effect: effect.chance)[:_MOST_TARGETS], key=lambda effect: effect.name)
    tables = np.array([effect.table for effect in kept]).reshape(-1, *counts.shape)
    return tuple(effect.name for effect in kept), tables


def _analysis_of_variance(counts: np.ndarray, sums: np.ndarray) -> tuple[float, float]:
    """The p-value of the levels, and the variance within them over that between them, for a standardised target."""
    counts, sums = counts[counts > 0], sums[counts > 0]
    num_rows, num_levels = counts.sum(), len(counts)
    if not 1 < num_levels < num_rows:
        return 1.0, np.inf
    explained = (sums**2 / counts).sum()
    ratio = explained / (num_levels - 1) / max((num_rows - explained) / (num_rows - num_levels), 1e-12)
    typical_count = (num_rows - (counts**2).sum() / num_rows) / (num_levels - 1)
    chance = scipy.special.fdtrc(num_levels - 1, num_rows - num_levels, ratio)
    return (float(chance), typical_count / (ratio - 1)) if ratio > 1 else (1.0, np.inf)
