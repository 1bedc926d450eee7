"""Parameters as one vector, and copies of state that ``torch.load`` reads back with ``weights_only=True``."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SCALARS = (type(None), bool, int, float, str)


def flatten(parameters: Iterable[Tensor]) -> Tensor:
    """The values of all ``parameters`` in one new vector."""
    return torch.cat([parameter.detach().reshape(-1) for parameter in parameters] or [torch.empty(0)])


@torch.no_grad()
def assign(parameters: Iterable[Tensor], vector: Tensor) -> None:
    """Give the parameters the values of a vector from :func:`flatten`."""
    parameters = list(parameters)
    for parameter, value in zip(parameters, vector.split([each.numel() for each in parameters]), strict=True):
        parameter.copy_(value.view_as(parameter))


def _map_tensors(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if type(value) in _SCALARS:
        return value
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)([_map_tensors(item, change) for item in value])
    if isinstance(value, dict):
        return {_map_tensors(key, change): _map_tensors(item, change) for key, item in value.items()}
    if isinstance(value, np.number | np.bool_):
        return value.item()
    raise TypeError(type(value).__name__)


def storable(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Copies of those entries that consist of tensors, numbers and strings, in lists, tuples and dictionaries."""
    kept = {}
    for name, value in entries.items():
        with suppress(TypeError):
            kept[name] = _map_tensors(value, lambda tensor: tensor.detach().clone())
    return kept


def moved(value: Any, device: torch.device) -> Any:
    """A copy of something storable on ``device``."""
    return _map_tensors(value, lambda tensor: tensor.to(device, copy=True))


def alike(first: Any, second: Any, tolerance: float) -> bool:
    """Whether two storable values are equal, or as tensors within a relative and absolute tolerance."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(alike(first[key], second[key], tolerance) for key in first)
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return type(first) is type(second) and repr(first) == repr(second)
    if first.shape != second.shape:
        return False
    return torch.allclose(first.cpu().double(), second.cpu().double(), tolerance, tolerance, equal_nan=True)
