"""The covariance of too many rows to factorise: inducing points for most of the kernel, and neighbours for the rest.

The m points take Q = K_xu K_uu⁻¹ K_ux, and the same kernel, scaled to the share of its variance that Q misses, stands
for the residual. The training rows count as independent given the points, as under FITC, which needs no search among
them. A prediction then adds the residuals of its nearest rows, by kriging. Neighbours alone would be too few for a weak
signal, and the points alone too few for fine structure.
"""

from dataclasses import replace
from typing import Any

from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor

from ...data.rows import choose_rows
from ...inducing import Points
from ...kernels import InducingFeatureKernel, VecchiaKernel
from ...linalg.vecchia import VecchiaCovariance

_JITTER = 1e-6
_PROBES = 512
_LEAST_SHARE = 1e-6
_UNUSED: dict[str, Any] = {"lengthscale_constraint": Positive()}
"""Without it every new kernel makes one on the default device, even if it has no lengthscale."""


def _some(x: Tensor, count: int, seed: int) -> Tensor:
    return x[choose_rows(len(x), min(count, len(x)), seed).to(x.device)]


def points_and_neighbors(kernel: Kernel, x: Tensor, num_inducing: int, num_neighbors: int) -> VecchiaCovariance:
    """The approximation of ``kernel`` at the rows ``x``. It has no parameters of its own."""
    points = Points(_some(x, num_inducing, 0), learn=False).to(x)
    features = InducingFeatureKernel(kernel, points, approximation="sor", jitter=_JITTER, **_UNUSED)
    both = VecchiaKernel(kernel, features, 1, num_prediction_neighbors=num_neighbors, seed=0, **_UNUSED)
    probes, whole = _some(x, _PROBES, 1), both._approximate(x)
    share = 1 - features.features(probes).double().square().sum() / kernel(probes, diag=True).double().sum()
    local = whole.local._replace(scale=whole.local.scale * share.clamp_min(_LEAST_SHARE))
    return replace(whole, local=local, num_neighbors=0)
