"""The kernel of an infinitely wide network of error functions."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .._keywords import checks_keywords
from .._parameters import Constrained, log_scale, register


@checks_keywords()
class ArcSineKernel(Kernel):
    """The kernel of an infinitely wide network of sigmoid units, also called the neural network kernel.

        k(x, x') = (2/π) asin(q(x, x') / √((1 + q(x, x)) (1 + q(x', x'))))        q(a, b) = 2/ℓ₀² + 2 Σⱼ aⱼbⱼ/ℓⱼ²

    It is the limit of :class:`ErfNetworkKernel` as the units grow in number (Lázaro-Gredilla, 2010, section 5.1.2). It
    has no finite features, so a GP with it takes O(n³) time. It is not stationary, so centre the inputs, as gpyx's
    models do.

    Args:
        bias_lengthscale_prior, bias_lengthscale_constraint: A GPyTorch prior and constraint on ℓ₀, which starts at 1.
        **kwargs: The keywords of GPyTorch's ``Kernel``. With ``ard_num_dims`` each column has its own lengthscale.

    Example:
        >>> import torch, gpyx
        >>> round(gpyx.kernels.ArcSineKernel()(torch.zeros(1, 3), diag=True).item(), 4)  # (2/π) asin(2/3)
        0.4646
    """

    has_lengthscale = True
    bias_lengthscale = Constrained("The inverse standard deviation ℓ₀ of the units' biases, shape (..., 1, 1).")
    _has_unit_variance = False

    def __init__(
        self,
        *,
        bias_lengthscale_prior: Prior | None = None,
        bias_lengthscale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        register_bias_lengthscale(self, bias_lengthscale_prior, bias_lengthscale_constraint)

    @property
    def is_stationary(self) -> bool:
        return False

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError("ArcSineKernel does not take last_dim_is_batch. Sum kernels with active_dims instead.")
        first = self._embed(x1)
        second = first if x2 is x1 else self._embed(x2)
        sine = (first * second).sum(-1) if diag else first @ second.mT
        limit = 1 - torch.finfo(sine.dtype).eps  # far from the origin, rounding reaches 1, where asin has no slope
        return sine.clamp(-limit, limit).asin() * (2 / math.pi)

    def _embed(self, x: Tensor) -> Tensor:
        """Points in the unit ball whose inner products are the argument of the arcsine."""
        scaled = x / self.lengthscale
        augmented = torch.cat([scaled, self.bias_lengthscale.reciprocal().expand(*scaled.shape[:-1], 1)], -1)
        return augmented * (0.5 + augmented.square().sum(-1, keepdim=True)).rsqrt()


def register_bias_lengthscale(kernel: Kernel, prior: Prior | None, constraint: Interval | None) -> None:
    """Give a kernel with a lengthscale the parameter behind its ``bias_lengthscale``."""
    start = kernel.raw_lengthscale.new_ones(*kernel.batch_shape, 1, 1)
    register(kernel, "bias_lengthscale", start, prior=prior, constraint=constraint or log_scale())
