"""Plots of learned maps: the warp of the inputs, and the transform of the targets."""

from itertools import product
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.stats import norm

from .._checks import check_count
from ..models import SSWIM
from ..observation.transformed import on_each_column
from ..transforms import Transform
from ._drawing import FAINT, axes, check_level, curve_with_band, interval_name, legend, rug, to_array
from ._encoded import view_of
from ._view import View, read_bounds, spaced, widened

_GRID_LINES = 15
_ROWS_FOR_UNITS = 2000
_MOST_NODES = 32


def transformed(view: View, y: np.ndarray, g: Transform | None = None) -> np.ndarray:
    """``g``, or else the model's transform, at these values of the view's output."""
    table = torch.from_numpy(y).to(view.model.device)[:, None].expand(*view.rows.batch_shape, -1, view.num_outputs)
    each_column = on_each_column(view.model.transform if g is None else g, table)
    return view.pick(each_column(table.squeeze(-1))) if len(y) else y


def _node_curves(view: View, line: np.ndarray) -> list[np.ndarray]:
    """Any other transforms that the model averages over, each with its own one's mean and spread over the targets."""
    y, curves = view.data(view.sample(_ROWS_FOR_UNITS))[1], []
    own = transformed(view, y)
    for g in view.model._get_node_transforms(view.member, _MOST_NODES):
        curve, at_rows = (transformed(view, values, g) for values in (line, y))
        curves.append(own.mean() + own.std() * (curve - at_rows.mean()) / at_rows.std())
    return curves


@torch.no_grad()
def transform(
    model: Any,
    *,
    bounds: Any = None,
    num_points: int = 400,
    max_rows: int = 2000,
    member: Any = None,
    output: Any = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the learned map g of the targets, which are marked along the bottom. A straight line changes nothing.

    For ``BTG`` the curve is the posterior mode, and faint ones are its heaviest nodes, shifted and scaled to match.

    Args:
        model: Any model with a transform.
        bounds: The lower and the upper end of y. The default is the range of the training targets.
        num_points, max_rows, member, output, label, color, ax: As for :func:`fit`.
    """
    view = view_of(model, member, output)
    if model.transform is None:
        raise ValueError("This model has no transform. Build it with one, such as transform=gpyx.transforms.BoxCox().")
    if bounds is None:
        view.require_rows("Give the plot's bounds=.")
    targets = view.rows.y[view.member][:, view.output]
    ends = widened(to_array(torch.stack(targets.aminmax())), 0) if bounds is None else read_bounds(bounds, 1)[:, 0]
    y = view.data(view.sample(max_rows))[1]
    inside = y[(ends[0] <= y) & (y <= ends[1])]
    # The targets themselves join an even grid, since a transform bends most where they crowd.
    line = np.union1d(spaced(ends, num_points), inside)
    values, nodes = transformed(view, line), _node_curves(view, line)

    ax = axes(ax, xlabel=view.y_label, ylabel=view.latent_label)
    (curve,) = ax.plot(line, values, zorder=3, label=label or type(model.transform).__name__, color=color)
    if len(nodes):
        segments = [np.column_stack([line, node]) for node in nodes]
        name = None if label else f"{len(nodes)} of its nodes"
        ax.add_collection(LineCollection(segments, colors=curve.get_color(), alpha=0.2, linewidths=0.7, label=name))
        ax.autoscale_view()
    rug(ax, inside, view.data_label(len(y)))
    legend(ax)
    return ax


@torch.no_grad()
def warp(
    model: Any,
    *,
    columns: Any = None,
    layer: int | None = None,
    at: Any = None,
    bounds: Any = None,
    level: float = 0.95,
    num_points: int = 200,
    member: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot where the layers of an ``SSWIM`` send its inputs. The function can change fast where they are stretched.

    One input gives each layer's output against it, with a band. Two give an even grid, and its image under the warp.

    Under ``projection_dims`` the curves are those of each coordinate of the embedding, and the image is in its first
    two. If it has only one, two inputs give its contours.

    Args:
        model: An ``SSWIM`` with at least one layer.
        columns: One input or two. The default is the first two that there are.
        layer: The position of the one layer whose output to show. The default is all for one input, else the last.
        bounds: The lower and the upper ends of the inputs. The default is their range.
        at, level, num_points, member, ax: As for :func:`fit`.
    """
    view, level = view_of(model, member, 0), check_level(level)
    if not isinstance(model, SSWIM):
        raise TypeError(f"warp needs an SSWIM, got {type(model).__name__}. For a map of y use gpyx.plots.transform.")
    if model.depth == 0:
        raise ValueError("This SSWIM has depth 0, and so no warp. Build it with depth=1 or more.")
    layers = list(range(model.depth))
    if layer is not None:
        if check_count("layer", layer, minimum=-model.depth) >= model.depth:
            raise ValueError(f"layer must be a position from 0 to {model.depth - 1}, got {layer}.")
        layers = [layers[layer]]
    places = view.columns(columns, 2, [1, 2])
    box, names = view.box(places, bounds), [view.x_label(place) for place in places]
    fine, rank = spaced(box, num_points).T, model.kernel.base_kernel.projection_dims
    if len(places) == 1:
        outputs = model.warp(view.inputs(view.slice(places, [fine[0]], at)))
        ax = axes(
            ax, xlabel=names[0] + view.slice_note(places, at), ylabel="embedding" if rank else f"warped {names[0]}"
        )
        for index, column in product(layers, range(rank) if rank else places):
            mean, variance = (to_array(part[view.member])[:, column] for part in outputs[index])
            half = norm.ppf(0.5 + level / 2) * np.sqrt(variance)
            band = interval_name(level) if index == layers[-1] else None
            label = f"w{column} after layer {index}" if rank else f"after layer {index}"
            curve_with_band(ax, fine[0], [mean, mean - half, mean + half], band, label=label)
        if not rank:
            ax.plot(box[:, 0], box[:, 0], color=FAINT, linestyle="--", linewidth=1, label="no warp")
    elif rank == 1:
        grid = np.meshgrid(*fine)
        height = to_array(model.warp(view.inputs(view.slice(places, grid, at)))[layers[-1]].mean[view.member])
        title = f"w0 after layer {layers[-1]}"
        ax = axes(ax, xlabel=names[0] + view.slice_note(places, at), ylabel=names[1], title=title)
        ax.clabel(ax.contour(*grid, height.reshape(grid[0].shape), _GRID_LINES, linewidths=1), fontsize="x-small")
    else:
        coarse = spaced(box, _GRID_LINES).T
        along, across = np.meshgrid(fine[0], coarse[1]), np.meshgrid(coarse[0], fine[1], indexing="ij")
        lines = np.concatenate([np.stack(along, -1), np.stack(across, -1)])
        moved = model.warp(view.inputs(view.slice(places, [lines[..., 0], lines[..., 1]], at)))[layers[-1]].mean
        image = to_array(moved[view.member])[:, [0, 1] if rank else places].reshape(lines.shape)
        names = ["w0", "w1"] if rank else [f"warped {name}" for name in names]
        ax = axes(ax, xlabel=names[0] + view.slice_note(places, at), ylabel=names[1])
        if not rank:
            ax.add_collection(LineCollection(list(lines), colors="0.8", linewidths=0.6, label="no warp"))
        ax.add_collection(LineCollection(list(image), colors="C0", linewidths=1, label=f"after layer {layers[-1]}"))
        ax.autoscale_view()
    legend(ax)
    return ax
