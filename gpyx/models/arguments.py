"""Reading and checking the arguments that the models' constructors share."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from .._arrays import Names, column_names
from ..data.read import read_x_variance
from ..data.rows import PerRow
from ..encoding import Encoder
from ..encoding.attached import AttachedEncoder
from ..kernels.lowrank import takes_input_variance


def encode_training_table(
    encoder: Encoder | None, x: Any, y: Any, **excluded: Any
) -> tuple[AttachedEncoder | None, Any, Names | None]:
    """A new model's encoder if it has one, its inputs, and their names. An encoder refuses the ``excluded``."""
    if encoder is None:
        return None, x, column_names(x)
    for name, value in excluded.items():
        if value is not None:
            raise ValueError(f"encoder= does not go with {name}=. Pass encoder.fit_transform(x, y) as x instead.")
    attached, x = AttachedEncoder.for_training(encoder, x, y)
    return attached, x, attached.names


def without_kernel(model: object, options: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of a model that builds its own kernel, unless ``kernel`` is among them."""
    if "kernel" in options:
        raise TypeError(f"{type(model).__name__} builds its own kernel. Pass yours to gpyx.GP instead.")
    return options


def input_variance(
    value: Any, x: Tensor, names: Names | None, kernel: Kernel | None, *, in_place: bool = False
) -> PerRow:
    """A user's ``x_variance`` for the rows ``x``, checked, as their per-row quantities. They are empty without one."""
    check_takes_variance(kernel, value)
    return {} if value is None else {"x_variance": read_x_variance(value, x, names, in_place=in_place)}


def check_takes_variance(kernel: Kernel | None, x_variance: Any) -> None:
    """Raise if the inputs have a variance and the kernel has no expected features."""
    if x_variance is not None and kernel is not None and not takes_input_variance(kernel):
        raise ValueError("x_variance needs a kernel with features for uncertain inputs. Use SSGP or SSWIM.")


def check_parts(kernel: Kernel | None, mean: Mean | None, x: Tensor) -> None:
    """Raise unless the kernel and the mean are GPyTorch's kind, and the kernel's batch shape suits that of ``x``."""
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


def resolve_device(x: Any, device: torch.device | str | None) -> torch.device:
    """The device that was asked for, or else that of ``x``."""
    if device is not None:
        return torch.device(device)
    return x.device if isinstance(x, Tensor) else torch.device("cpu")
