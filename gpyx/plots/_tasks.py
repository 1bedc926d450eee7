"""The plot of how the tasks of a :class:`gpyx.MultitaskGP` relate."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..models import MultitaskGP
from ._drawing import INK, axes, literal, to_array

_MOST_NUMBERED = 12


def task_correlation(model: Any, *, term: int | None = None, cmap: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the learned correlation of each pair of tasks as a coloured cell, with its value if the tasks are few.

    Args:
        model: A :class:`gpyx.MultitaskGP`.
        term: The position of a shared term, for the correlation on its scale alone. The default is the whole kernel.
        cmap: A matplotlib colour map for the values from −1 to 1, or its name.
        ax: As for :func:`fit`.
    """
    if not isinstance(model, MultitaskGP):
        raise TypeError(f"task_correlation needs a gpyx.MultitaskGP, got {type(model).__name__}.")
    values, names = to_array(model.task_correlation(term)), [literal(name) for name in model.tasks]
    ax = axes(ax, xlabel="task", ylabel="task")
    cells = ax.imshow(values, cmap=cmap or "RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(cells, ax=ax, label="correlation" if term is None else f"correlation in term {term}")
    ax.set_xticks(range(len(names)), names, rotation=90 if sum(map(len, names)) > 40 else 0)
    ax.set_yticks(range(len(names)), names)
    for (row, column), value in np.ndenumerate(values) if len(names) <= _MOST_NUMBERED else ():
        style: dict[str, Any] = {"color": "white" if abs(value) > 0.6 else INK, "fontsize": "small"}
        ax.text(column, row, f"{value:z.2f}", ha="center", va="center", **style)
    return ax
