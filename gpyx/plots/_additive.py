"""Plots of what an additive model says about its inputs: their main effects, and their importance."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.stats import norm

from .._arrays import as_float64
from .._checks import check_count, check_flag
from ..models import TAG
from ._drawing import FAINT, axes, check_level, curve_with_band, interval_name, legend, new_figure, rug
from ._encoded import view_of
from ._view import View

_PANELS_ACROSS = 4


def _additive_view(name: str, model: Any, member: Any, output: Any) -> View:
    if not isinstance(model, TAG):
        raise TypeError(
            f"{name} needs a TAG or TAAG, got {type(model).__name__}. For a slice through any model along one input "
            "use gpyx.plots.fit(model, column=...)."
        )
    return view_of(model, member, output)


def _scale(view: View, latent: bool) -> tuple[str, dict[str, bool]]:
    """The name of what the effects are on, and any keyword for it. A subclass's methods need not know that."""
    return (view.latent_label, {}) if check_flag("latent", latent) else (view.y_label, {"latent": False})


def _panels(ax: Any, count: int) -> list[Axes]:
    """Axes for each of so many inputs. Those of a new figure share their vertical scale."""
    if ax is not None:
        given = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(given) != count:
            raise ValueError(f"ax must be one Axes, or one for each of the {count} inputs. Got {len(given)}.")
        return [axes(each) for each in given]
    down = math.ceil(count / _PANELS_ACROSS)
    across = math.ceil(count / down)
    figure = new_figure(figsize=(0.8 + 2.3 * across, 0.3 + 2.3 * down))
    panels = list(figure.subplots(down, across, sharey=True, squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    for panel in panels[:count]:
        panel.locator_params("x", nbins=3)  # more labels in raw units would run into each other
    return panels[:count]


@torch.no_grad()
def main_effects(
    model: Any,
    *,
    columns: Any = None,
    bounds: Any = None,
    latent: bool = True,
    level: float = 0.95,
    num_points: int = 101,
    max_rows: int = 2000,
    member: Any = None,
    output: Any = None,
    ax: Any = None,
) -> Any:
    """Plot each input's main effect with its uncertainty band, centred, on the scale of g(y) or of y itself.

    Args:
        model: A ``TAG`` or ``TAAG``.
        columns: The inputs to show. The default is all.
        bounds: Two rows like those of x, the lower and the upper, as for the model's ``main_effects``.
        latent: Whether to show the effects on the transformed target g(y), or else those on y.
        ax: A sequence with axes for each input, or one ``Axes`` for all, on which several inputs run from their lower
            to their upper bound. The default is a new figure with a panel for each input.
        level, num_points, max_rows, member, output: As for :func:`fit`.

    Returns:
        The one ``Axes`` that was given, or else an array with the axes of each input.
    """
    view, level = _additive_view("main_effects", model, member, output), check_level(level)
    places, x = view.columns(columns, view.num_dims), view.data(view.sample(max_rows))[0]
    scale, options = _scale(view, latent)
    effects = list(model.main_effects(num_points=num_points, bounds=bounds, **options).values())
    panels = [ax] * len(places) if isinstance(ax, Axes) else _panels(ax, len(places))
    overlaid = isinstance(ax, Axes) and len(places) > 1
    for place, panel in zip(places, panels, strict=True):
        line, name = effects[place].x[view.member].cpu().numpy(), view.x_label(place)
        mean, half = view.pick(effects[place].mean), norm.ppf(0.5 + level / 2) * view.pick(effects[place].stddev)
        values, spec = [mean, mean - half, mean + half], panel.get_subplotspec()
        if overlaid:
            name = f"{name}: {line[0]:.4g} to {line[-1]:.4g}"
            curve_with_band(panel, np.linspace(0, 1, len(line)), values, None, label=name)
        else:
            curve_with_band(panel, view.on_axis(place, line), values, interval_name(level))
            rug(panel, view.on_axis(place, x[(line[0] <= x[:, place]) & (x[:, place] <= line[-1]), place]))
            view.scale_axes(panel, [place])
        panel.set_xlabel("share of the input's range" if overlaid else view.axis_label(place))
        if panel is panels[0] or spec is None or spec.is_first_col():
            panel.set_ylabel(f"effect on {scale}")
    for panel in dict.fromkeys(panels):
        panel.axhline(0, color=FAINT, linewidth=0.5, zorder=0)
    legend(panels[0])
    return ax if isinstance(ax, Axes) else np.array(panels, dtype=object)


def _shares(view: View, values: Any) -> np.ndarray:
    """One number for each input, from the tensor, series, frame or dictionary that the model gives."""
    return view.pick(torch.stack(list(values.values())) if isinstance(values, dict) else as_float64(values, "values"))


@torch.no_grad()
def importance(
    model: Any,
    *,
    sobol: bool = False,
    bounds: Any = None,
    latent: bool = True,
    max_inputs: int = 20,
    member: Any = None,
    output: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a bar for each input's share of the variance of g(y) or of y itself, with the largest on top.

    Args:
        model: A ``TAG`` or ``TAAG``.
        sobol: Whether to show the first-order and total Sobol indices, in place of the model's ``importance()``.
        bounds: Two rows like those of x, the lower and the upper, as for the model's ``importance``.
        latent: Whether the variance is that of the transformed target g(y), or else that of y.
        max_inputs: The most inputs to show.
        member, output, ax: As for :func:`fit`.
    """
    view, count = _additive_view("importance", model, member, output), check_count("max_inputs", max_inputs)
    scale, options = _scale(view, latent)
    if check_flag("sobol", sobol):
        indices = model.sobol_indices(bounds=bounds, **options)
    else:
        indices = [model.importance(bounds=bounds, **options)]
    shares = [_shares(view, each) for each in indices]
    order = np.argsort(-shares[-1], kind="stable")[:count]
    whole = f"the variance of {scale}" if sobol else f"the main effects' variance in {scale}"
    left_out = f"\n(the first {count} of {view.num_dims} inputs)" if count < view.num_dims else ""

    ax = axes(ax, xlabel=f"share of {whole}{left_out}")
    rows, height = np.arange(len(order)), 0.8 / len(shares)
    for k, (values, name) in enumerate(zip(shares, ["first order", "total"] if sobol else [None], strict=True)):
        bars = ax.barh(rows + (k + 0.5) * height - 0.4, values[order], height, label=name)
        ax.bar_label(bars, fmt="%.3f", padding=2, fontsize="x-small")
    ax.set_yticks(rows, [view.x_label(place) for place in order])
    ax.set(xlim=(0, 1.15 * shares[-1].max() or 1), ylim=(len(order) - 0.4, -0.6))
    legend(ax, loc="lower right")
    return ax
