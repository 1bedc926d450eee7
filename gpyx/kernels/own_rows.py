"""The unevaluated covariance of rows with themselves, which stays low-rank in a product and keeps FITC's diagonal."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from .callers import is_joining_rows

NEW_ROWS = "gpyx_new_rows"
"""The keyword of a kernel's call which says whether the rows are new, and no training rows."""


class LazyFeatures(LazyEvaluatedKernelTensor):
    """GPyTorch's lazy matrix, which leaves an elementwise product to the kernel's own operator."""

    @classmethod
    def of(cls, result: Any) -> Any:
        """What a kernel's call on one set of rows gave, as an instance of this class if it is still unevaluated."""
        if type(result) is not LazyEvaluatedKernelTensor:
            return result
        return cls(result.x1, result.x1, result.kernel, result.last_dim_is_batch, **result.params)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        return self.evaluate_kernel()._mul_matrix(other)


class OwnRows(LazyFeatures):
    """GPyTorch's lazy matrix copies, casts and indexes its two sides apart. This one has a single side."""

    def __init__(self, x1: Tensor, x2: Tensor, kernel: Kernel, last_dim_is_batch: bool = False, **params: Any) -> None:
        super().__init__(x1, x1, kernel, last_dim_is_batch, **params)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if isinstance(row_index, slice) and isinstance(col_index, slice):
            rows, columns = (range(self.shape[-1])[index] for index in (row_index, col_index))
            if rows == columns:
                whole = self
                if len(rows) < self.shape[-1] and not self.kernel.training and self.kernel._omits():
                    verdict = {NEW_ROWS: rows.start > 0 and is_joining_rows()}
                    whole = OwnRows(self.x1, self.x1, self.kernel, **verdict | self.params)
                return LazyEvaluatedKernelTensor._getitem(whole, row_index, col_index, *batch_indices)
            if rows.start >= columns.stop or columns.start >= rows.stop:
                two_sided = LazyEvaluatedKernelTensor(self.x1, self.x1, self.kernel, **self.params)
                return two_sided._getitem(row_index, col_index, *batch_indices)
        return self.evaluate_kernel()._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.evaluate_kernel()._get_indices(row_index, col_index, *batch_indices)

    def repeat(self, *repeats: Any) -> LinearOperator:
        sizes = repeats[0] if len(repeats) == 1 and not isinstance(repeats[0], int) else repeats
        is_of_batch = tuple(sizes[-2:]) == (1, 1)
        return super().repeat(*sizes) if is_of_batch else to_linear_operator(self.to_dense().repeat(*sizes))

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return self.evaluate_kernel().root_decomposition(method)

    def type(self, dtype: torch.dtype) -> LinearOperator:
        return self if dtype == self.dtype else self.evaluate_kernel().type(dtype)

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        return self.evaluate_kernel().to(*args, **kwargs)  # GPyTorch's would cast the kernel itself
