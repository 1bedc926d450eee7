"""The values that a file may hold: those that ``torch.load`` reads with ``weights_only=True``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


class NotPlainError(TypeError):
    """A value could be stored only by naming its code."""


def plain(value: Any) -> Any:
    """``value`` as numbers, strings, tuples, lists, dictionaries and tensors on the CPU."""
    if isinstance(value, np.number | np.bool_ | np.str_ | np.bytes_):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str) or (type(value) is bytes and value):
        return value
    if isinstance(value, Tensor):
        return _compact(value.detach().cpu())
    if type(value) in (tuple, torch.Size, list):
        return (list if type(value) is list else tuple)(map(plain, value))
    if type(value) is dict:
        return {plain(key): plain(item) for key, item in value.items()}
    raise NotPlainError(describe(value))


def _compact(tensor: Tensor) -> Tensor:
    """PyTorch would write all the memory that a view looks into."""
    if tensor.layout != torch.strided:
        return tensor
    whole = tensor.is_contiguous() and tensor.untyped_storage().nbytes() == tensor.nbytes
    return tensor if whole else tensor.clone(memory_format=torch.contiguous_format)


def on_device(value: Any, device: torch.device) -> Any:
    """A plain value with copies of its tensors on ``device``."""
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if isinstance(value, dict):
        return {key: on_device(item, device) for key, item in value.items()}
    return type(value)(on_device(item, device) for item in value) if isinstance(value, tuple | list) else value


def describe(value: Any) -> str:
    """The name of a function or a class, or of an object's class. It is only ever shown."""
    name = getattr(value, "__name__", None)
    return name if isinstance(name, str) else type(value).__name__
