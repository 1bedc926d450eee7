"""Scores of a prediction against held-out targets. Lower is better, except for ``coverage``.

Each takes what ``predict`` or ``loo`` returned, and then the true targets ``y`` in the same shape and in raw units. It
returns a float, the average over all rows, columns and batch members. Scores of point predictions also take plain
values in place of the prediction.
"""

from .classification import brier_score, error_rate
from .intervals import interval_score
from .regression import coverage, mae, median_rmse, mnlp, nmse, rmse
from .sparse import aukl, median_nlp, srmse

__all__ = [
    "aukl",
    "brier_score",
    "coverage",
    "error_rate",
    "interval_score",
    "mae",
    "median_nlp",
    "median_rmse",
    "mnlp",
    "nmse",
    "rmse",
    "srmse",
]
