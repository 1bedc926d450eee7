"""How GPyTorch's own ``ExactGP`` predicts with a feature kernel.

Its default strategy works with the covariance between test and training rows, at a cost that grows with n. This one
keeps the posterior of the m feature weights, and needs the training rows no more.
"""

from dataclasses import replace
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, ZeroLinearOperator
from torch import Tensor

from .._modes import ordinary_tensors, without_autocast
from .._noise import only_adds_noise, without_covariance
from ..linalg import FeatureOperator, LowRankCovariance, LowRankPosterior, Observations, Posterior
from ..linalg.operator import diagonal_of
from ..linalg.sites import sites_at
from .lowrank import joint_moments, low_rank_covariance


def gaussian_observations(
    likelihood: Likelihood, mean: Tensor, targets: Tensor, *params: Any, **kwargs: Any
) -> Observations | None:
    """The targets less the mean, with the likelihood's noise. ``None`` unless it only adds a diagonal."""
    if settings.observation_nan_policy.value() == "fill" or not only_adds_noise(likelihood, mean, *params, **kwargs):
        return None
    observed = likelihood(without_covariance(mean), *params, **kwargs)
    noise = observed.lazy_covariance_matrix
    if not isinstance(noise, DiagLinearOperator):
        return None
    return Observations((targets - observed.mean).unsqueeze(-1), diagonal_of(noise))


def observed_rows(covariance: LowRankCovariance, sites: Observations) -> tuple[LowRankCovariance, Observations]:
    """Under GPyTorch's policy ``"mask"``, both without the rows whose target is NaN in any member of the batch."""
    if settings.observation_nan_policy.value() != "mask":
        return covariance, sites
    gaps = sites.values.isnan()
    observed = ~gaps.reshape(-1, gaps.shape[-2]).any(0)
    tables = (*covariance.inputs, *sites)
    *inputs, values, variance = (t if t.shape[-2] != len(observed) else t[..., observed, :] for t in tables)
    return replace(covariance, inputs=tuple(inputs)), Observations(values, variance)


def feature_strategy(
    train_inputs: list[Tensor], train_prior: MultivariateNormal, targets: Tensor, likelihood: Likelihood
) -> DefaultPredictionStrategy:
    """A :class:`FeaturePredictionStrategy` where it applies, and GPyTorch's default otherwise."""
    applies = (
        low_rank_covariance(train_prior) is not None
        and gaussian_observations(likelihood, train_prior.mean, targets, train_inputs) is not None
    )
    strategy = FeaturePredictionStrategy if applies else DefaultPredictionStrategy
    return strategy(train_inputs, train_prior, targets, likelihood)


class PosteriorStrategy(DefaultPredictionStrategy):
    """Predicts from a posterior of :mod:`gpyx.linalg`. A subclass says how to find it, and how to read it."""

    def __init__(self, *args: Any, posterior: Posterior | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._posterior = posterior

    def _condition(self) -> Posterior:
        raise NotImplementedError

    def _moments(self, test_train_covar: Any) -> tuple[Tensor, LinearOperator]:
        """The mean, (..., t, 1), and the covariance of the zero-mean process at the test rows of this operator."""
        raise NotImplementedError

    def posterior(self) -> Any:
        """The posterior: constant and cached, unless ``detach_test_caches(False)`` asks for its gradients."""
        if settings.detach_test_caches.off() and torch.is_grad_enabled():
            return self._condition()
        if self._posterior is None:
            with ordinary_tensors(), torch.no_grad():
                self._posterior = self._condition()
        return self._posterior

    @without_autocast
    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        mean, covariance = self._moments(test_train_covar)
        mean = test_mean + mean.squeeze(-1)
        shape = (*mean.shape, mean.shape[-1])
        if settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*shape, dtype=mean.dtype, device=mean.device)
        return mean, covariance if covariance.shape == shape else covariance.expand(*shape)


class FeaturePredictionStrategy(PosteriorStrategy):
    """Predicts in O(m²) a point, and takes fantasy rows by extending the sums over the training rows."""

    def _condition(self) -> LowRankPosterior:
        prior = self.train_prior_dist
        sites = gaussian_observations(self.likelihood, prior.mean, self.train_labels, self.train_inputs)
        covariance = low_rank_covariance(prior)
        assert sites is not None and covariance is not None
        return LowRankCovariance.condition(*observed_rows(covariance, sites))

    def _moments(self, test_train_covar: FeatureOperator) -> tuple[Tensor, LinearOperator]:
        posterior = self.posterior().reading(test_train_covar.feature_map)
        kernel = self.train_prior_dist.lazy_covariance_matrix.kernel
        return joint_moments(kernel, posterior, test_train_covar.left, selected=True)

    @without_autocast
    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "FeaturePredictionStrategy":
        new = slice(self.num_train, None)
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        earlier = self.posterior()
        tracked = settings.detach_test_caches.off() or any(tensor.requires_grad for tensor in (targets, *inputs))
        with torch.set_grad_enabled(tracked and torch.is_grad_enabled()):
            sites = gaussian_observations(likelihood, full_output.mean, full_targets, full_inputs)
            assert sites is not None
            whole = low_rank_covariance(full_output)
            assert whole is not None
            covariance = replace(whole, inputs=(whole.inputs[0][..., new, :],))
            covariance, added = observed_rows(covariance, Observations(*sites_at(sites, new)))
            posterior = covariance.extend(earlier, added) if covariance.num_rows else earlier
        return type(self)(full_inputs, full_output, full_targets, likelihood, posterior=posterior)
