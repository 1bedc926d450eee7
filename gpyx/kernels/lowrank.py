"""Finding the low-rank form Φ Φᵀ + diag(d) of feature kernels under any scales, sums and ``active_dims``."""

from collections.abc import Iterable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator.operators import SumLinearOperator
from torch import Tensor

from ..linalg import (
    DensePosterior,
    FeatureMap,
    FeatureOperator,
    LowRankCovariance,
    LowRankPosterior,
    Posterior,
)
from ..linalg.vecchia import VecchiaPosterior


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

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Tensor | LinearOperator:
        return super().__call__(x1, None if x2 is None or _same_rows(x1, x2) else x2, *args, **params)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise ValueError("Feature kernels do not take last_dim_is_batch. Sum kernels with active_dims instead.")
        same = _same_rows(x1, x2)
        if not same and (self.active_dims is not None or not self._has_residual()):
            # A ScaleKernel inside a sum copies the active columns once for each side, which hides that they are one.
            same = _twin_copies(x1, x2)
        operator = FeatureOperator.from_map(self._feature_map(), x1, None if same else x2, batch=self.batch_shape)
        return operator._diagonal() if diag else operator


def _same_rows(x1: Tensor, x2: Tensor) -> bool:
    """Whether both are the same rows of one tensor. Equal values are not enough: test rows may repeat training rows."""
    if x1 is x2:
        return True
    views = [(x.shape, x.stride(), x.storage_offset()) for x in (x1, x2)]
    if x1.is_inference() and x2.is_inference():  # views made under torch.inference_mode do not know their base
        return x1.data_ptr() == x2.data_ptr() and views[0] == views[1]
    bases = [x if x._base is None else x._base for x in (x1, x2)]
    return bases[0] is bases[1] and views[0] == views[1]


def _twin_copies(x1: Tensor, x2: Tensor) -> bool:
    """Whether both are whole tensors with equal values, whose gradients, if any, go to the same place."""
    if x1._base is not None or x2._base is not None:
        return False
    if x1.requires_grad or x2.requires_grad:
        first, second = x1.grad_fn, x2.grad_fn
        if first is None or second is None or not first.name() == second.name() == "IndexSelectBackward0":
            return False
        if first.next_functions != second.next_functions:
            return False
    return torch.equal(x1, x2)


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


def low_rank_covariance(prior: MultivariateNormal) -> LowRankCovariance | None:
    """The covariance of a model's output in training mode, if it is still an unevaluated low-rank kernel."""
    if type(prior) is not MultivariateNormal:
        return None
    lazy = prior.lazy_covariance_matrix
    if isinstance(lazy, LazyEvaluatedKernelTensor) and _same_rows(lazy.x1, lazy.x2) and is_low_rank(lazy.kernel):
        return LowRankCovariance(feature_map(lazy.kernel, selected=True), (lazy.x1,))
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
        return mean, kernel(x)
    if isinstance(posterior, LowRankPosterior):
        features = posterior.feature_map(*inputs)
        mean, root = posterior.project(features.phi)
    else:
        features = feature_map(kernel, selected=selected)(*inputs)
        root = features.phi
    explained = FeatureOperator.from_features(root, diagonal=features.diagonal)
    return mean, sum_present([explained, omitted_covariance(kernel, x, selected=selected)])
