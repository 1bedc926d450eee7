""":class:`ExactSum`, a lazy covariance matrix whose draws and densities do not depend on its size."""

from typing import Any

from linear_operator import LinearOperator
from linear_operator.operators import CholLinearOperator, SumLinearOperator
from torch import Tensor


class ExactSum(SumLinearOperator):
    """A sum of operators that takes its roots, solves and determinants from a Cholesky factor.

    Above 800 rows GPyTorch would switch to a root of rank 100. A posterior covariance is far from any low rank, so
    draws from that root lack most of their variance.
    """

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _root_decomposition(self) -> LinearOperator:
        return self.cholesky()

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> Any:
        return CholLinearOperator(self.cholesky()).inv_quad_logdet(*args, **kwargs)

    def inv_quad(self, *args: Any, **kwargs: Any) -> Tensor:
        return CholLinearOperator(self.cholesky()).inv_quad(*args, **kwargs)

    def solve(self, *args: Any, **kwargs: Any) -> Tensor:
        return CholLinearOperator(self.cholesky()).solve(*args, **kwargs)

    def _getitem(self, *index: Any) -> LinearOperator:
        return ExactSum(*super()._getitem(*index).linear_ops)

    def __add__(self, other: Any) -> LinearOperator:
        """Adding the noise keeps it exact."""
        result = super().__add__(other)
        return ExactSum(*result.linear_ops)
