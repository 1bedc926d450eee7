"""Products with a chunk's features that skip the half of the work that a symmetric or triangular matrix does not need.

PyTorch has no such routines, so they are taken in strips that stop at the diagonal.
"""

import torch
from torch import Tensor

from .._modes import is_transformed
from .chunks import broadcast_shapes, even_slices

_BLOCK = 128


def strips(size: int) -> list[slice]:
    """The strips of rows of a matrix of that order."""
    return even_slices(size, _BLOCK, 8)


def add_lower_gram(total: Tensor | None, phi: Tensor, weight: Tensor) -> Tensor:
    """Add Φᵀ diag(w) Φ to ``total``, in the precision of w. Only the lower triangle is complete."""
    size = phi.shape[-1]
    if total is None:
        total = weight.new_zeros(*broadcast_shapes(phi.shape[:-2], weight.shape[:-2]), size, size)
    shared = weight.shape[-2] == 1
    left = (phi if shared else phi * weight.to(phi.dtype)).mT
    for rows in strips(size):
        strip = left[..., rows, :] @ phi[..., : rows.stop]
        if shared:
            total[..., rows, : rows.stop].addcmul_(strip, weight)
        else:
            total[..., rows, : rows.stop].add_(strip)
    return total


def mirrored(lower: Tensor) -> Tensor:
    """The symmetric matrix with this lower triangle."""
    return lower.tril() + lower.tril(-1).mT


def triangular_product(triangle: Tensor, columns: Tensor, *, upper: bool) -> Tensor:
    """``triangle @ columns``. Where autograd follows it, it is a plain product."""
    parts = strips(triangle.shape[-1])
    followed = is_transformed() or (torch.is_grad_enabled() and (triangle.requires_grad or columns.requires_grad))
    if followed or len(parts) == 1:
        return triangle @ columns
    batch = broadcast_shapes(triangle.shape[:-2], columns.shape[:-2])
    result = columns.new_empty(*batch, *columns.shape[-2:])
    for rows in parts:
        inner = slice(rows.start, None) if upper else slice(rows.stop)
        if batch:
            result[..., rows, :] = triangle[..., rows, inner] @ columns[..., inner, :]
        else:
            torch.mm(triangle[rows, inner], columns[inner], out=result[rows])
    return result


def product_like(phi: Tensor, symmetric: Tensor) -> Tensor:
    """``phi @ symmetric``, laid out in memory as ``phi`` is, so that later elementwise steps run along both."""
    return (symmetric @ phi.mT).mT if phi.stride(-2) == 1 else phi @ symmetric
