"""How one of gpyx's low-rank kernels answers GPyTorch's calls: with lazy operators, for the same rows or others."""

import importlib
import sys
from typing import Any
from weakref import WeakSet

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import SumLinearOperator
from torch import Tensor

from .._warn import warn
from ..linalg import FeatureOperator
from ..linalg.exact import ExactSum
from .callers import Sides, enclosing_calls, first_new_row, is_in_exact_objective, is_one_view, relate
from .flaws import warn_of_flaws
from .lowrank import LowRankKernel, _behaves_as, dense_matrix, is_low_rank, may_be_dense, needs_matrix
from .own_rows import NEW_ROWS, LazyFeatures, OwnRows

_OTHER_ROWS = "gpyx_other_rows"
"""The keyword by which a kernel tells its own ``forward`` that the two sides are not the same rows."""
_BOTORCH_PATHS = "gpyx.kernels.botorch_paths"
_QUICK_ROWS = 200
"""So few take no time to factorise."""
_WARNED: WeakSet[Kernel] = WeakSet()


class LeafKernel(LowRankKernel):
    """A low-rank kernel whose ``forward`` follows from its feature map."""

    def _has_own_forward(self) -> bool:
        return not _behaves_as(self, LeafKernel)

    def _operator_with(self, x1: Tensor, x2: Tensor | None, params: dict[str, Any]) -> LinearOperator | None:
        """The covariance under these keywords of the user's, or ``None`` if the kernel takes no such."""
        return None

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Tensor | LinearOperator:
        if not self._has_residual():
            if x2 is not None and not is_one_view(x1, x2):
                return super().__call__(x1, x2, *args, **params)
            return LazyFeatures.of(super().__call__(x1, None, *args, **params))
        if x2 is not None and (sides := relate(x1, x2)) is not Sides.SAME:
            if sides is Sides.OTHER and _behaves_as(self, LeafKernel):
                params[_OTHER_ROWS] = True
            return super().__call__(x1, x2, *args, **params)
        if self._omits() and settings.prior_mode.on() and not self.training:
            params[NEW_ROWS] = True  # the result may be evaluated after that mode has ended
        return OwnRows.of(super().__call__(x1, None, *args, **params))

    def _apply(self, *args: Any, **options: Any) -> Any:
        if "botorch.sampling.pathwise" in sys.modules:  # each of BoTorch's models moves its kernel when it is built
            importlib.import_module(_BOTORCH_PATHS)
        return super()._apply(*args, **options)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise ValueError("Feature kernels do not take last_dim_is_batch. Sum kernels with active_dims instead.")
        is_new, sides = params.pop(NEW_ROWS, None), Sides.OTHER if params.pop(_OTHER_ROWS, False) else relate(x1, x2)
        operator = self._operator_with(x1, None if sides is Sides.SAME else x2, params) if params else None
        if operator is None:
            _refuse_keywords(self, params)
            if sides is Sides.SAME:
                operator = self._of_own_rows(x1, is_new)
            else:
                operator = self._operator(x1, x2)
                if sides is Sides.COPIES and self._has_residual():
                    operator = SumLinearOperator(operator, *(self._residual_of(x, is_new) / 2 for x in (x1, x2)))
        return operator._diagonal() if diag else operator

    def _operator(self, x1: Tensor, x2: Tensor | None = None, *, penalized: bool = True) -> LinearOperator:
        if needs_matrix(self, x1, max(x1.shape[-2], 0 if x2 is None else x2.shape[-2]), selected=True):
            return to_linear_operator(dense_matrix(self, x1, x2, selected=True))
        features = self._feature_map() if penalized else self._feature_map().without_penalty()
        return FeatureOperator.from_map(features, x1, x2, batch=self.batch_shape)

    def _residual_of(self, x: Tensor, is_new: bool | None) -> LinearOperator:
        """What the covariance of rows with themselves has beyond the product of their features."""
        return SumLinearOperator(self._of_own_rows(x, is_new), self._operator(x, x) * -1.0)

    def _of_own_rows(self, x: Tensor, is_new: bool | None) -> LinearOperator:
        start = None
        if self._omits():
            start = first_new_row(x.shape[-2], self.training) if is_new is None else 0 if is_new else None
        if not self._omits() or (self.training and start is None):
            operator = self._operator(x)
            if isinstance(operator, FeatureOperator) and is_in_exact_objective():
                warn_of_flaws(self, operator.feature_map, x)
                _warn_if_factorized_densely(self, operator)
            return operator
        operator = self._operator(x, penalized=False)  # VFE predicts as DTC does
        omitted = None if start is None else self._omitted_covariance(x[..., start:, :])
        if omitted is None:
            return operator
        if start:
            omitted = to_linear_operator(torch.nn.functional.pad(omitted.to_dense(), (start, 0, start, 0)))
        return ExactSum(operator, omitted)


def _refuse_keywords(kernel: Kernel, params: dict[str, Any]) -> None:
    """Raise for keywords that would vanish, unless they may be meant for another kernel in the same sum or product."""
    outers = (outer for outer, _, _ in enclosing_calls() if outer is not kernel)
    if params and all(is_low_rank(outer) and not may_be_dense(outer) for outer in outers):
        raise TypeError(f"{type(kernel).__name__} takes no keyword {next(iter(params))!r}, as its features do not.")


def _warn_if_factorized_densely(kernel: Kernel, operator: FeatureOperator) -> None:
    size = operator.shape[-1]
    if settings.fast_computations.log_prob.on() or size <= _QUICK_ROWS or kernel in _WARNED:
        return
    if size > 2 * operator.covariance().first_row.phi.shape[-1]:
        _WARNED.add(kernel)
        warn(
            f"GPyTorch's fast computations are off, as they are after `import botorch`, so its objective factorises a "
            f"dense {size:,} × {size:,} matrix. gpyx.mlls.StreamedMarginalLogLikelihood has the same value in O(nm²)."
        )
