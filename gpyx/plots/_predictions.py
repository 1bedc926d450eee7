"""Plots of a model's predictions: as a curve along one input, and as a surface over two."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .._checks import check_choice, check_flag, check_positive
from ..distributions import Binary, Prediction
from ..exceptions import NumericalError
from ..likelihoods.adapter import as_pointwise
from ._drawing import (
    INK,
    axes,
    check_level,
    curve_with_band,
    dots,
    interval_name,
    legend,
    literal,
    points_with_bars,
    rug,
)
from ._encoded import view_of
from ._maps import transformed
from ._view import View, spaced, widened

_MARGIN = 0.05
_REACH = 3.0
"""How many times the height of the rest a band may add on either side, before the axes cut it off."""


def _per_row(view: View, latent: bool, **given: Any) -> dict[str, float]:
    """One noise or exposure for the whole plot: as given, or the median if the rows each have their own."""
    values = {}
    for name, value in given.items():
        known = view.rows.per_row.get(name)
        if value is not None:
            if name not in view.rows.per_row and (name == "exposure" or view.model._get_observation() is None):
                raise ValueError(f"{name}= does not apply to this model. Leave it out.")
            values[name] = 0.0 if name == "noise" and value == 0 else check_positive(name, value)
        elif known is not None and known.shape[-2] > 1:
            values[name] = view.median(known).item()
    return {} if latent else values


def _centre(prediction: Prediction) -> tuple[str, Tensor]:
    """The median, which always exists, unless whole numbers would make a staircase of it."""
    if prediction.discrete:
        try:
            return "mean", prediction.mean
        except NumericalError:
            pass
    return "median", prediction.median


def _y_label(view: View, prediction: Prediction, latent: bool, per_row: dict[str, float]) -> str:
    if latent:
        return view.latent_label
    if isinstance(prediction, Binary):
        return f"P({view.y_label} = {literal(prediction.classes[1])})"
    return view.y_label + (f" at an exposure of {per_row['exposure']:.3g}" if "exposure" in per_row else "")


def _targets(view: View, rows: Tensor, latent: bool, per_row: dict[str, float]) -> np.ndarray | None:
    """These rows' targets on the scale of the plot, if they have a place on it."""
    y = view.data(rows)[1]
    if latent:
        if not view.model._has_additive_noise():
            return None
        return y if view.model.transform is None else transformed(view, y)
    if "exposure" in per_row:
        return y * per_row["exposure"] / view.take(view.rows.per_row["exposure"], rows)[:, 0]
    return y


def _probability_interval(view: View, grid: np.ndarray, level: float) -> tuple[Tensor, Tensor]:
    """The interval of the probability itself: that of the latent function, through the link."""
    likelihood = as_pointwise(view.parts[0].likelihood)
    lower, upper = (
        likelihood.conditional(end).mean for end in view.model.predict(view.inputs(grid), True).interval(level)
    )
    return lower, upper


def _cut_off(ax: Axes, values: list[np.ndarray], y: np.ndarray | None) -> None:
    """Keep a heavy tail from flattening the rest of the picture."""
    if y is None or not len(y) or not np.ptp(y) > 0:
        return
    rest = np.concatenate([values[0][np.isfinite(values[0])], y])
    low, high = widened(np.array([rest.min(), rest.max()]), _REACH)
    if values[1].min() < low or values[2].max() > high:
        ax.set_ylim(*widened(np.array([max(values[1].min(), low), min(values[2].max(), high)]), 0.02))


@torch.no_grad()
def fit(
    model: Any,
    *,
    column: Any = None,
    at: Any = None,
    bounds: Any = None,
    level: float = 0.95,
    latent: bool = False,
    noise: float | None = None,
    exposure: float | None = None,
    num_points: int = 400,
    max_rows: int = 2000,
    member: Any = None,
    output: Any = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the prediction along one input, with its uncertainty band and the training rows.

    The curve is the median, or for counts the mean. For two classes it is the probability of the second, and the band
    is the credible interval of that probability. If the model has further inputs the plot is a slice, which the rows do
    not lie on, so they are only marked along the bottom. A categorical column gets a point and a bar for each level.
    The probability of a :class:`gpyx.LeastSquaresClassifier` has no band.

    Args:
        model: Any gpyx model.
        column: The name or position of the input on the horizontal axis. The default is the first.
        at: The raw values at which to hold the other inputs, by name or position. The default is their medians.
        bounds: The two ends of the axis in raw units. The default is a little beyond the training inputs.
        level: The probability within the band.
        latent: Whether to show the latent function, on its own scale, in place of y.
        noise, exposure: One value for the whole band. If the training rows each have their own, the default is the
            median. Counts are scaled to that exposure.
        num_points: The number of points on the curve.
        max_rows: The most training rows to show, as a fixed random sample. 0 shows none.
        member: For a batch of models, the index of the one to show.
        output: For several columns of y, the name or position of the one to show. For more than two classes, the
            label of the one to show against the rest.
        label, color: The curve's legend entry and colour, to tell several models apart on the same axes.
        ax: The matplotlib axes to draw on, which are returned. The default is those of a new figure.
    """
    view, level, latent = view_of(model, member, output), check_level(level), check_flag("latent", latent)
    columns, rows = view.columns(column, 1, [1]), view.sample(max_rows)
    if (levels := view.levels(columns[0], at)) is None:
        line = spaced(view.box(columns, bounds, _MARGIN)[:, 0], num_points)
        x_label, grid = view.axis_label(columns[0]), view.slice(columns, [line], at)
    elif bounds is not None:
        raise ValueError(f"bounds does not apply to the levels of {levels[0]}. Leave it out.")
    else:
        x_label, ticks, grid = levels
    per_row = _per_row(view, latent, noise=noise, exposure=exposure)
    prediction = view.predict(grid, latent, per_row)
    name, centre = _centre(prediction)
    is_binary = isinstance(prediction, Binary)
    has_band = not (is_binary and view.classes)  # a link that is fitted to the regression gives no interval
    ends = (centre, centre)
    if has_band:
        ends = _probability_interval(view, grid, level) if is_binary else prediction.interval(level)
    values = [view.pick(part) for part in (centre, *ends)]
    x, y = view.on_axis(columns[0], view.data(rows)[0][:, columns[0]]), _targets(view, rows, latent, per_row)

    ax = axes(ax, xlabel=x_label + view.slice_note(columns, at), ylabel=_y_label(view, prediction, latent, per_row))
    band: str | None = interval_name(level) + (f", noise variance {per_row['noise']:.3g}" if "noise" in per_row else "")
    band = band if has_band and not label else None
    name = label or ("probability" if is_binary else name)
    if levels is not None:
        points_with_bars(ax, ticks, _drawable(values), band, label=name, color=color)
        _cut_off(ax, values, y)
        legend(ax)
        return ax
    line = view.on_axis(columns[0], line)
    shown = (line[0] <= x) & (x <= line[-1])
    curve_with_band(ax, line, _drawable(values), band, label=name, color=color)
    if y is None or view.num_dims > 1:
        rug(ax, x[shown], view.data_label(len(x)))
    elif shown.any():
        ax.scatter(x[shown], y[shown], color=INK, label=view.data_label(len(x)), zorder=2, **dots(shown.sum()))
    _cut_off(ax, values, y)
    ax.set_xlim(line[0], line[-1])
    view.scale_axes(ax, columns)
    legend(ax)
    return ax


def _drawable(values: list[np.ndarray]) -> list[np.ndarray]:
    """The centre and the ends of a band, where an end at infinity lies far beyond all finite values."""
    finite = np.concatenate([part[np.isfinite(part)] for part in values])
    low, high = widened(np.array([finite.min(), finite.max()]), 100.0)
    return [values[0], *(np.clip(end, low, high) for end in values[1:])]


@torch.no_grad()
def surface(
    model: Any,
    *,
    columns: Any = None,
    at: Any = None,
    bounds: Any = None,
    statistic: str | None = None,
    latent: bool = False,
    noise: float | None = None,
    exposure: float | None = None,
    num_points: int = 60,
    max_rows: int = 2000,
    member: Any = None,
    output: Any = None,
    cmap: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the prediction over two inputs as filled contours, and for two classes the decision boundary.

    The training rows are coloured by their targets on the same scale. A slice through further inputs shows no rows.

    Args:
        model: Any model with two inputs or more.
        columns: The inputs on the horizontal and the vertical axis. The default is the first two.
        bounds: Two rows, the lower and the upper ends of those inputs.
        statistic: ``"median"``, ``"mean"`` or ``"stddev"``. The default is the median, or the mean for counts and
            classes.
        num_points: The number of points along each axis.
        cmap: A matplotlib colour map, or its name.
        at, latent, noise, exposure, max_rows, member, output, ax: As for :func:`fit`.
    """
    view, latent = view_of(model, member, output), check_flag("latent", latent)
    if view.num_dims < 2:
        raise ValueError("surface needs a model with two inputs or more. For one input use gpyx.plots.fit.")
    if statistic is not None:
        check_choice("statistic", statistic, ["median", "mean", "stddev"])
    places, rows = view.columns(columns, 2, [2]), view.sample(max_rows)
    box = view.box(places, bounds, _MARGIN)
    mesh = np.meshgrid(*spaced(box, num_points).T)
    per_row = _per_row(view, latent, noise=noise, exposure=exposure)
    prediction = view.predict(view.slice(places, mesh, at), latent, per_row)
    statistic, values = _centre(prediction) if statistic is None else (statistic, getattr(prediction, statistic))
    heights = np.ma.masked_invalid(view.pick(values).reshape(mesh[0].shape))
    classes = prediction.classes if isinstance(prediction, Binary) else None
    name = _y_label(view, prediction, latent, per_row)
    if classes is not None and statistic == "mean":
        levels, colours = np.linspace(0, 1, 11), colormaps.get_cmap(cmap or "coolwarm")
    else:
        name = f"{statistic} of {name if classes is None else view.y_label}"
        levels = np.asarray(MaxNLocator(14).tick_values(*widened(np.array([heights.min(), heights.max()]), 0)))
        colours = colormaps.get_cmap(cmap or ("magma" if statistic == "stddev" else "viridis"))
    x, y = view.data(rows)[0][:, places], None if statistic == "stddev" else _targets(view, rows, latent, per_row)
    x, box = view.on_axes(places, x), view.on_axes(places, box)
    mesh = tuple(view.on_axis(place, each) for place, each in zip(places, mesh, strict=True))

    ax = axes(ax, xlabel=view.axis_label(places[0]) + view.slice_note(places, at), ylabel=view.axis_label(places[1]))
    scale = Normalize(levels[0], levels[-1])
    filled = ax.contourf(*mesh, heights, levels, cmap=colours, norm=scale, alpha=1.0 if classes is None else 0.5)
    ax.figure.colorbar(filled, ax=ax, label=name)
    if classes is not None:
        probability = view.pick(prediction.mean).reshape(heights.shape)
        if probability.min() < 0.5 < probability.max():
            ax.contour(*mesh, probability, [0.5], colors="black", linewidths=1.5)
    if view.num_dims == 2 and len(x):
        sampled = view.data_label(len(x)) if len(x) < view.num_rows else None
        style = {"s": 1.5 * dots(len(x))["s"], "edgecolors": "white", "linewidths": 0.4}
        if classes is not None:
            for code, (each, marker) in enumerate(zip(classes, "o^", strict=True)):
                own = x[view.data(rows)[1] == code]
                ax.scatter(
                    own[:, 0], own[:, 1], color=colours(float(code)), marker=marker, label=literal(each), **style
                )
            legend(ax, title=sampled, title_fontsize="small")
        else:
            fill: dict[str, Any] = {"color": INK} if y is None else {"c": y, "cmap": colours, "norm": scale}
            ax.scatter(x[:, 0], x[:, 1], label=sampled, **fill, **style)
            legend(ax, loc="upper right")
    ax.set(xlim=box[:, 0], ylim=box[:, 1])
    view.scale_axes(ax, places)
    return ax
