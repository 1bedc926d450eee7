"""GPyTorch priors that keep a kernel with many inputs from overfitting few rows."""

import math
from collections.abc import Sequence

import torch
from gpytorch.priors import NormalPrior
from torch import Tensor

from ._checks import check_positive

__all__ = ["HierarchicalLengthscalePrior"]

_LOG_TWO_PI = math.log(2 * math.pi)


class HierarchicalLengthscalePrior(NormalPrior):
    """A weak prior that draws a kernel's d lengthscales towards each other, and their common size towards √d.

        log ℓⱼ ~ N(m, s²)        m ~ N(log √d, t²)

    With a lengthscale for each input, the evidence alone can explain a few noisy rows by chance. Under this prior an
    input must earn a lengthscale unlike the others'. √d is about the distance between two rows of standardised inputs
    (Hvarfner et al., 2024). The common size m is integrated out, and d is the last dimension of the lengthscale.

    ``log_prob`` is the density of log ℓ, as for a GPyTorch prior with ``transform=torch.log``. So a fit finds the
    posterior mode of the logarithms. That of ℓ itself would shrink without limit as d grows.

    Args:
        spread: The standard deviation s of each logarithm around the common one.
        common_spread: The standard deviation t of the common logarithm.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> prior = gpyx.priors.HierarchicalLengthscalePrior()
        >>> kernel = gpytorch.kernels.MaternKernel(ard_num_dims=4, lengthscale_prior=prior)
        >>> bool(prior.log_prob(torch.tensor([2.0, 2, 2, 2])) > prior.log_prob(torch.tensor([1.0, 4, 1, 4])))
        True
    """

    def __init__(self, *, spread: float = 1.0, common_spread: float = 1.5) -> None:
        super().__init__(0.0, 1.0, transform=torch.log)
        self.spread = check_positive("spread", spread)
        self.common_spread = check_positive("common_spread", common_spread)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density of the logarithms of the lengthscales ``x``, (..., d). Its shape is (...)."""
        count = x.shape[-1]
        logs = x.log() - math.log(count) / 2
        common, along = logs.mean(-1), self.spread**2 + count * self.common_spread**2
        squares = (logs - common.unsqueeze(-1)).square().sum(-1) / self.spread**2 + count * common.square() / along
        return -(squares + 2 * (count - 1) * math.log(self.spread) + math.log(along) + count * _LOG_TWO_PI) / 2

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Lengthscales of this shape, whose last dimension is d."""
        shape = torch.Size(sample_shape or (1,))
        own, common = (super(NormalPrior, self).rsample(size) for size in (shape, (*shape[:-1], 1)))
        return (math.sqrt(shape[-1]) * (self.spread * own + self.common_spread * common).exp()).view(sample_shape)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """The same as :meth:`rsample`, without a gradient."""
        return self.rsample(sample_shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(spread={self.spread:g}, common_spread={self.common_spread:g})"
