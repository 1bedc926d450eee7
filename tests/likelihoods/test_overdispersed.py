import math

import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize, stats

import gpyx
from gpyx.likelihoods import OverdispersedPoissonLikelihood, PoissonLikelihood

from ..distributions.test_compound import compound
from ..mlls.test_approximate import KERNELS, Prior
from ..suite.tools import close, gradcheck_parameters, regression
from ..summary.test_summary import line
from .test_pointwise import row, with_values

X = np.linspace(0, 6, 80)


def dispersed(dispersion):
    return with_values(OverdispersedPoissonLikelihood(), dispersion=dispersion)


def nbinom(mean, dispersion):
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


@pytest.mark.parametrize("dispersion", [1e-5, 0.04, 0.06, 3, 500])
def test_the_distribution_is_scipys(dispersion):
    y, f = row(0, 1, 18, 20, 1e5, 1e5, 0), row(0.3, -2, 3, 1, 11.51, 2, 11.5)
    likelihood, expected = dispersed(dispersion), nbinom(f.exp().numpy(), dispersion)
    given = likelihood(f - math.log(3), exposure=3)
    close(torch.stack([given.mean, given.variance]), np.stack(expected.stats()))
    close(given.log_prob(y), expected.logpmf(y))
    close(likelihood.conditional_cdf(y, f), expected.cdf(y))


@pytest.mark.parametrize("level", [0.01, 30, 1e5])
def test_the_poisson_limit(level):
    """To first order in the dispersion φ, the log density exceeds Poisson's by φ ((y − μ)² − y) / 2."""
    likelihood, y, f = dispersed(2e-12), row(level + 2 * level**0.5).floor(), row(math.log(level))
    value, slope = likelihood.log_density(y, f), ((y - level) ** 2 - y) / 2
    close(value, 2e-12 * slope + stats.poisson.logpmf(y.item(), level), 1e-9)
    close(likelihood(f).log_prob(y), value, 1e-12)
    (raw,) = torch.autograd.grad(value, likelihood.raw_dispersion)
    assert raw.item() == pytest.approx(1e-12 * slope.item(), abs=1e-9)
    own, poisson = (compound(each, f, row(1e-6)) for each in (likelihood, PoissonLikelihood()))
    close(own.variance, poisson.variance, 1e-6)
    close(own.cdf(y), poisson.cdf(y), 1e-6)
    assert torch.equal(torch.stack(own.interval(0.95)), torch.stack(poisson.interval(0.95)))
    close((own.sample(2000, seed=0) <= y).double().mean(0), own.cdf(y), 0.02)


@pytest.mark.parametrize("dispersion", [1e-9, 0.1])
def test_float32_keeps_its_digits_at_large_counts(dispersion):
    likelihood, y, f = dispersed(dispersion), row(0, 99_500, 1e5), row(-20, 11.5125, 11.5125).float()
    expected = likelihood.log_density(y, f.double())
    found = likelihood.float().log_density(y.float(), f)
    assert found.dtype == torch.float32
    close(found, expected, 1e-6)
    close(likelihood(f).log_prob(y.float()), expected, 1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("level", "dispersion"), [(0, 0), (1e5, 0), (1e5, 0.1)])
@pytest.mark.filterwarnings("ignore:The fit has learned nothing")
def test_the_fit_finds_the_level_and_the_spread(level, dispersion, dtype):
    random = np.random.default_rng(0)
    y = random.poisson(level * (random.gamma(1 / dispersion, dispersion, 80) if dispersion else np.ones(80)))
    model = gpyx.GP(X, y, gpytorch.kernels.ConstantKernel(), likelihood=OverdispersedPoissonLikelihood(), dtype=dtype)
    prediction, stddev = model.fit(max_iter=30).predict([3.0]), math.sqrt(level + dispersion * level**2)
    assert prediction.mean.item() == pytest.approx(level, abs=0.02 + stddev / 2)
    assert prediction.stddev.item() == pytest.approx(stddev, rel=0.25, abs=0.1)


@pytest.mark.filterwarnings("ignore:The fit has learned nothing")
def test_without_a_latent_function_the_fit_is_maximum_likelihood():
    hours = np.linspace(1, 9, 80)
    y = nbinom(2 * hours, 0.3).rvs(random_state=0)
    best = optimize.minimize(lambda t: -nbinom(np.exp(t[0]) * hours, np.exp(t[1])).logpmf(y).sum(), [0.0, 0.0])
    kernel = gpytorch.kernels.ConstantKernel().requires_grad_(False)
    kernel.constant = torch.tensor(1e-10)
    model = gpyx.GP(X, y, kernel, likelihood=OverdispersedPoissonLikelihood(), exposure=hours).fit()
    rate, dispersion = np.exp(best.x)
    close(model.log_evidence(), -best.fun, 1e-6)
    close(model.likelihood.dispersion, [dispersion], 1e-3)
    close(model.predict([1.0], exposure=5).variance, [nbinom(5 * rate, dispersion).var()], 1e-3)
    assert line(model, "dispersion") == f"{model.likelihood.dispersion.item():.4g}"


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (gpyx.SSGP, {"num_frequencies": 4, "inference": "ep"}),
        (gpyx.InducingGP, {"num_inducing": gpyx.knots.KnotSearch(proposal="random", max_knots=6, num_candidates=3)}),
    ],
    ids=["ep", "knots"],
)
def test_sparse_models_learn_the_rate_and_the_dispersion(family, options):
    hours = np.tile([10, 40], 40)
    y = nbinom(hours * np.exp(np.sin(X)), 0.1).rvs(random_state=0)
    model = family(X, y, likelihood=OverdispersedPoissonLikelihood(), exposure=hours, seed=0, **options).fit(max_iter=8)
    assert 0.05 < model.likelihood.dispersion < 0.2
    assert (model.predict(X, latent=True).mean - row(*np.sin(X))).abs().mean() < 0.15


@pytest.mark.parametrize("kind", [gpyx.mlls.EPMarginalLogLikelihood, gpyx.mlls.LaplaceMarginalLogLikelihood])
def test_objectives_take_a_batch_a_prior_and_exposure(kind):
    x, f = regression(8, batch=(2,))
    y, hours, prior = (4 * f.exp()).round(), x[..., 0] + 3, Prior(KERNELS["low rank"]())
    belief = gpytorch.priors.LogNormalPrior(0.0, 1.0)
    likelihood = OverdispersedPoissonLikelihood(batch_shape=(2,), dispersion_prior=belief).double()
    likelihood.dispersion = [[0.1], [2.0]]
    mll, second = kind(likelihood, prior), kind(dispersed(2.0), prior)(prior(x[1]), y[1], exposure=hours[1])
    close(mll(prior(x), y, exposure=hours)[1], second + stats.lognorm.logpdf(2.0, 1.0) / 8, 1e-6)
    gradcheck_parameters(mll, lambda: mll(prior(x), y, exposure=hours), eps=1e-5, atol=1e-4)


def test_a_constraint_binds_and_must_keep_the_dispersion_positive():
    likelihood = OverdispersedPoissonLikelihood(dispersion_constraint=gpytorch.constraints.Interval(1.0, 2.0))
    assert 1 < likelihood.dispersion < 2
    with pytest.raises(ValueError, match="dispersion_constraint must keep"):
        OverdispersedPoissonLikelihood(dispersion_constraint=gpytorch.constraints.LessThan(2.0))
