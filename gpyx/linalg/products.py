"""Products with a chunk's features that skip the half of the work that a symmetric or triangular matrix does not need.

PyTorch has no such routines, so they are taken in strips that stop at the diagonal.
"""

import torch
from torch import Tensor

from .._modes import is_transformed
from .chunks import broadcast_shapes, even_slices

_BLOCK = 128
_CACHED_ELEMENTS, _CACHED_COLUMNS = 2**19, 32


def strips(size: int, *, narrow: bool = False) -> list[slice]:
    """The strips of rows of a matrix of that order. Some products on a CPU gain from ``narrow`` ones."""
    return even_slices(size, _BLOCK // 2 if narrow and size > _BLOCK else _BLOCK, 8)


def add_lower_gram(total: Tensor | None, phi: Tensor, weight: Tensor) -> Tensor:
    """Add Φᵀ diag(w) Φ to ``total``, in the precision of w. Only the lower triangle is complete."""
    size = phi.shape[-1]
    if total is None:
        total = weight.new_zeros(*broadcast_shapes(phi.shape[:-2], weight.shape[:-2]), size, size)
    if weight.shape[-2] == 1:
        for rows in strips(size):
            total[..., rows, : rows.stop].addcmul_(phi[..., rows].mT @ phi[..., : rows.stop], weight)
        return total
    weight = weight.to(phi.dtype)
    for rows in strips(size, narrow=phi.is_cpu):
        total[..., rows, : rows.stop].add_((phi[..., rows] * weight).mT @ phi[..., : rows.stop])
    return total


def mirrored(lower: Tensor) -> Tensor:
    """The symmetric matrix with this lower triangle."""
    return lower.tril() + lower.tril(-1).mT


def triangular_product(triangle: Tensor, columns: Tensor, *, upper: bool) -> Tensor:
    """``triangle @ columns``. Where autograd follows it, it is a plain product."""
    followed = is_transformed() or (torch.is_grad_enabled() and (triangle.requires_grad or columns.requires_grad))
    if followed or triangle.shape[-1] <= _BLOCK:
        return triangle @ columns
    batch = broadcast_shapes(triangle.shape[:-2], columns.shape[:-2])
    result = columns.new_empty(*batch, *columns.shape[-2:])
    if batch or not columns.is_cpu:
        for rows in strips(triangle.shape[-1]):
            inner = slice(rows.start, None) if upper else slice(rows.stop)
            result[..., rows, :] = triangle[..., rows, inner] @ columns[..., inner, :]
        return result
    # A CPU repacks the operands of each product. By strips of the triangle's columns it does so once for each entry.
    first, *others = strips(triangle.shape[-1], narrow=True)[:: -1 if upper else 1]
    torch.mm(triangle[:, first], columns[first], out=result)
    for inner in others:
        rows = slice(inner.stop) if upper else slice(inner.start, None)
        result[rows].addmm_(triangle[rows, inner], columns[inner])
    return result


def product_like(phi: Tensor, symmetric: Tensor) -> Tensor:
    """``phi @ symmetric``, laid out in memory as ``phi`` is, so that later elementwise steps run along both."""
    return (symmetric @ phi.mT).mT if phi.stride(-2) == 1 else phi @ symmetric


def row_products(first: Tensor, second: Tensor) -> Tensor:
    """Σⱼ firstᵢⱼ secondᵢⱼ, (..., n, 1), for constants. On a CPU the terms are added up within its cache."""
    if not first.is_cpu or first.stride(-2) != 1 or first.numel() < _CACHED_ELEMENTS:
        return (first * second).sum(-1, keepdim=True)
    pairs = zip(first.split(_CACHED_COLUMNS, -1), second.split(_CACHED_COLUMNS, -1), strict=True)
    total = torch.mul(*next(pairs))
    for left, right in pairs:
        total[..., : left.shape[-1]].addcmul_(left, right)
    return total.sum(-1, keepdim=True)
