"""The default local kernel of a Vecchia GP: its start, and what keeps its parameters within the reach of a gradient."""

from typing import Any

import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from ..._parameters import Ceiling, inside
from ...kernels import MaternMixtureKernel
from ...kernels.vecchia.metric import column_rates, lengthscales_of
from ..initialization import Initializer

_MOST_VARIANCE = 1e4
"""The bound on its variance, in those of y. A trend would draw that and the lengthscales up together, until the
differences between neighbours were lost in rounding."""
_SPREAD = 1.0
"""The standard deviation of the logarithms in :func:`straying`."""


def default_kernel(initializer: Initializer) -> ScaleKernel:
    """A scaled :class:`MaternMixtureKernel` with a lengthscale for each input."""
    kernel = initializer.scaled(MaternMixtureKernel(**initializer.kernel_options()))
    variance = kernel.outputscale.detach()
    bounds = Ceiling(0.0, 1.0).to(variance)
    bounds.upper_bound = _MOST_VARIANCE * variance  # far below which a step is a ratio, as on a log scale
    kernel.register_constraint("raw_outputscale", bounds)
    kernel.outputscale = variance
    return kernel


def is_default(model: Any) -> bool:
    """Whether the model built its local kernel, and nobody has put another in its place."""
    base = getattr(model.local_kernel, "base_kernel", None)
    return model._own_local_kernel and isinstance(base, MaternMixtureKernel)


def straying(kernel: ScaleKernel, scales: Tensor) -> Tensor:
    """Minus the log of a wide prior that draws the weights together, and the lengthscales in units of these ``scales``.

    A sample, or wrong neighbours, can switch off an input or a term by a value so extreme that no gradient brings it
    back. The early stages of a fit add this to their loss.
    """
    base = kernel.base_kernel
    logs = (base.lengthscale / scales).log(), base.raw_weights, torch.nn.functional.pad(base.rates.log(), (0, 1))
    return torch.stack([(part - part.mean()).square().sum() for part in logs]).sum() / (2 * _SPREAD**2)


def unit_lengthscales(kernel: Any, x: Tensor) -> Tensor:
    """Lengthscales in the ratios of any kernel's, (1, d), under which the rows ``x`` spread over a unit distance."""
    rates = column_rates(kernel, lengthscales_of(kernel), x).clamp_min(1e-3)
    return ((x * rates).var(0).sum().sqrt().clamp_min(1e-9) / rates)[None]


@torch.no_grad()
def start_again(kernel: ScaleKernel, x: Tensor, variance: Tensor) -> None:
    """Start the kernel anew for a residual of this ``variance``. Only the ratios of its lengthscales stay."""
    base, fresh = kernel.base_kernel, MaternMixtureKernel()
    base.lengthscale = inside(base.raw_lengthscale_constraint, unit_lengthscales(kernel, x).to(variance))
    base.weights, base.rates = fresh.weights, inside(base.raw_rates_constraint, fresh.rates.to(variance))
    kernel.outputscale = inside(kernel.raw_outputscale_constraint, variance.squeeze())
