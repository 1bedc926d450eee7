"""The exact marginal likelihood, a chunk of rows at a time."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..inference.gaussian import gaussian_log_evidence
from ..kernels.lowrank import low_rank_covariance
from ..kernels.strategy import gaussian_observations


class StreamedMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """(log N(y; μ, K + S) + log priors) / n, as ``ExactMarginalLogLikelihood`` gives, without an n × m matrix.

    It streams any scales and sums of feature kernels under diagonal noise, and adds the trace term for a VFE kernel.
    For any other model it is GPyTorch's objective.

    Example:
        >>> mll = StreamedMarginalLogLikelihood(likelihood, model)  # doctest: +SKIP
        >>> loss = -mll(model(x), y)  # doctest: +SKIP
    """

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        covariance = low_rank_covariance(function_dist)
        if covariance is not None:
            observations = gaussian_observations(self.likelihood, function_dist.mean, target, *params, **kwargs)
            if observations is not None:
                evidence = gaussian_log_evidence(covariance, observations).to(observations.values.dtype)
                return self._add_other_terms(evidence, params) / covariance.num_rows
        return super().forward(function_dist, target, *params, **kwargs)
