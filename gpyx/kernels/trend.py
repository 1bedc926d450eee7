""":class:`AdditiveTrendKernel`: a line and a few soft steps along each input, as a feature kernel."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count
from .._keywords import checks_keywords
from .feature import FeatureKernel

_REACH = 1.1
"""The outermost steps lie so many standard deviations from the mean."""


@checks_keywords(hidden=["lengthscale_prior", "lengthscale_constraint"])
class AdditiveTrendKernel(FeatureKernel):
    """A sum of one simple curve for each of d standardised inputs: a straight line, or q soft steps.

        k(x, x') = Σⱼ xⱼxⱼ' / d        or        k(x, x') = Σⱼ Σᵢ tanh 2(xⱼ − cᵢ) tanh 2(xⱼ' − cᵢ) / (dq)

    The centres cᵢ are spread evenly from −1.1 to 1.1. It has no parameters, and d or dq features. As the global kernel
    of a :class:`gpyx.VecchiaGP` it lets all rows tell of the many small effects in a wide table, which a row's few
    neighbours cannot.

    Args:
        num_steps: The number of steps along each input, q. With 0 the curves are straight lines.
        **kwargs: The keywords of GPyTorch's ``Kernel``, such as ``active_dims``.

    Example:
        >>> import torch, gpyx
        >>> kernel = gpyx.kernels.AdditiveTrendKernel() + gpyx.kernels.AdditiveTrendKernel(4, active_dims=[0, 1])
        >>> kernel.features(torch.zeros(5, 3)).shape
        torch.Size([5, 11])
    """

    _has_unit_variance = False

    def __init__(self, num_steps: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_steps = check_count("num_steps", num_steps, minimum=0)

    def features(self, x: Tensor) -> Tensor:
        if self.num_steps:
            places = torch.arange(self.num_steps, dtype=x.dtype, device=x.device)
            centres = _REACH * (2 * places + 1 - self.num_steps) / max(self.num_steps - 1, 1)
            x = (2 * (x.unsqueeze(-1) - centres)).tanh().flatten(-2)
        return x / math.sqrt(x.shape[-1])
