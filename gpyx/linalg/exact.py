"""Lazy covariance matrices whose draws and densities depend neither on their size nor on GPyTorch's settings."""

from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import CholLinearOperator, SumLinearOperator
from torch import Tensor

from .._modes import without_autocast


class ByCholesky(LinearOperator):
    """An operator that takes its roots, solves and determinants from a Cholesky factor.

    Above 800 rows GPyTorch would switch to a root of rank 100. A posterior covariance is far from any low rank, so
    draws from that root lack most of their variance.
    """

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _root_decomposition(self) -> LinearOperator:
        return self.cholesky()

    @without_autocast
    def _factor(self) -> CholLinearOperator:
        return CholLinearOperator(self.cholesky())

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> Any:
        return self._factor().inv_quad_logdet(*args, **kwargs)

    def inv_quad(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._factor().inv_quad(*args, **kwargs)

    def solve(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._factor().solve(*args, **kwargs)

    @without_autocast
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        factor = self.cholesky().to_dense()
        normals = torch.randn(*factor.shape[:-1], num_samples, dtype=factor.dtype, device=factor.device)
        return (factor @ normals).movedim(-1, 0).contiguous()


class ExactSum(ByCholesky, SumLinearOperator):
    """A sum of one operator or more. It stays exact when it is scaled or indexed, or noise is added."""

    @without_autocast
    def to_dense(self) -> Tensor:
        return super().to_dense()

    @without_autocast
    def _diagonal(self) -> Tensor:
        return super()._diagonal()

    def _getitem(self, *index: Any) -> LinearOperator:
        return ExactSum(*super()._getitem(*index).linear_ops)

    def __add__(self, other: Any) -> LinearOperator:
        return exact(super().__add__(other))

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return exact(super().add_diagonal(diag))


def exact(operator: LinearOperator) -> LinearOperator:
    """The same matrix, as one that GPyTorch will not approximate."""
    if isinstance(operator, ByCholesky):
        return operator
    return ExactSum(*operator.linear_ops) if isinstance(operator, SumLinearOperator) else ExactSum(operator)
