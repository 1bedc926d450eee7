"""Whether a Gaussian likelihood, which may be a user's subclass, is a noise that is added to the function."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator, RootLinearOperator, ZeroLinearOperator
from torch import Tensor

from ._modules import is_overridden


def without_covariance(mean: Tensor) -> MultivariateNormal:
    """The distribution of a function that is known to be ``mean``, (..., n)."""
    zero = ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=mean.dtype, device=mean.device)
    return MultivariateNormal(mean, zero)


@torch.no_grad()
def only_adds_noise(likelihood: Any, mean: Tensor, *params: Any, **kwargs: Any) -> bool:
    """Whether what its ``marginal`` adds to a covariance is the same for any. That of a subclass is tried on two."""
    if not is_overridden(likelihood, "marginal", "__call__"):
        return True
    root = torch.linspace(0.5, 1.5, mean.shape[-1], dtype=mean.dtype, device=mean.device).expand_as(mean)[..., None]
    probes, vector = [RootLinearOperator(size * root) for size in (1.0, 2.0)], root.cos() / mean.shape[-1]
    results = [likelihood(MultivariateNormal(mean, probe), *params, **kwargs) for probe in probes]
    first, second = (result.lazy_covariance_matrix @ vector for result in results)
    return torch.equal(results[0].mean, results[1].mean) and torch.allclose(
        second - first,
        (probes[1] @ vector - probes[0] @ vector).expand_as(first),
        100 * torch.finfo(mean.dtype).eps ** 0.75,
    )


@torch.no_grad()
def adds_its_noise(likelihood: Any) -> bool:
    """Whether its ``marginal`` leaves the mean, and adds the diagonal that its attribute ``noise`` tells."""
    noise = likelihood.noise
    mean = noise.new_ones(*noise.shape[:-1], 3 if noise.shape[-1] == 1 else noise.shape[-1])
    try:
        observed = likelihood(without_covariance(mean)) if only_adds_noise(likelihood, mean) else None
    except (IndexError, TypeError, ValueError):  # it needs the inputs
        return False
    if observed is None or not isinstance(observed.lazy_covariance_matrix, DiagLinearOperator):
        return False
    return torch.equal(observed.mean, mean) and torch.allclose(observed.variance, noise.expand_as(mean))
