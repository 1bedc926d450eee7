import numpy as np
import pytest
import torch
from scipy import stats

from gpyx.distributions import Normal, Prediction
from gpyx.distributions.mixture import Mixture

from ..suite.tools import close

MEANS = torch.tensor([[-1.0, 0.0, 1e4], [3.0, 0.1, 1e4 + 5]], dtype=torch.float64)
STDDEVS = torch.tensor([[1.0, 0.01, 1.0], [0.5, 2.0, 3.0]], dtype=torch.float64)
LEVELS = torch.tensor([[1e-9], [0.2], [0.5], [0.999]], dtype=torch.float64)


class FromScipy(Prediction):
    def __init__(self, frozen):
        self.frozen, self.discrete = frozen, hasattr(frozen.dist, "pmf")
        super().__init__(torch.as_tensor(frozen.median()))

    mean = property(lambda self: torch.as_tensor(self.frozen.mean()))
    variance = property(lambda self: torch.as_tensor(self.frozen.var()))

    def _quantile(self, p):
        return torch.as_tensor(self.frozen.ppf(p))

    def _log_prob(self, y):
        return torch.as_tensor((self.frozen.logpmf if self.discrete else self.frozen.logpdf)(y))

    def _cdf(self, y):
        return torch.as_tensor(self.frozen.cdf(y))

    def _sample(self, n, random):
        return torch.as_tensor(self.frozen.rvs((n, *self.shape), random.numpy()))


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize("weights", [[1.0, 3.0], [[0.2, 1.0, 0.0], [0.8, 1.0, 2.0]]])
def test_equals_torchs_mixture(weights, as_list):
    weights = torch.tensor(weights, dtype=torch.float64)
    parts = list(map(Normal, MEANS, STDDEVS**2)) if as_list else Normal(MEANS, STDDEVS**2)
    mixture, kinds = Mixture(parts, weights.tolist()), torch.distributions
    oracle = kinds.MixtureSameFamily(kinds.Categorical(mixture.weights.mT), kinds.Normal(MEANS.mT, STDDEVS.mT))
    close(mixture.weights[:, 0], (weights / weights.sum(0)).view(2, -1)[:, 0])
    for moments in (mixture, mixture.matched()):
        close(moments.mean, oracle.mean)
        close(moments.variance, oracle.variance)
    close(mixture.log_prob(MEANS + 0.3), oracle.log_prob(MEANS + 0.3))
    close(mixture.cdf(MEANS + 0.3), oracle.cdf(MEANS + 0.3))
    close(mixture.cdf(mixture.quantile(LEVELS)) / LEVELS, torch.ones(4, 3))
    close((mixture.sample(20_000, seed=0) <= mixture.quantile(0.3)).double().mean(0), [0.3] * 3, 0.01)
    assert mixture.quantile([[0.0], [1.0]]).tolist() == [[-np.inf] * 3, [np.inf] * 3]
    assert mixture.log_prob(1e6).isfinite().all()


def test_quantiles_and_densities_are_differentiable():
    def summary(means, weights):
        mixture = Mixture(Normal(means, STDDEVS[:, :2] ** 2), weights)
        return mixture.quantile(0.3), mixture.log_prob(0.5)

    weights = torch.tensor([0.4, 0.6], dtype=torch.float64)
    assert torch.autograd.gradcheck(summary, (MEANS[:, :2].clone().requires_grad_(), weights.requires_grad_()))


def test_negative_weights():
    mixture = Mixture(FromScipy(stats.norm([[0.0], [0.3]], [[1.0], [0.9]])), torch.tensor([1.5, -0.5]))
    close(mixture.log_prob(0.2).exp(), [1.5 * stats.norm.pdf(0.2) - 0.5 * stats.norm.pdf(0.2, 0.3, 0.9)])
    close(mixture.cdf(mixture.quantile(LEVELS)), LEVELS)
    close(mixture.sample(20_000, seed=0).mean(0), [-0.15], 0.02)
    improper = Mixture(FromScipy(stats.norm([[0.0], [5.0]])), torch.tensor([1.5, -0.5]))
    assert improper.log_prob(5.0) == -np.inf
    assert improper.cdf(3.0) == 1


def test_one_heavy_tail_does_not_spoil_the_quantiles():
    mixture = Mixture(FromScipy(stats.lognorm([[0.1], [100.0]])), torch.tensor([0.9999, 0.0001]))
    close(mixture.cdf(mixture.quantile(LEVELS[1:])), LEVELS[1:])
    assert mixture.log_prob(-1.0) == -np.inf


def test_counts_have_whole_quantiles():
    mixture = Mixture([FromScipy(stats.poisson(rates)) for rates in ([0.1, 3.0], [0.5, 400.0])])
    table = mixture.cdf(torch.arange(600)[:, None])
    for level in (0.01, 0.4, 0.8, 0.999):
        close(mixture.quantile(level), (table < level).sum(0), 0)


def test_bad_arguments_are_named():
    parts = Normal(MEANS, STDDEVS)
    with pytest.raises(ValueError, match="do not suit"):
        Mixture(parts, torch.ones(3))
    with pytest.raises(ValueError, match="sum must be above 0"):
        Mixture(parts, torch.tensor([1.0, -1.0]))
    with pytest.raises(ValueError, match="one shape"):
        Mixture([parts, Normal(MEANS[0], STDDEVS[0])])
