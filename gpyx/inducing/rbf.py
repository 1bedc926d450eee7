"""The RBF kernel taken apart, for inducing variables whose covariances with f are Gaussian bumps.

The logarithm of such a bump is linear in (1, x, x²), so a whole matrix of them is the exponential of one matrix
product. That is much faster than going through distances.
"""

from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor

from ..linalg.chunks import broadcast_shapes

_MAX_DIFFERENCES = 2**19


class RBF(NamedTuple):
    """k(x, x') = ``variance`` · exp(−½ Σ (x − x')² / ``lengthscale``²), of shapes (..., 1, 1) and (..., 1, d or 1)."""

    variance: Tensor
    lengthscale: Tensor


def is_rbf(kernel: Kernel) -> bool:
    """Whether the kernel is an ``RBFKernel`` on all columns, under any number of scales."""
    if type(kernel).forward is ScaleKernel.forward:
        return kernel.active_dims is None and is_rbf(kernel.base_kernel)
    return type(kernel).forward is RBFKernel.forward and kernel.active_dims is None


def rbf_parameters(kernel: Kernel) -> RBF:
    """The parameters of a kernel that passes :func:`is_rbf`."""
    if isinstance(kernel, ScaleKernel):
        variance, lengthscale = rbf_parameters(kernel.base_kernel)
        return RBF(variance * kernel.outputscale[..., None, None], lengthscale)
    lengthscale = kernel.lengthscale
    return RBF(lengthscale.new_ones(1, 1), lengthscale)


def check_lengthscales(lengthscale: Tensor, num_dims: int) -> None:
    """Raise unless there is one lengthscale, or one for each column."""
    if lengthscale.shape[-1] not in (1, num_dims):
        raise ValueError(f"The kernel has {lengthscale.shape[-1]} lengthscales, but the features {num_dims} columns.")


def side_by_side(*tables: Tensor) -> Tensor:
    """The columns of tables whose other dimensions broadcast."""
    rows = broadcast_shapes(*(table.shape[:-1] for table in tables))
    return torch.cat([table.expand(*rows, -1) for table in tables], -1)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """‖aᵢ − bⱼ‖², (..., m, m'): from differences, which do not cancel, unless those would take much memory."""
    if a.numel() * b.shape[-2] <= _MAX_DIFFERENCES:
        return (a.unsqueeze(-2) - b.unsqueeze(-3)).square().sum(-1)
    centre = a.detach().mean(-2, keepdim=True)
    a, b = a - centre, b - centre
    return a.square().sum(-1, keepdim=True) + b.square().sum(-1).unsqueeze(-2) - 2 * a @ b.mT


def least_exponent(dtype: torch.dtype) -> float:
    """That which keeps an exponential above the subnormal numbers, whose products are many times slower than others."""
    return -100.0 if dtype == torch.float64 else -30.0


def exp_(exponent: Tensor) -> Tensor:
    """exp in place, of no less than the :func:`least_exponent`."""
    with torch.no_grad():
        exponent.clamp_min_(least_exponent(exponent.dtype))
    return exponent.exp_()
