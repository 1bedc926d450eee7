"""Finding the low-rank form Φ Φᵀ + diag(d) of feature kernels under any scales, sums and ``active_dims``."""

import importlib
import sys
from collections.abc import Iterable
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import AdditiveKernel, Kernel, ProductStructureKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import SumLinearOperator
from torch import Tensor

from .._modules import evaluated
from .._warn import warn
from ..linalg import (
    DensePosterior,
    FeatureMap,
    FeatureOperator,
    LowRankCovariance,
    LowRankPosterior,
    Posterior,
)
from ..linalg.dense import CovarianceFunction
from ..linalg.exact import ExactSum, exact
from ..linalg.operator import ExactFeatureOperator
from ..linalg.vecchia import VecchiaPosterior
from .callers import (
    Sides,
    asking_for_new_rows,
    enclosing_calls,
    first_new_row,
    is_in_exact_objective,
    is_one_view,
    relate,
)
from .flaws import warn_of_flaws
from .own_rows import NEW_ROWS, OwnRows

_OTHER_ROWS = "gpyx_other_rows"
"""The keyword by which a kernel tells its own ``forward`` that the two sides are not the same rows."""
_BOTORCH_PATHS = "gpyx.kernels.botorch_paths"
_QUICK_ROWS = 200
"""So few take no time to factorise."""
_WARNED: WeakSet[Kernel] = WeakSet()


class LowRankKernel(Kernel):
    """A leaf of such a tree, which gives its own feature map. Its methods see inputs with ``active_dims`` selected."""

    _takes_input_variance = False
    """Whether the features can be given the variance of each input after the inputs themselves."""

    def _feature_map(self) -> FeatureMap:
        raise NotImplementedError

    def _omitted_covariance(self, x: Tensor) -> LinearOperator | None:
        """The lazy covariance that predictions have and the training covariance leaves out, as under DTC and VFE."""
        return None

    def _has_residual(self) -> bool:
        """Whether the covariance of rows with themselves may have more than the product of their features."""
        return False

    def _omits(self) -> bool:
        """Whether :meth:`_omitted_covariance` gives anything."""
        return False

    def _operator_with(self, x1: Tensor, x2: Tensor | None, params: dict[str, Any]) -> LinearOperator | None:
        """The covariance under these keywords of the user's, or ``None`` if the kernel takes no such."""
        return None

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Tensor | LinearOperator:
        if not self._has_residual():
            return super().__call__(x1, None if x2 is None or is_one_view(x1, x2) else x2, *args, **params)
        if x2 is not None and (sides := relate(x1, x2)) is not Sides.SAME:
            if sides is Sides.OTHER and _behaves_as(self, LowRankKernel):
                params[_OTHER_ROWS] = True
            return super().__call__(x1, x2, *args, **params)
        if self._omits() and settings.prior_mode.on() and not self.training:
            params[NEW_ROWS] = True  # the result may be evaluated after that mode has ended
        result = super().__call__(x1, None, *args, **params)
        if type(result) is LazyEvaluatedKernelTensor:
            return OwnRows(result.x1, result.x1, self, result.last_dim_is_batch, **result.params)
        return result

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
                operator = self._operator(self._feature_map(), x1, x2)
                if sides is Sides.COPIES and self._has_residual():
                    operator = SumLinearOperator(operator, *(self._residual_of(x, is_new) / 2 for x in (x1, x2)))
        return operator._diagonal() if diag else operator

    def _operator(self, features: FeatureMap, x1: Tensor, x2: Tensor | None = None) -> FeatureOperator:
        return FeatureOperator.from_map(features, x1, x2, batch=self.batch_shape)

    def _residual_of(self, x: Tensor, is_new: bool | None) -> LinearOperator:
        """What the covariance of rows with themselves has beyond the product of their features."""
        return SumLinearOperator(self._of_own_rows(x, is_new), self._operator(self._feature_map(), x, x) * -1.0)

    def _of_own_rows(self, x: Tensor, is_new: bool | None) -> LinearOperator:
        start = None
        if self._omits():
            start = first_new_row(x.shape[-2], self.training) if is_new is None else 0 if is_new else None
        if not self._omits() or (self.training and start is None):
            operator = self._operator(self._feature_map(), x)
            if is_in_exact_objective():
                warn_of_flaws(self, operator.feature_map, x)
                _warn_if_factorized_densely(self, operator)
            return operator
        operator = self._operator(self._feature_map().without_penalty(), x)  # VFE predicts as DTC does
        omitted = None if start is None else self._omitted_covariance(x[..., start:, :])
        if omitted is None:
            return operator
        if start:
            omitted = to_linear_operator(torch.nn.functional.pad(omitted.to_dense(), (start, 0, start, 0)))
        return ExactSum(operator, omitted)


def _refuse_keywords(kernel: Kernel, params: dict[str, Any]) -> None:
    """Raise for keywords that would vanish, unless they may be meant for another kernel in the same sum or product."""
    if params and all(is_low_rank(outer) or outer is kernel for outer, _, _ in enclosing_calls()):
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


def _behaves_as(kernel: Kernel, base: type[Kernel]) -> bool:
    """Whether the kernel is a ``base`` whose ``forward`` no subclass has replaced."""
    return type(kernel).forward is base.forward


def under_scales(kernel: Kernel, factor: Tensor | None = None) -> tuple[Any, Tensor | None]:
    """The kernel inside any ``ScaleKernel``, and the product of their scales and of ``factor``, if there are any."""
    while _behaves_as(kernel, ScaleKernel):
        factor, kernel = kernel.outputscale if factor is None else factor * kernel.outputscale, kernel.base_kernel
    return kernel, factor


def is_low_rank(kernel: Kernel) -> bool:
    """Whether :func:`feature_map` serves this kernel."""
    if _behaves_as(kernel, ScaleKernel):
        return is_low_rank(kernel.base_kernel)
    if _behaves_as(kernel, AdditiveKernel):
        return all(map(is_low_rank, kernel.kernels))
    return _behaves_as(kernel, LowRankKernel)


def takes_input_variance(kernel: Kernel) -> bool:
    """Whether this kernel has features for Gaussian inputs."""
    leaves = (
        part for part in kernel.modules() if isinstance(part, LowRankKernel) and not isinstance(part, AdditiveKernel)
    )
    return is_low_rank(kernel) and all(leaf._takes_input_variance for leaf in leaves)


def feature_map(kernel: Kernel, *, selected: bool = False) -> FeatureMap:
    """The feature map of a low-rank kernel. ``selected`` says that its own ``active_dims`` are already applied."""
    if isinstance(kernel, LowRankKernel):
        result = kernel._feature_map()
    elif isinstance(kernel, ScaleKernel):  # which takes over the active_dims of its base
        result = feature_map(kernel.base_kernel, selected=True).scaled(kernel.outputscale[..., None, None])
    else:
        result = FeatureMap.sum([feature_map(part) for part in kernel.kernels])
    return result if selected else result.on_columns(kernel.active_dims)


def sum_present(operators: Iterable[LinearOperator | None]) -> LinearOperator | None:
    """The lazy sum of the operators that are not ``None``, if there are any."""
    present = [operator for operator in operators if operator is not None]
    return SumLinearOperator(*present) if len(present) > 1 else next(iter(present), None)


def omitted_covariance(kernel: Kernel, x: Tensor, *, selected: bool = False) -> LinearOperator | None:
    """What a low-rank kernel's predictions at ``x`` have beyond its training covariance, if anything."""
    if not selected and kernel.active_dims is not None:
        x = x.index_select(-1, kernel.active_dims)
    if isinstance(kernel, LowRankKernel):
        return kernel._omitted_covariance(x)
    if isinstance(kernel, ScaleKernel):
        inner = omitted_covariance(kernel.base_kernel, x, selected=True)
        return None if inner is None else inner * kernel.outputscale[..., None, None]
    return sum_present(omitted_covariance(part, x) for part in kernel.kernels)


def at_new_rows(kernel: Kernel) -> CovarianceFunction:
    """The kernel as predictions have it: with what any DTC kernel inside it omits from the training covariance."""
    if any(isinstance(part, ProductStructureKernel) for part in kernel.modules()):
        return partial(_with_diagonal, kernel)
    omits = any(isinstance(part, LowRankKernel) and part._omits() for part in kernel.modules())
    return partial(_with_omitted, kernel) if omits else kernel


def _with_omitted(kernel: Kernel, x: Tensor, diag: bool = False) -> Tensor:
    with asking_for_new_rows():
        return evaluated(kernel, x, diag=diag)


def _with_diagonal(kernel: Kernel, x: Tensor, diag: bool = False) -> Tensor | LinearOperator:
    """For a kernel that fails under ``diag=True``."""
    if not diag:
        return kernel(x)
    return torch.cat([kernel(rows).diagonal(dim1=-2, dim2=-1) for rows in x.split(_QUICK_ROWS, -2)], -1)


def low_rank_covariance(prior: MultivariateNormal) -> LowRankCovariance | None:
    """The covariance of a model's output in training mode, if it is still an unevaluated low-rank kernel."""
    if type(prior) is not MultivariateNormal:
        return None
    lazy = prior.lazy_covariance_matrix
    if isinstance(lazy, LazyEvaluatedKernelTensor) and is_one_view(lazy.x1, lazy.x2) and is_low_rank(lazy.kernel):
        if lazy.params:
            return None
        features = feature_map(lazy.kernel, selected=True)
        warn_of_flaws(lazy.kernel, features, lazy.x1)
        return LowRankCovariance(features, (lazy.x1,))
    if isinstance(lazy, FeatureOperator) and lazy.right is None and lazy.added is None:
        return lazy.covariance()
    return None


def joint_moments(
    kernel: Kernel, posterior: Posterior | None, *inputs: Tensor, selected: bool = False
) -> tuple[Tensor, LinearOperator]:
    """The mean, (..., n, k), and lazy covariance of a zero-mean GP at new rows: its ``posterior``, or its prior."""
    x = inputs[0]
    if isinstance(posterior, DensePosterior | VecchiaPosterior):
        return posterior.joint(x)
    mean = x.new_zeros(x.shape[-2], 1)
    if not is_low_rank(kernel):
        return mean, exact(to_linear_operator(at_new_rows(kernel)(x)))
    if isinstance(posterior, LowRankPosterior):
        features = posterior.feature_map(*inputs)
        mean, root = posterior.project(features.phi)
    else:
        features = feature_map(kernel, selected=selected)(*inputs)
        root = features.phi
    explained = ExactFeatureOperator.from_features(root, diagonal=features.diagonal)
    return mean, exact(sum_present([explained, omitted_covariance(kernel, x, selected=selected)]))
