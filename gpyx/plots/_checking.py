"""Plots that check a model: the course of its fit, and the calibration of its predicted probabilities."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import binom

from .._checks import check_count
from ..data.rows import Rows
from ..data.streaming import StreamedRows
from ..distributions import Binary, Prediction
from ..distributions.categorical import ClassPrediction
from ..distributions.selected import select
from ..knots.history import KnotHistory
from ..metrics.regression import aligned
from ..models.base import Model
from ..training import History
from ._drawing import FAINT, axes, legend, literal, to_array

_LEVELS = np.linspace(0, 1, 51)
_ROWS_PER_BIN = 20


def history(model: Any, *, label: str | None = None, color: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the loss at each iteration of the last ``fit``, with one stage after another, and say why it stopped.

    Args:
        model: A fitted model, or its ``history``.
        label, color, ax: As for :func:`fit`.
    """
    record = model.history if isinstance(model, Model) else model
    if not isinstance(record, History):
        raise TypeError(f"model must be one of gpyx's models or its history, got {type(model).__name__}.")
    if not record.losses:
        raise ValueError("There are no losses to show. Call the model's fit first.")
    ax = axes(ax, xlabel="step of the search" if isinstance(record, KnotHistory) else "iteration", ylabel="loss")
    name = f"{label} ({record.stop_reason})" if label else f"stopped: {record.stop_reason}"
    ax.plot(record.losses, marker="o", markevery=[len(record.losses) - 1], markersize=4, label=name, color=color)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    legend(ax)
    return ax


def _coverages(prediction: Prediction, y: torch.Tensor) -> np.ndarray:
    """The share of y in the equal-tailed interval of each level.

    A count stands for the whole step of the CDF at it, and counts by the share of that step that is inside. Whole
    intervals would cover more than their level.
    """
    upper = to_array(prediction.cdf(y)).ravel()
    if prediction.discrete:
        step = np.maximum(to_array(prediction.log_prob(y).exp()).ravel(), 1e-12)
        lower = np.clip(upper - step, 0, 1 - step)
        ends = [[np.clip((p - lower) / step, 0, 1).mean() for p in (0.5 - q / 2, 0.5 + q / 2)] for q in _LEVELS]
        return np.diff(ends)[:, 0]
    return np.searchsorted(np.sort(np.abs(2 * upper - 1)), _LEVELS, side="right") / len(upper)


def _reliability(probability: np.ndarray, y: np.ndarray, num_bins: int | None) -> tuple[np.ndarray, ...]:
    """For bins of about equal size: the mean probability, the share of the second class, and its Wilson interval."""
    num_bins = num_bins or min(max(len(y) // _ROWS_PER_BIN, 2), 10)
    bins = np.searchsorted(np.quantile(probability, np.linspace(0, 1, num_bins + 1)[1:-1]), probability)
    _, bins, counts = np.unique(bins, return_inverse=True, return_counts=True)
    predicted, observed = (np.bincount(bins, values) / counts for values in (probability, y))
    share = 1.96**2 / counts
    centre = (observed + share / 2) / (1 + share)
    half = np.sqrt(share * observed * (1 - observed) + share**2 / 4) / (1 + share)
    return predicted, observed, np.maximum([observed - centre + half, centre + half - observed], 0)


def _one_class(prediction: ClassPrediction, codes: torch.Tensor) -> tuple[str, torch.Tensor, torch.Tensor]:
    """The class whose calibration is shown: its name, its probability at each row, and whether the row has it."""
    if isinstance(prediction, Binary):
        return literal(prediction.classes[1]), prediction.mean, codes
    probability, likeliest = prediction.probabilities.max(-1)
    return "the likeliest class", probability, likeliest == codes


def _left_out(model: Any) -> tuple[Prediction, torch.Tensor]:
    """``loo()`` and its targets, which in a process group are this rank's. Streamed inputs are not read again."""
    prediction, rows = model.loo(), model._rows  # first, since the other ranks wait for it
    if not rows.group.counts:
        raise ValueError("This process holds none of the model's rows, so it has no calibration to show.")
    if isinstance(rows, StreamedRows):
        rows = rows.take(slice(None), lambda part: Rows(part.x[..., :0], part.y))
    y = rows.y.squeeze(-1)
    if (gaps := y.isnan()).any():  # of several tasks, whose long form predicts one for each row
        seen = (~gaps).flatten().nonzero().squeeze(-1)
        return select(prediction, seen) if prediction.shape == y.shape else prediction, y.flatten()[seen]
    return prediction, prediction._to_numbers(y) if isinstance(prediction, ClassPrediction) else y


@torch.no_grad()
def calibration(
    prediction: Any,
    y: Any = None,
    *,
    num_bins: int | None = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a prediction's stated probabilities against how often they came true.

    All rows, columns and batch members are pooled. For values and counts, the curve is the coverage of the central
    interval at each level, and below the diagonal the intervals are too narrow. A calibrated model's curve lies in the
    shaded band 95 times in 100 at any one level. For two classes, the curve is the observed share of the second class
    among rows of similar predicted probability, with 95% intervals. For more, it is that of each row's likeliest class.

    Args:
        prediction: What ``predict`` or ``loo`` returned. A model stands for its ``loo()`` and its training targets.
        y: The targets at the predicted rows.
        num_bins: For classes, the number of groups of rows. The default is one for 20 rows, up to 10.
        label, color, ax: As for :func:`fit`.
    """
    if num_bins is not None:
        check_count("num_bins", num_bins)
    if isinstance(prediction, Model) and y is None:
        prediction, y = _left_out(prediction)
    if not isinstance(prediction, Prediction) or y is None:
        raise TypeError(
            "calibration takes a prediction and its targets, as in calibration(model.predict(x), y), or a model alone. "
            f"Got {type(prediction).__name__} and {type(y).__name__}."
        )
    y = aligned(y, prediction)
    chance = f"95% range for {y.numel():,} rows"
    if isinstance(prediction, ClassPrediction):
        name, probability, is_true = _one_class(prediction, prediction._to_codes(y))
        predicted, observed, errors = _reliability(to_array(probability).ravel(), to_array(is_true).ravel(), num_bins)
        ax = axes(ax, xlabel=f"predicted probability of {name}", ylabel=f"observed share of {name}")
        (line,) = ax.plot(predicted, observed, marker="o", markersize=4, label=label, color=color)
        ax.errorbar(predicted, observed, errors, fmt="none", color=line.get_color(), alpha=0.5)
    else:
        coverages, count = _coverages(prediction, y), y.numel()
        ax = axes(ax, xlabel="level of the interval", ylabel="share of targets inside")
        ax.plot(_LEVELS, coverages, label=label, color=color)
        if chance not in ax.get_legend_handles_labels()[1]:
            lower, upper = (end / count for end in binom.interval(0.95, count, _LEVELS))
            ax.fill_between(_LEVELS, lower, upper, color=FAINT, alpha=0.25, linewidth=0, label=chance)
    ax.plot([0, 1], [0, 1], color=FAINT, linestyle="--", linewidth=1, zorder=1, label="calibrated")
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    legend(ax, last=["calibrated", chance], loc="upper left")
    return ax
