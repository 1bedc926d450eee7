"""Running an experiment in the processes that ``torchrun`` has started."""

import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from .._group import ALONE, Group
from ..kernels.lowrank import is_low_rank
from ..models import GP
from .parts import Recipe

_TIMEOUT = timedelta(minutes=30)


@contextmanager
def joined(device: str) -> Iterator[tuple[Group, str]]:
    """The group that this process was started in, if any, and its device. ``cuda`` becomes this process's own GPU."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield ALONE, device
        return
    own_gpu = device == "cuda"  # which NCCL needs for each rank
    if own_gpu:
        device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if own_gpu else "gloo", timeout=_TIMEOUT)
    try:
        yield Group.of(dist.group.WORLD), device
    finally:
        dist.destroy_process_group()


def can_share(recipe: Recipe) -> bool:
    """Whether the model is low-rank, and so can have its rows in several processes."""
    if recipe.cls is GP:
        kernel = recipe.options.get("kernel")
        return isinstance(kernel, Recipe) and is_low_rank(kernel.build())
    return "process_group" in inspect.signature(recipe.cls).parameters


def own_share(data: Mapping[str, Any], group: Group) -> dict[str, Any]:
    """The keywords that give a model this rank's part of the rows in ``data``."""
    num_rows = len(data["x"])
    rows = slice(group.rank * num_rows // group.size, (group.rank + 1) * num_rows // group.size)
    parts = {name: value[rows] if np.shape(value)[:1] == (num_rows,) else value for name, value in data.items()}
    return {**parts, "process_group": group.handle}
