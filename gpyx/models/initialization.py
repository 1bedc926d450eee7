""":class:`Initializer`: the default kernel and mean of a new model, with starting values that follow from its data."""

from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean, MultitaskMean
from torch import Tensor

from .._checks import check_count
from .._parameters import log_scale
from .._random import RandomStream
from ..data.spacing import reach
from ..data.units import Units
from ..linalg.memory import require_features_fit


@dataclass(frozen=True)
class Initializer:
    """Builds a new model's default kernel and mean, with starting values from a sample of its standardised data.

    Lengthscales start at half of each input's range, and the signal variance at the variance of the targets
    (Lázaro-Gredilla, 2010, section 2.3.1). :meth:`gpyx.GP._make_kernel` receives one of these.

    Attributes:
        x: The standardised inputs of the sample, shape (..., n, d), in float64.
        latent: Rough values of the standardised latent function there, shape (..., n, k), in float64.
        dtype: The model's precision.
        random: The model's random stream. ``random.seed()`` gives a seed for a kernel's own draws.
    """

    x: Tensor
    latent: Tensor
    dtype: torch.dtype
    random: RandomStream
    sampled_from: int | None = None
    """The model's number of rows, if these are a sample of them."""

    @property
    def num_rows(self) -> int:
        """The number of the model's training rows, of which ``x`` may hold fewer."""
        return self.sampled_from or self.x.shape[-2]

    @property
    def num_dims(self) -> int:
        """The number of input columns, d."""
        return self.x.shape[-1]

    def lengthscale(self) -> Tensor:
        """Half of each input's range, or 1 for a constant input, shape (..., 1, d).

        A few wild values do not count towards the range. With dozens of inputs or more, all lengthscales are longer by
        the factor that brings two typical rows within 2.5 of them.
        """
        return reach(self.x)

    def _require_room(self, keyword: str, count: int | None, each: int = 1) -> None:
        """Refuse a number of features that cannot fit, before any time goes into starting them."""
        if count is not None:
            require_features_fit(keyword, check_count(keyword, count), self.x.shape[:-2].numel(), self.x.device, each)

    def kernel_options(self) -> dict[str, Any]:
        """The keywords of a kernel with a lengthscale for each input and batch member."""
        return {"ard_num_dims": self.num_dims, "batch_shape": self.x.shape[:-2], "lengthscale_constraint": log_scale()}

    def scaled(self, base: Kernel) -> ScaleKernel:
        """``base`` under a ``ScaleKernel``, with the scale and any lengthscales set to their starting values.

        A lengthscale that several inputs or batch members share starts at the mean of their starting values.
        """
        kernel = ScaleKernel(base, batch_shape=self.x.shape[:-2], outputscale_constraint=log_scale())
        kernel.to(self.x.device, self.dtype)
        kernel.outputscale = Units.of(self.latent).scale.square().mean((-2, -1)).to(self.dtype)
        if base.has_lengthscale:
            start, own = self.lengthscale(), base.raw_lengthscale.shape
            start = start if base.active_dims is None else start[..., base.active_dims]
            base.lengthscale = (start.sum_to_size(own) * (own.numel() / start.numel())).to(self.dtype)
        return kernel

    def rbf(self) -> ScaleKernel:
        """The default kernel: a scaled RBF kernel with a lengthscale for each input."""
        return self.scaled(RBFKernel(**self.kernel_options()))

    def mean(self) -> Mean:
        """The default mean: a constant for each column of y, which starts at that column's average."""
        levels = self.latent.mean(-2).to(self.dtype).unbind(-1)
        means = [ConstantMean(batch_shape=level.shape).to(level).initialize(constant=level) for level in levels]
        return means[0] if len(means) == 1 else MultitaskMean(means, num_tasks=len(means))


def learned_frequencies(num_rows: int, num_dims: int) -> int:
    """How many frequencies, or weight vectors, so many rows can learn: ten rows for each of their parameters."""
    return min(num_rows // max(10 * num_dims, 20), 50 * num_dims, 250)
