"""The long form of several tasks, in which each row has one value and the label of its task."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Names, as_float64, require_finite


def _read_labels(task: Any) -> np.ndarray:
    labels = task.detach().cpu().numpy() if isinstance(task, Tensor) else np.asarray(task, dtype=object)
    labels = labels[..., 0] if labels.ndim == 2 and labels.shape[-1] == 1 else labels
    if labels.ndim > 1:
        raise ValueError(f"task must be one label, or one for each row, got shape {labels.shape}.")
    return labels.astype(object)


def _plain(label: Any, row: int) -> Hashable:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    if not isinstance(label, str | int):
        raise ValueError(f"task must hold text or whole numbers, but has {label!r} at row {row}.")
    return label


def find_tasks(task: Any) -> Names:
    """The distinct labels in ascending order, with numbers before text."""
    if not (given := _read_labels(task)).ndim:
        raise ValueError(f"task must hold the label of each row, such as a column of a data frame, got {task!r}.")
    labels = {_plain(label, row) for row, label in enumerate(given)}
    return tuple(sorted(labels, key=lambda label: (isinstance(label, str), label)))


def task_codes(task: Any, tasks: Names, num_rows: int) -> Tensor:
    """The place of each row's label among ``tasks``, shape (n, 1), on the host."""
    labels, places = _read_labels(task), {label: place for place, label in enumerate(tasks)}
    if labels.ndim and len(labels) != num_rows:
        raise ValueError(f"task must be one label, or one for each of the {num_rows} rows, got {len(labels)}.")
    codes = [places.get(label, -1) if isinstance(label, Hashable) else -1 for label in labels.reshape(-1)]
    if -1 in codes:
        row = codes.index(-1)
        raise ValueError(f"task has {labels.reshape(-1)[row]!r} at row {row}, but the tasks are {list(tasks)}.")
    return torch.tensor(codes, dtype=torch.long, device="cpu").expand(num_rows).unsqueeze(-1)


def as_columns(y: Any, task: Any, tasks: Names | None) -> tuple[Tensor, Names]:
    """The values of the long form as a table, (n, k), that is NaN outside each row's task; and the tasks."""
    values = as_float64(y, "y").detach()
    if values.ndim not in (1, 2) or values.numel() != len(values) or not len(values):
        raise ValueError(f"With task=, y must have one value for each row, shape (n,), got {tuple(values.shape)}.")
    require_finite(values := values.reshape(-1, 1), "y")
    tasks = find_tasks(task) if tasks is None else tasks
    codes = task_codes(task, tasks, len(values)).to(values.device)
    return values.new_full((len(values), len(tasks)), torch.nan).scatter_(-1, codes, values), tasks
