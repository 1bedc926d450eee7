"""Refusing O(n²) memory that a device cannot have, with advice, before the allocator fails or the system swaps."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

_FEATURE_MATRICES = 4
"""The Gram matrix, its factor, and the inverse and product that a gradient or a prediction takes."""
_SURELY_AVAILABLE = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def device_memory(device: torch.device) -> int | None:
    """All the bytes that a process could ever have on ``device``, if that is known."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    limits = []
    if device.type == "cpu":
        with suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for path in _CONTAINER_LIMITS:
            with suppress(ValueError, OSError):
                limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=None)


def require_dense_fits(
    num_rows: int, matrices: float, dtype: torch.dtype, device: torch.device, model_name: str, advice: str = ""
) -> None:
    """Raise a ``MemoryError`` unless that many n × n ``matrices``, a batch's all together, fit on ``device``."""
    size, available = num_rows**2 * dtype.itemsize, device_memory(device)
    if available is not None and matrices * size > available:
        advice = advice or "Use a sparse model, whose memory does not grow with n: gpyx.InducingGP or gpyx.SSGP."
        raise MemoryError(
            f"{model_name} on {num_rows:,} rows needs {matrices:g} matrices of {num_rows:,} × {num_rows:,} at once, "
            f"each of {_gigabytes(size)} and {_gigabytes(matrices * size)} in all, but {device} has "
            f"{_gigabytes(available)}. {advice}"
        )


def require_features_fit(keyword: str, count: int, members: int, device: torch.device, each: int = 1) -> None:
    """Raise a ``MemoryError`` if ``count`` times ``each`` features are too many for a batch of so many ``members``."""
    size, available = 8 * (count * each) ** 2, device_memory(device)
    if available is not None and _FEATURE_MATRICES * members * size > max(available, _SURELY_AVAILABLE):
        most = math.isqrt(available // (8 * _FEATURE_MATRICES * members)) // each
        raise MemoryError(
            f"{keyword} is {count:,}, which needs {_FEATURE_MATRICES * members} matrices of {count * each:,} × "
            f"{count * each:,} at once, each of {_gigabytes(size)}, but {device} has {_gigabytes(available)}. At most "
            f"{most:,} would fit, and a few hundred usually do."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.2g} MB"
