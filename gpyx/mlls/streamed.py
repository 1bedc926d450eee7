"""The exact marginal likelihood, a chunk of rows at a time."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from .._modes import without_autocast
from ..inference.gaussian import gaussian_log_evidence
from ..kernels.covariance import refuse_buried_vecchia, vecchia_covariance
from ..kernels.lowrank import low_rank_covariance
from ..kernels.strategy import gaussian_observations, observed_rows
from ..kernels.vecchia.strategy import vecchia_observations
from ..linalg import Covariance, LowRankCovariance


class StreamedMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """The exact marginal log likelihood of an ``ExactGP``, computed a chunk of rows at a time.

        (log N(y; μ, K + S) + log priors) / n

    It is a drop-in replacement for ``ExactMarginalLogLikelihood``, with the same value and gradients. For feature
    kernels, and scales and sums of them, under a diagonal noise covariance S, it takes O(nm²) time and never holds the
    n × m features at once. For a VFE kernel it adds the trace term. For a :class:`gpyx.kernels.VecchiaKernel` it
    is that kernel's approximation, in linear time. For any other model it is GPyTorch's objective.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: The ``ExactGP``. Its priors and added loss terms count.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> class Regression(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpyx.kernels.SparseSpectrumKernel(num_frequencies=10, num_dims=1)
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))
        >>> x = torch.linspace(0, 6, 100, dtype=torch.float64)
        >>> model = Regression(x, x.sin()).double()
        >>> mll = gpyx.mlls.StreamedMarginalLogLikelihood(model.likelihood, model)
        >>> (-mll(model(x), x.sin())).backward()
    """

    @without_autocast
    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        covariance: Covariance | None
        observed, observations = (self.likelihood, function_dist.mean, target, *params), None
        if (covariance := low_rank_covariance(function_dist)) is not None:
            observations = gaussian_observations(*observed, **kwargs)
        elif (covariance := vecchia_covariance(function_dist)) is not None:
            observations = vecchia_observations(*observed, **kwargs)
        else:
            refuse_buried_vecchia(self.model)
        if covariance is None or observations is None:
            return super().forward(function_dist, target, *params, **kwargs)
        if isinstance(covariance, LowRankCovariance):
            covariance, observations = observed_rows(covariance, observations)
        evidence = gaussian_log_evidence(covariance, observations).to(observations.values.dtype)
        return self._add_other_terms(evidence, params) / function_dist.event_shape.numel()
