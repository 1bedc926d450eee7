"""Cholesky factorisation that adds the least jitter that works, warns when it does, and otherwise says what failed."""

import math

import torch
from torch import Tensor

from .._warn import warn
from ..exceptions import JitterWarning, NumericalError
from .chunks import broadcast_shapes

_JITTER_IN_EPSILONS = (1e1, 1e2, 1e3, 1e4, 1e6)


def add_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    """``matrix + diag(diagonal)``, for a number or a diagonal of shape (..., n or 1, 1)."""
    if isinstance(diagonal, Tensor):
        matrix = matrix.expand(broadcast_shapes(matrix.shape, diagonal.shape))
        diagonal = diagonal.squeeze(-1)
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return result


def try_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor, and for each batch member whether it is invalid. Nothing is read back to the host."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor, (info != 0) | ~factor.diagonal(dim1=-2, dim2=-1).isfinite().all(-1)


def cholesky_or_nan(matrix: Tensor) -> Tensor:
    """The lower factor of a constant matrix, or NaN for a batch member that has none. Nothing is read back."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill_(info.bool()[..., None, None], math.nan)


def cholesky(matrix: Tensor, name: str = "The covariance matrix") -> Tensor:
    """The lower Cholesky factor, with the least jitter that works added to the batch members that need it.

    Jitter brings a :class:`JitterWarning`, and failure a :class:`NumericalError`. Both call the matrix ``name``.
    """
    factor, failed = try_cholesky(matrix)
    if not failed.any():
        return factor
    if not matrix.isfinite().all():
        raise NumericalError(f"{name} holds NaN or infinity. Check the kernel and its parameters.")
    size = matrix.detach().diagonal(dim1=-2, dim2=-1).abs().mean(-1)
    jitter = torch.zeros_like(size)
    for epsilons in _JITTER_IN_EPSILONS:
        relative = epsilons * torch.finfo(matrix.dtype).eps
        if relative > 1e-2:
            break
        jitter = torch.where(failed, relative * size, jitter)
        factor, failed = try_cholesky(add_diagonal(matrix, jitter[..., None, None]))
        if not failed.any():
            message = f"{name} was factorised after adding {relative:.0e} of its mean diagonal. More noise avoids this."
            warn(message, JitterWarning)
            return factor
    raise NumericalError(
        f"{name} is not positive definite, even with jitter. Check the kernel, raise min_noise, or use float64."
    )


def log_determinant(factor: Tensor) -> Tensor:
    """log|L Lᵀ| from the factor L."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def inverse_factor(factor: Tensor) -> Tensor:
    """L⁻¹ from the lower factor L."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
