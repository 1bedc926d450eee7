""":class:`AdditiveTrendKernel`: a line and a few soft steps along each input, as a feature kernel."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import check_count
from .._keywords import checks_keywords
from .._parameters import Constrained, log_scale, register
from .feature import FeatureKernel

_REACH = 1.1
"""The outermost steps lie so many standard deviations from the mean."""


@checks_keywords(hidden=["lengthscale_prior", "lengthscale_constraint"])
class AdditiveTrendKernel(FeatureKernel):
    """A sum of one simple curve for each of d standardised inputs: a straight line, or q soft steps.

        k(x, x') = v Σⱼ xⱼxⱼ' / d        or        k(x, x') = v Σⱼ Σᵢ tanh 2(xⱼ − cᵢ) tanh 2(xⱼ' − cᵢ) / (dq)

    The centres cᵢ are spread evenly from −1.1 to 1.1. It has d or dq features, and like GPyTorch's ``LinearKernel`` its
    own ``variance`` v. As the global kernel of a :class:`gpyx.VecchiaGP` it lets all rows tell of the many small
    effects in a wide table, which a row's few neighbours cannot.

    Args:
        num_steps: The number of steps along each input, q. With 0 the curves are straight lines.
        variance_prior, variance_constraint: A GPyTorch prior and constraint on v, which starts at 1.
        **kwargs: The keywords of GPyTorch's ``Kernel``, such as ``active_dims``.

    Example:
        >>> import torch, gpyx
        >>> kernel = gpyx.kernels.AdditiveTrendKernel() + gpyx.kernels.AdditiveTrendKernel(4, active_dims=[0, 1])
        >>> kernel.features(torch.zeros(5, 3)).shape
        torch.Size([5, 11])
    """

    variance = Constrained("v, with the kernel's batch shape.")
    _has_unit_variance = False

    def __init__(
        self,
        num_steps: int = 0,
        *,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_steps = check_count("num_steps", num_steps, minimum=0)
        start = torch.ones(self.batch_shape)
        register(self, "variance", start, prior=variance_prior, constraint=variance_constraint or log_scale())

    def features(self, x: Tensor) -> Tensor:
        if self.num_steps:
            places = torch.arange(self.num_steps, dtype=x.dtype, device=x.device)
            centres = _REACH * (2 * places + 1 - self.num_steps) / max(self.num_steps - 1, 1)
            x = (2 * (x.unsqueeze(-1) - centres)).tanh().flatten(-2)
        return x * (self.variance[..., None, None] / x.shape[-1]).sqrt()
