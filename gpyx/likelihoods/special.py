"""Special functions that PyTorch lacks, or loses digits in."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._modes import on_host

_SERIES_FROM = 20.0
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def through_scipy(function: Callable[..., Any], *tensors: Tensor) -> Tensor:
    """One of SciPy's functions, in float64 on the CPU. It has no gradient."""
    arrays = (on_host(tensor.double()) for tensor in tensors)
    return torch.as_tensor(function(*arrays), device=tensors[0].device)


def log_beta(a: Tensor, b: Tensor) -> Tensor:
    """log Γ(a) + log Γ(b) − log Γ(a + b), with the large terms of Stirling's formula cancelled by hand."""
    leading = (a - 0.5) * (b / a).log1p() + (b - 0.5) * (a / b).log1p() + 0.5 * (a + b).log()
    return _HALF_LOG_TWO_PI - leading + _stirling_error(a) + _stirling_error(b) - _stirling_error(a + b)


def _stirling_error(z: Tensor) -> Tensor:
    """log Γ(z) less (z − ½) log z − z + ½ log 2π."""
    small, inverse = z.clamp_max(_SERIES_FROM), z.clamp_min(_SERIES_FROM).reciprocal()
    series = sum(factor * inverse ** (2 * index + 1) for index, factor in enumerate(_STIRLING_SERIES))
    direct = small.lgamma() - (small - 0.5) * small.log() + small - _HALF_LOG_TWO_PI
    return direct.where(z < _SERIES_FROM, series)
