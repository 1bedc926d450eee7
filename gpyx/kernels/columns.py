"""What the parts of a tree of GPyTorch's kernels ask of the columns that reach them."""

from collections.abc import Iterator

import torch
from gpytorch import kernels as stock
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .._arrays import require
from .._modules import is_overridden
from ..inducing import Points
from .feature import FeatureKernel
from .inducing import InducingFeatureKernel

_TAKE_RAW_VALUES = stock.IndexKernel, stock.HammingIMQKernel, stock.CylindricalKernel
_BY_DISTANCE = stock.MaternKernel, stock.PiecewisePolynomialKernel, stock.CosineKernel, stock.PeriodicKernel
"""They take the root of a squared distance, whose curvature autograd loses at zero."""
_NEAR = 1e-6
_FEW_ROWS = 25
"""Between no more than these, PyTorch finds distances by an operation that has no second derivative."""


def _children(module: nn.Module) -> Iterator[Kernel]:
    for child in module.children():
        yield from [child] if isinstance(child, Kernel) else _children(child)


def _has_own_formula(kernel: Kernel) -> bool:
    """Whether it is a user's code that decides what its parts see."""
    return is_overridden(kernel, "forward", *["features"] * isinstance(kernel, FeatureKernel))


def parts_with_columns(
    kernel: Kernel, columns: list[int], selected: bool = False
) -> Iterator[tuple[Kernel, list[int]]]:
    """Each kernel outside a user's, with those of ``columns`` that it sees. ``selected``: its own are applied."""
    if kernel.active_dims is not None and not selected:
        columns = [columns[index] for index in kernel.active_dims.reshape(-1).tolist() if index < len(columns)]
    yield kernel, columns
    for child in () if _has_own_formula(kernel) else _children(kernel):
        yield from parts_with_columns(child, columns, isinstance(kernel, stock.ScaleKernel))


def raw_columns(kernel: Kernel, num_dims: int) -> list[int]:
    """The columns that hold codes or the like, and would lose their meaning if they were standardised."""
    parts = parts_with_columns(kernel, list(range(num_dims)))
    return sorted({column for part, columns in parts if isinstance(part, _TAKE_RAW_VALUES) for column in columns})


def hides_codes(kernel: Kernel) -> bool:
    """Whether a user's kernel holds an ``IndexKernel``, of which it is then unknown which column it reads."""
    own = (part for part in kernel.modules() if isinstance(part, Kernel) and _has_own_formula(part))
    return any(isinstance(inner, stock.IndexKernel) for part in own for inner in part.modules() if inner is not part)


def check_codes(kernel: Kernel, x: Tensor) -> None:
    """Raise for a task number that an ``IndexKernel`` would round down, or does not have."""
    if any(isinstance(part, stock.IndexKernel) for part in kernel.modules()):
        for part, columns in parts_with_columns(kernel, list(range(x.shape[-1]))):
            if isinstance(part, stock.IndexKernel):
                valid, count = torch.ones_like(x, dtype=torch.bool), part.covar_factor.shape[-2]
                codes = x[..., columns]
                valid[..., columns] = (codes == codes.round()) & (codes >= 0) & (codes < count)
                require(valid, x, "x", f"a whole number from 0 to {count - 1} in the column of the IndexKernel")


def has_kinks(kernel: Kernel) -> bool:
    """Whether :func:`kink_at` could find one."""
    return any(isinstance(part, _BY_DISTANCE) for part in kernel.modules())


@torch.no_grad()
def kink_at(kernel: Kernel, x: Tensor, training: Tensor) -> str | None:
    """Why a prediction at ``x`` has no second derivative, if that meets a ``training`` row or an inducing point."""
    anchors: dict[nn.Module, tuple[Tensor, list[int]]] = {}
    for part, columns in parts_with_columns(kernel, list(range(x.shape[-1]))):
        if isinstance(part, InducingFeatureKernel) and isinstance(part.inducing, Points):
            anchors |= dict.fromkeys(part.base_kernel.modules(), (part.inducing.z, columns))
        if isinstance(part, _BY_DISTANCE):
            rows, own = anchors.get(part, (training, list(range(x.shape[-1]))))
            if max(x.shape[-2], rows.shape[-2]) <= _FEW_ROWS:
                return f"under GPyTorch's {type(part).__name__} with {_FEW_ROWS} rows or inducing points, or fewer"
            gaps = (x[..., None, columns] - rows[..., None, :, [own.index(column) for column in columns]]).abs()
            if (gaps if isinstance(part, stock.PeriodicKernel) else gaps.amax(-1)).lt(_NEAR).any():
                return f"under GPyTorch's {type(part).__name__} at a training row or an inducing point"
    return None
