"""Which algebra of :mod:`gpyx.linalg` serves a tree of GPyTorch kernels: the low-rank, Vecchia's or the dense one."""

from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..linalg import Covariance, DenseCovariance, LowRankCovariance
from .lowrank import _behaves_as, at_new_rows, feature_map, under_scales, uses_features
from .vecchia import VecchiaKernel
from .vecchia.strategy import training_covariance


def is_vecchia(kernel: Kernel) -> bool:
    """Whether this is a :class:`VecchiaKernel` under any scales."""
    return _behaves_as(under_scales(kernel)[0], VecchiaKernel)


def has_vecchia(module: nn.Module) -> bool:
    """Whether a :class:`VecchiaKernel` is anywhere in it."""
    return any(isinstance(part, VecchiaKernel) for part in module.modules())


def refuse_buried_vecchia(module: nn.Module) -> None:
    """Raise if dense algebra is about to stand in for the approximation that a user asked for."""
    if has_vecchia(module):
        raise TypeError(
            "VecchiaKernel must be the model's whole kernel, apart from a ScaleKernel, and keep its own forward. Put "
            "any other terms or factors into its local_kernel or global_kernel."
        )


def covariance_of(kernel: Kernel, *inputs: Tensor, features: bool | None = None) -> Covariance:
    """The kernel's covariance of these rows. A caller that has decided whether to use its ``features`` says so."""
    if uses_features(kernel, inputs[0]) if features is None else features:
        return LowRankCovariance(feature_map(kernel), inputs)
    if is_vecchia(kernel):
        inner, scale = under_scales(kernel)
        return inner._covariance(inputs[0], scale, kernel.active_dims)
    refuse_buried_vecchia(kernel)
    return DenseCovariance(kernel, inputs[0], at_new_rows(kernel))


def vecchia_covariance(prior: MultivariateNormal) -> Covariance | None:
    """The covariance of a model's output in training mode, if it is still an unevaluated :class:`VecchiaKernel`."""
    return training_covariance(prior, VecchiaKernel)
