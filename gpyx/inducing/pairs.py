"""The covariance between two different sets of inducing variables.

A model needs it to give the posterior of other features than its own. It has a closed form if either set is points, or
if both are Gaussian windows.
"""

from gpytorch.kernels import Kernel
from torch import Tensor

from .base import InducingFeatures
from .points import Points
from .windows import WindowFeatures, covariance_between


def _is_plain(features: InducingFeatures, kind: type[InducingFeatures]) -> bool:
    """Whether the features are of this kind, with its covariances."""
    return type(features)._prepare is kind._prepare


def covariance_with_prepared(kernel: Kernel, targets: InducingFeatures, inducing: InducingFeatures) -> Tensor:
    """cov(v, u), (..., m', m), for ``targets`` v as they are, and ``inducing`` u as their ``_prepare`` scales them."""
    if targets is inducing and _is_plain(inducing, InducingFeatures):
        return inducing.covariance(kernel)
    if _is_plain(targets, Points):
        return inducing._cross(kernel, inducing._prepare(kernel)[1], targets.z)
    if _is_plain(inducing, Points):
        return targets.cross_covariance(kernel, inducing.z).mT
    if _is_plain(targets, WindowFeatures) and _is_plain(inducing, WindowFeatures):
        rbf, windows = targets._rbf(kernel), targets._windows()
        return covariance_between(rbf, windows, inducing._windows()) * windows.log_sizes(rbf.lengthscale).exp()
    raise TypeError(
        f"The covariance of {type(targets).__name__} with {type(inducing).__name__} is unknown. Features of your own "
        "go with Points, on either side."
    )
