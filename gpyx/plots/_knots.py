"""Plots of a model's inducing points, or knots, and of the search that chose them."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._checks import check_flag
from ..inducing import Multiscale, Points, TimeFrequency
from ..knots.history import KnotHistory
from ..models import InducingGP
from ._drawing import FAINT, INK, axes, dots, legend, rug, to_array
from ._encoded import view_of
from ._view import View

_MOST_NUMBERS = 40


def _locations(view: View) -> np.ndarray:
    model = view.model
    if not isinstance(model, InducingGP):
        raise TypeError(f"knots needs an InducingGP, got {type(model).__name__}.")
    features = model.features
    if not isinstance(features, Points | Multiscale | TimeFrequency):
        raise TypeError(
            f"knots needs features that each have a place, which {type(features).__name__} features do not. For "
            "frequencies use gpyx.plots.spectrum."
        )
    return to_array((features.z if isinstance(features, Points) else features.centers)[view.member])


def _out_of_view(ax: Axes, points: np.ndarray) -> str:
    """Words for the points beyond limits that were set, as optimised knots often are."""
    beyond = np.zeros(len(points), dtype=bool)
    limits = [(ax.get_xbound(), ax.get_autoscalex_on()), (ax.get_ybound(), ax.get_autoscaley_on())]
    for values, ((lower, upper), follows) in zip(points.T, limits, strict=False):
        if not follows:
            beyond |= (values < lower) | (values > upper)
    return f" ({beyond.sum()} out of view)" if beyond.any() else ""


@torch.no_grad()
def knots(
    model: Any,
    *,
    columns: Any = None,
    numbered: bool | None = None,
    max_rows: int = 2000,
    member: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the inducing points, or knots, among the training inputs, alone or over :func:`fit` or :func:`surface`.

    After a search it tells the starting knots from the added ones, and marks the proposals that were dropped.

    Args:
        model: An ``InducingGP`` on points, or on multiscale or time-frequency features, whose centres it shows.
        columns: One input or two. The default is the first two that there are.
        numbered: Whether to number the added knots in their order. By default up to 40 are.
        max_rows: The most training rows to show. Axes that already hold a plot get none.
        member, ax: As for :func:`fit`.
    """
    view = view_of(model, member, 0)
    places, locations = view.columns(columns, 2, [1, 2]), _locations(view)
    rounds = model.history.rounds if isinstance(model.history, KnotHistory) else []
    added = sum(entry.kept for entry in rounds)
    numbered = added <= _MOST_NUMBERS if numbered is None else check_flag("numbered", numbered)
    dropped = np.reshape([to_array(entry.knot) for entry in rounds if not entry.kept], (-1, view.num_dims))
    first, later = np.split(view.on_axes(places, locations[:, places]), [len(locations) - added])
    x = view.on_axes(places, view.data(view.sample(max_rows))[0][:, places])

    ax = axes(ax)
    is_empty, on_line = not ax.has_data(), len(places) == 1
    if is_empty:
        ax.set(xlabel=view.axis_label(places[0]), ylabel="order of adding" if on_line else view.axis_label(places[1]))
        if on_line:
            rug(ax, x[:, 0], view.data_label(len(x)))
        elif len(x):
            ax.scatter(x[:, 0], x[:, 1], color=FAINT, label=view.data_label(len(x)), **dots(len(x)))
    groups: list[tuple[np.ndarray, str, dict[str, Any]]] = [
        (first, "starting knots" if rounds else "knots", {"marker": "s", "markerfacecolor": "white"}),
        (later, "added knots", {"marker": "o", "markerfacecolor": "tab:orange"}),
        (view.on_axes(places, dropped[:, places]), "dropped proposals", {"marker": "x"}),
    ]
    # On a line of their own the knots rise in their order. Under another plot they keep to its lower edge.
    frame = ax.get_xaxis_transform() if on_line and not is_empty else ax.transData
    before = np.cumsum([entry.kept for entry in rounds])[[not entry.kept for entry in rounds]]
    orders = [np.zeros(len(first)), np.arange(1, added + 1), before + 1]
    for (points, name, style), order in zip(groups, orders, strict=True):
        heights = points[:, 1] if not on_line else order if is_empty else np.full(len(points), 0.04)
        if len(points):
            label = name + _out_of_view(ax, points)
            ax.plot(points[:, 0], heights, linestyle="", color=INK, transform=frame, zorder=4, label=label, **style)
        if points is later and numbered and not (on_line and is_empty):
            for number, place in enumerate(zip(points[:, 0], heights, strict=True), 1):
                text: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": "x-small"}
                ax.annotate(str(number), place, (0, 5), xycoords=frame, **text)
    if on_line and is_empty:
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        ax.yaxis.set_visible(bool(rounds))
        ax.set_ylim(-0.1 * (added + 2), 1.05 * (added + 1))
    if is_empty:  # knots lie everywhere, so the legend needs room of its own
        bottom, top = ax.get_ylim()
        ax.set_ylim(bottom, top + 0.2 * (top - bottom))
        legend(ax, loc="upper center", ncols=2)
        view.scale_axes(ax, places)
    else:
        legend(ax, bbox_to_anchor=(0, 0.1, 1, 0.9) if on_line else None)  # above the knots on the lower edge
    return ax


def knot_path(model: Any, *, label: str | None = None, color: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the log evidence after each knot that a search added, against the number of knots.

    It is that of the best model so far, so it is level while a second attempt of the search catches up with the first.

    Args:
        model: An ``InducingGP`` whose last fit was a search, by ``num_inducing="auto"`` or ``select_knots``.
        label, color, ax: As for :func:`fit`.
    """
    record = getattr(model, "history", None)
    if not isinstance(model, InducingGP):
        raise TypeError(f"knot_path needs an InducingGP, got {type(model).__name__}.")
    if not isinstance(record, KnotHistory) or not record.losses:
        raise ValueError('The last fit was no search for knots. Fit with num_inducing="auto", or call select_knots.')
    evidences = [entry.log_evidence for entry in record.rounds if entry.kept]
    counts = np.arange(model.num_inducing - len(evidences), model.num_inducing) + 1
    ax = axes(ax, xlabel="number of knots", ylabel="log evidence")
    (line,) = ax.plot(counts, evidences, marker="o", markersize=4, label=label or "after each knot", color=color)
    name = None if label else f"final fit ({record.stop_reason})"
    ax.plot([model.num_inducing], [-record.losses[-1]], "*", markersize=12, color=line.get_color(), label=name)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    legend(ax)
    return ax
