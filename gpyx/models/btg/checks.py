"""What BTG refuses before it changes anything."""

from numbers import Real
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood

from ..._checks import check_positive
from ...kernels.lowrank import is_low_rank
from ...linalg.memory import require_dense_fits

_DENSE_MATRICES = 8
"""How many n × n matrices the loss and gradient at one node hold at their peak."""
_ADVICE = "Give it a feature kernel, such as gpyx.kernels.SparseSpectrumKernel, or use gpyx.SSGP with transform=."


def check_size(kernel: Kernel | None, batch: torch.Size, num_rows: int, device: torch.device) -> None:
    """Refuse a dense kernel, which the default is, on so many rows that a single node cannot fit."""
    if kernel is None or not is_low_rank(kernel):
        matrices = _DENSE_MATRICES * batch.numel()
        require_dense_fits(num_rows, matrices, torch.float64, device, "BTG with a dense kernel", _ADVICE)


def zero_or_positive(name: str, value: Any) -> float:
    """Return ``value`` if it is a finite number that is not negative."""
    return 0.0 if isinstance(value, Real) and value == 0 else check_positive(name, value)


def check_likelihood(likelihood: Any, batch: torch.Size) -> None:
    """Raise unless ``likelihood`` is left out, or is Gaussian and suits the ``batch``."""
    if likelihood is None:
        return
    if not isinstance(likelihood, GaussianLikelihood):
        raise TypeError(f"BTG needs a GaussianLikelihood, got {type(likelihood).__name__}. Use gpyx.GP for others.")
    own = likelihood.raw_noise.shape[:-1]
    if len(own) > len(batch) or any(
        size not in (1, wanted) for size, wanted in zip(own[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(f"likelihood has the batch shape {tuple(own)}, but x sets the batch {tuple(batch)}.")
