"""Recognising the operators of GPyTorch's low-rank kernels, so that sums and products with them stay low-rank."""

import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    ConstantMulLinearOperator,
    DenseLinearOperator,
    InterpolatedLinearOperator,
    RootLinearOperator,
)
from linear_operator.utils.interpolation import left_interp
from torch import Tensor

from .._modes import is_transformed
from .cholesky import try_cholesky


def narrow_root(operator: LinearOperator) -> Tensor | None:
    """An exact Φ with fewer columns than rows and Φ Φᵀ = ``operator``, if its form shows one."""
    root = None
    if isinstance(operator, RootLinearOperator) and _is_scaled_dense(operator.root):
        root = operator.root.to_dense()
    elif not is_transformed() and type(operator) is ConstantMulLinearOperator:
        root, scale = narrow_root(operator.base_linear_op), operator.expanded_constant
        root = None if root is None or not (scale > 0).all() else root * scale.sqrt()
    elif not is_transformed() and type(operator) is InterpolatedLinearOperator:
        root = _of_indexed(operator)
    elif not is_transformed() and type(operator) is DenseLinearOperator:
        root = _of_constant(operator.tensor)
    return root if root is not None and root.shape[-1] < root.shape[-2] else None


def _is_scaled_dense(operator: LinearOperator) -> bool:
    while isinstance(operator, ConstantMulLinearOperator):
        operator = operator.base_linear_op
    return type(operator) is DenseLinearOperator


def _of_indexed(operator: InterpolatedLinearOperator) -> Tensor | None:
    """For the same rows and columns of a small dense matrix, as from an ``IndexKernel``."""
    base = operator.base_linear_op
    indices, values = operator.left_interp_indices, operator.left_interp_values
    if not _is_scaled_dense(base) or base.shape[-1] >= operator.shape[-1] or values.requires_grad:
        return None
    if not (torch.equal(indices, operator.right_interp_indices) and torch.equal(values, operator.right_interp_values)):
        return None
    factor, failed = try_cholesky(base.to_dense())
    return None if failed.any() else left_interp(indices, values, factor)


def _of_constant(matrix: Tensor) -> Tensor | None:
    """For one positive number that was expanded to a matrix, as from a ``ConstantKernel``."""
    source = matrix._base
    if matrix.stride()[-2:] != (0, 0) or source is None or source.requires_grad != matrix.requires_grad:
        return None
    # It is read from what was expanded, because the gradient of an entry of the matrix would be a whole matrix.
    value = source.as_strided((*matrix.shape[:-2], 1, 1), matrix.stride(), matrix.storage_offset())
    return value.sqrt().expand(*matrix.shape[:-1], 1) if (value > 0).all() else None
