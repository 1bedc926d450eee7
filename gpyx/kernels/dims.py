"""The number of input columns of a kernel that has a weight or a frequency for each.

Such a kernel must know that number when it is built. GPyTorch has two other ways to state it, which must agree.
"""

from collections.abc import Mapping
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import check_count


def resolve_num_dims(num_dims: int | None, kernel_options: Mapping[str, Any]) -> int:
    """The one number on which ``num_dims``, ``ard_num_dims`` and ``active_dims`` agree."""
    active_dims = kernel_options.get("active_dims")
    stated = {
        "num_dims": num_dims,
        "ard_num_dims": kernel_options.get("ard_num_dims"),
        "the length of active_dims": None if active_dims is None else len(active_dims),
    }
    counts = {name: check_count(name, count) for name, count in stated.items() if count is not None}
    if not counts:
        raise ValueError("num_dims is needed: give the number of input columns that the kernel sees.")
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{name} is {count}" for name, count in counts.items())
        raise ValueError(f"The number of columns that the kernel sees is unclear: {found}. Make them equal.")
    return next(iter(counts.values()))


def check_num_dims(kernel: Kernel, x: Tensor) -> None:
    """Raise unless ``x`` has ``kernel.num_dims`` columns."""
    if x.shape[-1] != kernel.num_dims:
        raise ValueError(f"{type(kernel).__name__} has num_dims={kernel.num_dims}, but x has {x.shape[-1]} columns.")
