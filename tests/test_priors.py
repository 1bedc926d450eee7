import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy import stats

import gpyx
from gpyx.priors import HierarchicalLengthscalePrior

from .suite.tools import close, regression


def of_logs(count, spread, common):
    return stats.multivariate_normal(np.full(count, np.log(count) / 2), spread**2 * np.eye(count) + common**2)


@pytest.mark.parametrize("count", [1, 4])
def test_the_density_is_that_of_correlated_normal_logarithms(count):
    lengthscales = torch.randn(3, count, dtype=torch.float64).exp()
    prior = HierarchicalLengthscalePrior(spread=0.7, common_spread=1.2)
    close(prior.log_prob(lengthscales), of_logs(count, 0.7, 1.2).logpdf(lengthscales.log().numpy()))


def test_draws_have_that_distribution():
    logs = HierarchicalLengthscalePrior(spread=0.7, common_spread=1.2).sample((20_000, 3)).log()
    close(logs.mean(0), of_logs(3, 0.7, 1.2).mean, 0.03)
    close(logs.mT.cov(), of_logs(3, 0.7, 1.2).cov, 0.03)
    kernel = RBFKernel(ard_num_dims=3, lengthscale_prior=HierarchicalLengthscalePrior())
    kernel.sample_from_prior("lengthscale_prior")
    assert kernel.lengthscale.shape == (1, 3)


def test_it_keeps_many_inputs_from_overfitting():
    """On average: on three of these eight draws the fit is better without it."""

    def density(prior, seed):
        (x, y), (new, truth) = regression(40, 12, seed=seed), regression(300, 12, seed=seed + 1)
        kernel = ScaleKernel(RBFKernel(ard_num_dims=12, lengthscale_prior=prior))
        return gpyx.GP(x, y, kernel).fit().predict(new).log_prob(truth).mean()

    gains = [density(HierarchicalLengthscalePrior(), seed) - density(None, seed) for seed in range(0, 16, 2)]
    assert sum(gains) / 8 > 0.1


def test_btg_integrates_over_the_same_distribution():
    """With one input the prior is log-normal, for which GPyTorch gives the density of the lengthscale itself."""
    x, y = regression(12, 1)
    priors = HierarchicalLengthscalePrior(spread=0.6, common_spread=0.8), gpytorch.priors.LogNormalPrior(0.0, 1.0)
    ours, theirs = (gpyx.BTG(x, y, kernel=RBFKernel(lengthscale_prior=prior), seed=0).fit() for prior in priors)
    close(ours.log_evidence(), theirs.log_evidence(), 1e-4)
    close(ours.predict(x + 0.1).quantile(0.9), theirs.predict(x + 0.1).quantile(0.9), 2e-3)  # other nodes
