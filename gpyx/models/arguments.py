"""Whether a model's kernel and mean go with its data and its other arguments."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from .._arrays import Names
from ..data.read import read_x_variance
from ..data.rows import PerRow
from ..kernels.lowrank import takes_input_variance


def without_kernel(model: object, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of a model that builds its own kernel."""
    if "kernel" in options:
        raise TypeError(f"{type(model).__name__} builds its own kernel. Pass yours to gpyx.GP instead.")
    return options


def input_variance(
    value: Any, x: Tensor, names: Names | None, kernel: Kernel | None, *, in_place: bool = False
) -> PerRow:
    check_takes_variance(kernel, value)
    return {} if value is None else {"x_variance": read_x_variance(value, x, names, in_place=in_place)}


def check_takes_variance(kernel: Kernel | None, x_variance: Any) -> None:
    if x_variance is not None and kernel is not None and not takes_input_variance(kernel):
        raise ValueError("x_variance needs a kernel with features for uncertain inputs. Use SSGP or SSWIM.")


def check_parts(kernel: Kernel | None, mean: Mean | None, x: Tensor) -> None:
    if mean is not None and not isinstance(mean, torch.nn.Module):
        raise TypeError(f"mean must be a GPyTorch mean, got {mean!r}.")
    if kernel is None:
        return
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, got {kernel!r}.")
    batch = x.shape[:-2]
    if len(kernel.batch_shape) > len(batch) or any(
        size not in (1, wanted) for size, wanted in zip(reversed(kernel.batch_shape), reversed(batch), strict=False)
    ):
        raise ValueError(
            f"kernel has the batch shape {tuple(kernel.batch_shape)}, but x of shape {tuple(x.shape)} sets the batch "
            f"{tuple(batch)}. Expand x and y to the kernel's batch."
        )
