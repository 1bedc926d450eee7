"""The mistakes in a user's ``features`` that would give a plausible wrong answer."""

from weakref import WeakSet

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._modes import is_transformed
from .._modules import is_foreign
from .._random import forked_generators
from .._warn import warn
from ..linalg import FeatureMap

_ROWS = 6
_DRIFT = 0.1
"""An iteration such as that of a spectral norm moves less in one call. Dropout moves more."""
_SEEN: WeakSet[Kernel] = WeakSet()


@torch.no_grad()
def flaw_in_features(kernel: Kernel, features: FeatureMap, x: Tensor, drift: float = _DRIFT) -> str | None:
    """What is wrong with the ``features`` of a kernel at the first few of these rows, and how to mend it.

    Two calls may differ by this ``drift``, as a share of the largest feature.
    """
    x = x[..., :_ROWS, :].detach()
    with forked_generators(x.device):
        phi, again = features(x).phi, features(x).phi
        apart = [features(x[..., rows, :]).phi for rows in (slice(2), slice(2, None))] if x.shape[-2] > 3 else [phi]
    own = (type(part).__name__ for part in kernel.modules() if is_foreign(part))
    name, tolerance = next(own, type(kernel).__name__), torch.finfo(phi.dtype).eps ** 0.4 * phi.abs().max()
    change = (phi - again).abs().max()
    if change > tolerance + drift * phi.abs().max():
        return (
            f"The features of {name} differ between two calls on the same rows, but must be deterministic, as the "
            "backward pass computes them again. Take out any dropout or other randomness, or call eval() on that layer."
        )
    tolerance = tolerance + 10 * change
    if any(part.shape[-1] != phi.shape[-1] for part in apart) or ((phi - torch.cat(apart, -2)).abs() > tolerance).any():
        return (
            f"The features of {name} depend on which other rows come with a row, but must treat each row alone, as "
            "they are computed in chunks. Keep any mean, range or batch norm over the rows in a fixed buffer."
        )
    return None


def is_unchecked(kernel: Kernel, x: Tensor) -> bool:
    """Whether a kernel has a part of the user's, and meets rows for the first time. It then counts as met."""
    if kernel in _SEEN or x.shape[-2] == 0 or is_transformed():
        return False
    _SEEN.add(kernel)
    return any(map(is_foreign, kernel.modules()))


def warn_of_flaws(kernel: Kernel, features: FeatureMap, x: Tensor) -> None:
    """For a model of GPyTorch's, which has no constructor of gpyx's to refuse the kernel."""
    if is_unchecked(kernel, x) and (flaw := flaw_in_features(kernel, features, x)):
        warn(flaw)
