"""Exact lazy products of covariance matrices. linear_operator's own go through approximate roots."""

from functools import reduce
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import KroneckerProductLinearOperator
from torch import Tensor

from .chunks import broadcast_shapes


class Hadamard(LinearOperator):
    """The elementwise product of some operators. Its diagonal and its blocks cost what theirs do."""

    def __init__(self, *factors: LinearOperator) -> None:
        shape = broadcast_shapes(*(factor.shape for factor in factors))
        self._factors = [factor if factor.shape == shape else factor.expand(*shape) for factor in factors]
        super().__init__(*self._factors)

    def _size(self) -> torch.Size:
        return self._factors[0].shape

    def to_dense(self) -> Tensor:
        return reduce(torch.mul, (factor.to_dense() for factor in self._factors))

    def _diagonal(self) -> Tensor:
        return reduce(torch.mul, (factor._diagonal() for factor in self._factors))

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _transpose_nonbatch(self) -> "Hadamard":
        return Hadamard(*(factor.mT for factor in self._factors))

    def _expand_batch(self, batch_shape: torch.Size) -> "Hadamard":
        return Hadamard(*(factor._expand_batch(batch_shape) for factor in self._factors))

    def _getitem(self, *index: Any) -> "Hadamard":
        return Hadamard(*(factor._getitem(*index) for factor in self._factors))

    def _get_indices(self, row: Tensor, column: Tensor, *batch: Tensor) -> Tensor:
        """The inherited method would copy a lazy kernel's inputs for each entry."""
        return self.to_dense()[(*batch, row, column)]


class Kronecker(KroneckerProductLinearOperator):
    """The Kronecker product of two operators, which becomes dense without a product with the identity."""

    def to_dense(self) -> Tensor:
        outer, inner = (factor.to_dense() for factor in self.linear_ops)
        return (outer[..., :, None, :, None] * inner[..., None, :, None, :]).flatten(-4, -3).flatten(-2)

    def _get_indices(self, row: Tensor, column: Tensor, *batch: Tensor) -> Tensor:
        outer, inner = (factor.to_dense().expand(*self.batch_shape, -1, -1) for factor in self.linear_ops)
        rows, columns = inner.shape[-2:]
        return outer[(*batch, row // rows, column // columns)] * inner[(*batch, row % rows, column % columns)]
