"""Parameters as one vector, and copies of state that ``torch.load`` reads back with ``weights_only=True``."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._files import NotPlainError, map_tensors


def flatten(parameters: Iterable[Tensor]) -> Tensor:
    """The values of all ``parameters`` in one new vector."""
    return torch.cat([parameter.detach().reshape(-1) for parameter in parameters] or [torch.empty(0)])


@torch.no_grad()
def assign(parameters: Iterable[Tensor], vector: Tensor) -> None:
    """Give the parameters the values of a vector from :func:`flatten`."""
    parameters = list(parameters)
    for parameter, value in zip(parameters, vector.split([each.numel() for each in parameters]), strict=True):
        parameter.copy_(value.view_as(parameter))


def storable(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Copies of those entries that consist of tensors, numbers and strings, in lists, tuples and dictionaries."""
    kept = {}
    for name, value in entries.items():
        with suppress(NotPlainError):
            kept[name] = map_tensors(value, lambda tensor: tensor.detach().clone(), for_checkpoint=True)
    return kept


def alike(first: Any, second: Any, tolerance: float) -> bool:
    """Whether two storable values are equal, or as tensors within a relative and absolute tolerance."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(alike(first[key], second[key], tolerance) for key in first)
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return type(first) is type(second) and repr(first) == repr(second)
    if first.shape != second.shape:
        return False
    return torch.allclose(first.cpu().double(), second.cpu().double(), tolerance, tolerance, equal_nan=True)
