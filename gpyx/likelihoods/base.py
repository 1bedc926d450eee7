"""The base of gpyx's likelihoods, which gives them GPyTorch's interface.

A likelihood states its formulas once, as a :class:`Pointwise` one for EP and Laplace's method. GPyTorch's ``forward``,
``expected_log_prob`` and ``log_marginal`` follow from those, so it serves variational models too.
"""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from torch import Tensor
from torch.distributions import Distribution

from .pointwise import LEAST_VARIANCE, Pointwise


class PointwiseLikelihood(Pointwise, _OneDimensionalLikelihood):
    """A log-concave likelihood whose GPyTorch methods come from its :class:`Pointwise` ones."""

    log_concave = True

    def offset(self, like: Tensor, **per_row: Any) -> Tensor | float:
        """What the per-row keywords add to the latent function."""
        if per_row.get("exposure") is not None:
            raise ValueError(
                "exposure= applies to PoissonLikelihood and OverdispersedPoissonLikelihood, not to "
                f"{type(self).__name__}. Leave it out."
            )
        return 0.0

    def encode(self, y: Tensor) -> Tensor:
        """Checked targets, as the other methods take them."""
        self.check_targets(y)
        return y

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Distribution:
        return self.conditional(function_samples + self.offset(function_samples, **kwargs))

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        return self._expected_log_density(*self._arguments(observations, function_dist, kwargs))

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        y, mean, variance = self._arguments(observations, function_dist, kwargs)
        return self.tilted(y.double(), mean.double(), variance.double()).log_mass.to(mean.dtype)

    def _arguments(self, y: Tensor, latent: MultivariateNormal, per_row: dict[str, Any]) -> tuple[Tensor, ...]:
        mean = latent.mean + self.offset(latent.mean, **per_row)
        return self.encode(y.to(mean.dtype)), mean, latent.variance.clamp_min(LEAST_VARIANCE)

    def _expected_log_density(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return self.expect(lambda part, f, y: part.log_density(y, f), mean, variance, y)
