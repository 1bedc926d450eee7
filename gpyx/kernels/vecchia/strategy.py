"""How GPyTorch's own ``ExactGP`` predicts with a :class:`VecchiaKernel`: from neighbours, with no n × n matrix."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from linear_operator import LinearOperator
from linear_operator.operators import ConstantMulLinearOperator
from torch import Tensor

from ...linalg import Covariance, Observations
from ..callers import is_one_view
from ..lowrank import _behaves_as, under_scales
from ..strategy import PosteriorStrategy, gaussian_observations

NO_BATCHES = "VecchiaKernel and VecchiaGP take no batch of models or of data sets. Build one model for each."


def unevaluated(operator: LinearOperator) -> tuple[LazyEvaluatedKernelTensor, Any, Tensor | None] | None:
    """If this is a multiple of a kernel that has yet to be evaluated: its operator, the kernel, and that factor."""
    factor = None
    while isinstance(operator, ConstantMulLinearOperator):
        factor = operator._constant if factor is None else factor * operator._constant
        operator = operator.base_linear_op
    if not isinstance(operator, LazyEvaluatedKernelTensor):
        return None
    return operator, *under_scales(operator.kernel, factor)


def training_covariance(prior: MultivariateNormal, kind: type) -> Covariance | None:
    """The covariance of a model's output in training mode, if it is a multiple of a Vecchia kernel of this class."""
    found = unevaluated(prior.lazy_covariance_matrix) if type(prior) is MultivariateNormal else None
    if found is None:
        return None
    lazy, kernel, scale = found
    if not _behaves_as(kernel, kind) or lazy.params.keys() - {"evaluated"}:
        return None
    # A cached posterior must not bring the graph of a network that made the inputs into every prediction.
    x = lazy.x1 if torch.is_grad_enabled() else lazy.x1.detach()
    return kernel._covariance(x, scale, None) if is_one_view(lazy.x1, lazy.x2) else None


def vecchia_observations(
    likelihood: Likelihood, mean: Tensor, targets: Tensor, *params: Any, **kwargs: Any
) -> Observations:
    """The targets less the mean, with their noise, if Vecchia's approximation can take them."""
    observations = gaussian_observations(likelihood, mean, targets, *params, **kwargs)
    if observations is None or settings.observation_nan_policy.value() != "ignore":
        raise ValueError("VecchiaKernel needs independent Gaussian noise, and the observation_nan_policy 'ignore'.")
    if any(part.ndim > 2 for part in observations):
        raise ValueError(NO_BATCHES)
    return observations


class VecchiaPredictionStrategy(PosteriorStrategy):
    """Predicts a point from its nearest training rows. Fantasy rows join those, and the neighbours are found anew."""

    def __init__(self, kind: type, *args: Any) -> None:
        super().__init__(*args)
        self._kind = kind

    def _condition(self) -> Any:
        prior = self.train_prior_dist
        covariance = training_covariance(prior, self._kind)
        assert covariance is not None
        return covariance.condition(
            vecchia_observations(self.likelihood, prior.mean, self.train_labels, self.train_inputs)
        )

    def _moments(self, test_train_covar: LinearOperator) -> tuple[Tensor, LinearOperator]:
        found = unevaluated(test_train_covar)
        if found is None:
            raise ValueError("VecchiaKernel cannot predict from neighbours under lazily_evaluate_kernels(False).")
        return self.posterior().joint(found[0].x1)

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "VecchiaPredictionStrategy":
        if full_targets.ndim > 1 or full_output.batch_shape:
            raise ValueError(f"Fantasies cannot come in a batch: {NO_BATCHES}")
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        return type(self)(self._kind, full_inputs, full_output, full_targets, likelihood)
