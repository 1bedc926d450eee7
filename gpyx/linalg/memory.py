"""Refusing O(n²) memory that a device cannot have, with advice, before the allocator fails or the system swaps."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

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


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.2g} MB"
