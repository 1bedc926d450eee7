"""The matplotlib elements that all plots share, so that they look alike: axes, bands, dots, rugs and legends."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from .._checks import check_positive

INK = "0.25"
FAINT = "0.6"


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().cpu().numpy()


def literal(name: Any) -> str:
    """A name from the data as text that matplotlib will not read as a formula."""
    return str(name).replace("$", r"\$")


def check_level(level: Any) -> float:
    if not check_positive("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level}.")
    return float(level)


def interval_name(level: float) -> str:
    return f"{100 * level:g}% interval"


def new_figure(**options: Any) -> Figure:
    from matplotlib import pyplot  # a program that brings its own axes may have no use for pyplot, or no display

    return pyplot.figure(layout="constrained", **options)


def axes(ax: Any, **labels: str) -> Axes:
    """``ax``, or else the axes of a new figure, with these ``labels``. Call it last, so errors leave no figure."""
    if ax is None:
        ax = new_figure().add_subplot()
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}.")
    ax.set(**labels)
    return ax


def curve_with_band(ax: Axes, x: np.ndarray, values: Sequence[np.ndarray], band: str | None, **style: Any) -> Line2D:
    """Draw the centre, and in its colour the band between the lower and the upper of ``values``."""
    centre, lower, upper = values
    (line,) = ax.plot(x, centre, zorder=3, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.22, linewidth=0, label=band)
    return line


def points_with_bars(
    ax: Axes, names: Sequence[str], values: Sequence[np.ndarray], band: str | None, **style: Any
) -> None:
    """Draw the centre at each of the ``names``, and in its colour a bar from the lower to the upper of ``values``."""
    (centre, lower, upper), places = values, np.arange(len(names))
    (points,) = ax.plot(places, centre, "o", zorder=3, **style)
    ax.vlines(places, lower, upper, color=points.get_color(), alpha=0.4, linewidth=3, label=band or "")
    ax.set_xticks(places, names, rotation=90 if sum(map(len, names)) > 40 else 0)
    ax.set_xlim(-0.5, len(names) - 0.5)


def dots(count: int) -> dict[str, Any]:
    """The style of so many rows: smaller and fainter the more they are."""
    crowding = max(count, 50) / 50
    return {"s": 18 / crowding**0.4, "alpha": max(0.85 / crowding**0.25, 0.3), "linewidths": 0}


def rug(ax: Axes, values: np.ndarray, label: str | None = None) -> None:
    """Mark ``values`` along the bottom edge."""
    if len(values):
        style = {"marker": "|", "linestyle": "", "color": INK, "alpha": dots(len(values))["alpha"], "label": label}
        ax.plot(values, np.full(len(values), 0.02), transform=ax.get_xaxis_transform(), scaley=False, **style)


def legend(ax: Axes, last: Sequence[str] = (), **options: Any) -> None:
    """A legend with each label once, however many plots share the axes. The labels in ``last`` end it."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(sorted(zip(labels, handles, strict=True), key=lambda entry: entry[0] in last))
    if entries:  # naming the default spares a warning when the search for a free corner is slow
        ax.legend(list(entries.values()), list(entries), **{"fontsize": "small", "loc": "best", **options})
