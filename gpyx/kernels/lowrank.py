"""Finding the low-rank form Φ Φᵀ + diag(d) of feature kernels under any scales, sums, products and ``active_dims``."""

import math
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ProductStructureKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import SumLinearOperator
from torch import Tensor

from .._modes import is_transformed
from .._modules import evaluated, is_foreign
from ..linalg import DensePosterior, FeatureMap, FeatureOperator, LowRankCovariance, LowRankPosterior, Posterior
from ..linalg.dense import CovarianceFunction
from ..linalg.elementwise import Hadamard
from ..linalg.exact import exact
from ..linalg.operator import ExactFeatureOperator
from ..linalg.vecchia import VecchiaPosterior
from .callers import asking_for_new_rows, is_one_view
from .flaws import flaw_in_features, warn_of_flaws
from .stock import STOCK_FEATURES

_QUICK_ROWS = 200
_IS_SOUND: WeakKeyDictionary[Kernel, dict[bool, bool]] = WeakKeyDictionary()
"""For each kernel that was looked at, in each mode: whether its features can stand for it."""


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

    def _has_own_forward(self) -> bool:
        """Whether a subclass has replaced ``forward``, so that the feature map may not be the kernel's."""
        raise NotImplementedError

    def _is_plain_join(self) -> bool:
        """Whether it is no more than the sum or the product of its ``kernels``."""
        return False


def _behaves_as(kernel: Kernel, base: type[Kernel]) -> bool:
    """Whether the kernel is a ``base`` whose ``forward`` no subclass has replaced."""
    return type(kernel).forward is base.forward


def under_scales(kernel: Kernel, factor: Tensor | None = None) -> tuple[Any, Tensor | None]:
    """The kernel inside any ``ScaleKernel``, and the product of their scales and of ``factor``, if there are any."""
    while _behaves_as(kernel, ScaleKernel):
        factor, kernel = kernel.outputscale if factor is None else factor * kernel.outputscale, kernel.base_kernel
    return kernel, factor


def _branches(kernel: Kernel) -> Sequence[Kernel]:
    """The kernels of which this one is a plain scale, sum or product. A leaf has none."""
    if isinstance(kernel, LowRankKernel):
        return kernel.kernels if kernel._is_plain_join() else ()
    if _behaves_as(kernel, ScaleKernel):
        return (kernel.base_kernel,)
    return kernel.kernels if _behaves_as(kernel, AdditiveKernel) or _behaves_as(kernel, ProductKernel) else ()


def _seen_by(kernel: Kernel, x: Tensor, selected: bool) -> Tensor:
    """Here and below, ``selected`` says that the kernel's own ``active_dims`` are already applied.

    A ``ScaleKernel`` takes over those of its base.
    """
    return x if selected or kernel.active_dims is None else x.index_select(-1, kernel.active_dims)


def is_low_rank(kernel: Kernel) -> bool:
    """Whether :func:`feature_map` serves this kernel."""
    if isinstance(kernel, LowRankKernel):
        return not kernel._has_own_forward()
    branches = _branches(kernel)
    return all(map(is_low_rank, branches)) if branches else type(kernel) in STOCK_FEATURES


def may_be_dense(kernel: Kernel) -> bool:
    """Whether a low-rank kernel has a product or one of GPyTorch's kernels in it.

    Its features are then one of two ways to evaluate it, and dense algebra takes over wherever they would not do.
    """
    is_such = isinstance(kernel, ProductKernel) or type(kernel) in STOCK_FEATURES
    return is_such or any(map(may_be_dense, _branches(kernel)))


def has_penalty(kernel: Kernel) -> bool:
    """Whether some part of it is approximated by VFE, which has no dense form."""
    return any(getattr(part, "_residual_role", None) == "penalized" for part in kernel.modules())


def takes_input_variance(kernel: Kernel) -> bool:
    """Whether this kernel has features for Gaussian inputs. Those of a product are not the products of its factors'."""
    leaves = (
        part for part in kernel.modules() if isinstance(part, LowRankKernel) and not isinstance(part, AdditiveKernel)
    )
    return is_low_rank(kernel) and not may_be_dense(kernel) and all(leaf._takes_input_variance for leaf in leaves)


def feature_map(kernel: Kernel, *, selected: bool = False) -> FeatureMap:
    """The feature map of a low-rank kernel."""
    if isinstance(kernel, LowRankKernel):
        result = kernel._feature_map()
    elif isinstance(kernel, ScaleKernel):
        result = feature_map(kernel.base_kernel, selected=True).scaled(kernel.outputscale[..., None, None])
    elif type(kernel) in STOCK_FEATURES:
        result = STOCK_FEATURES[type(kernel)](kernel)
    else:
        result = joined_map(kernel)
    return result if selected else result.on_columns(kernel.active_dims)


def joined_map(kernel: AdditiveKernel | ProductKernel) -> FeatureMap:
    """The feature map of the sum or the product of its ``kernels``."""
    join = FeatureMap.product if isinstance(kernel, ProductKernel) else FeatureMap.sum
    return join([feature_map(part) for part in kernel.kernels])


@torch.no_grad()
def count_features(kernel: Kernel, x: Tensor, *, selected: bool = False) -> int:
    """The number of a low-rank kernel's features. A product's, of which there may be millions, are not formed."""
    few, branches = _seen_by(kernel, x[..., :2, :], selected), _branches(kernel)
    if not branches:
        return feature_map(kernel, selected=True)(few).phi.shape[-1]
    counts = [count_features(part, few, selected=isinstance(kernel, ScaleKernel)) for part in branches]
    return math.prod(counts) if isinstance(kernel, ProductKernel) else sum(counts)


@torch.no_grad()
def _is_sound(kernel: Kernel, x: Tensor, selected: bool) -> bool:
    """Whether no variance in it may be negative, and any features of a user's are deterministic and row by row."""
    x = _seen_by(kernel, x, selected)
    for name in ("raw_outputscale", "raw_constant", "raw_var"):
        constraint = getattr(kernel, f"{name}_constraint", None)
        if constraint is not None and (constraint.lower_bound < 0).any():
            return False
    if branches := _branches(kernel):
        return all(_is_sound(part, x, isinstance(kernel, ScaleKernel)) for part in branches)
    is_own = not any(map(is_foreign, kernel.modules()))
    return is_own or flaw_in_features(kernel, feature_map(kernel, selected=True), x) is None


def needs_matrix(kernel: Kernel, x: Tensor, num_rows: int, *, selected: bool = False) -> bool:
    """Whether a kernel that :func:`may_be_dense` has to be, for so many rows like ``x``.

    That is so if its features would be wrong, or would outnumber the rows.
    """
    if not may_be_dense(kernel) or has_penalty(kernel):
        return False
    verdicts = _IS_SOUND.setdefault(kernel, {})
    if kernel.training not in verdicts and not is_transformed():
        verdicts[kernel.training] = _is_sound(kernel, x, selected)
    return not verdicts.get(kernel.training, True) or count_features(kernel, x, selected=selected) > num_rows


def uses_features(kernel: Kernel, x: Tensor, num_rows: int | None = None, *, selected: bool = False) -> bool:
    """Whether the covariance of the rows ``x``, or of ``num_rows`` like them, is to be taken through features."""
    return is_low_rank(kernel) and not needs_matrix(kernel, x, num_rows or x.shape[-2], selected=selected)


def dense_matrix(kernel: Kernel, x1: Tensor, x2: Tensor | None, *, selected: bool = False) -> Tensor:
    """A low-rank kernel's matrix from those of its leaves. Without ``x2`` it is the training covariance of ``x1``."""
    x1, x2 = _seen_by(kernel, x1, selected), None if x2 is None else _seen_by(kernel, x2, selected)
    if type(kernel) in STOCK_FEATURES:
        return to_dense(kernel.forward(x1, x1 if x2 is None else x2))
    if not (branches := _branches(kernel)):
        features = feature_map(kernel, selected=True)
        return FeatureOperator.from_map(features, x1, x2, batch=kernel.batch_shape).to_dense()
    if isinstance(kernel, ScaleKernel):
        return dense_matrix(kernel.base_kernel, x1, x2, selected=True) * kernel.outputscale[..., None, None]
    join = torch.mul if isinstance(kernel, ProductKernel) else torch.add
    return reduce(join, (dense_matrix(part, x1, x2) for part in branches))


def sum_present(operators: Iterable[LinearOperator | None]) -> LinearOperator | None:
    """The lazy sum of the operators that are not ``None``, if there are any."""
    present = [operator for operator in operators if operator is not None]
    return SumLinearOperator(*present) if len(present) > 1 else next(iter(present), None)


def omitted_covariance(kernel: Kernel, x: Tensor, *, selected: bool = False) -> LinearOperator | None:
    """What a low-rank kernel's predictions at ``x`` have beyond its training covariance, if anything."""
    x = _seen_by(kernel, x, selected)
    if isinstance(kernel, LowRankKernel):
        return kernel._omitted_covariance(x)
    if isinstance(kernel, ScaleKernel):
        inner = omitted_covariance(kernel.base_kernel, x, selected=True)
        return None if inner is None else inner * kernel.outputscale[..., None, None]
    return None if type(kernel) in STOCK_FEATURES else joined_omission(kernel, x)


def joined_omission(kernel: AdditiveKernel | ProductKernel, x: Tensor) -> LinearOperator | None:
    """:func:`omitted_covariance` for the sum or the product of its ``kernels``."""
    omitted = [omitted_covariance(part, x) for part in kernel.kernels]
    if not isinstance(kernel, ProductKernel) or all(part is None for part in omitted):
        return sum_present(omitted)
    maps = ((feature_map(part).without_penalty(), part.batch_shape) for part in kernel.kernels)
    trained = [FeatureOperator.from_map(features, x, batch=batch) for features, batch in maps]
    wholes = (one if more is None else SumLinearOperator(one, more) for one, more in zip(trained, omitted, strict=True))
    return SumLinearOperator(Hadamard(*wholes), Hadamard(*trained) * -1.0)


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
    if isinstance(lazy, LazyEvaluatedKernelTensor) and is_one_view(lazy.x1, lazy.x2):
        if lazy.params or not uses_features(lazy.kernel, lazy.x1, selected=True):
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
    if posterior is None and not uses_features(kernel, x, selected=selected):
        return mean, exact(to_linear_operator(at_new_rows(kernel)(x)))
    if isinstance(posterior, LowRankPosterior):
        features = posterior.feature_map(*inputs)
        mean, root = posterior.project(features.phi)
    else:
        features = feature_map(kernel, selected=selected)(*inputs)
        root = features.phi
    explained = ExactFeatureOperator.from_features(root, diagonal=features.diagonal)
    return mean, exact(sum_present([explained, omitted_covariance(kernel, x, selected=selected)]))
