import math

import numpy as np
import pytest
import torch
from gpytorch import likelihoods as stock
from scipy import special, stats

from gpyx.distributions import Compound
from gpyx.likelihoods import GammaLikelihood, LaplaceNoiseLikelihood, OverdispersedPoissonLikelihood, PoissonLikelihood
from gpyx.likelihoods.adapter import as_pointwise, probed

from ..likelihoods.test_pointwise import row, softplus, with_values
from ..suite.tools import close


def compound(likelihood, mean, variance, shift=0.0, scale=1.0):
    likelihood = probed(as_pointwise(likelihood.double().requires_grad_(False)), mean)
    return Compound(likelihood, (mean, variance), (row(shift), row(scale)))


# A likelihood, the same distribution from SciPy, and the shift and scale of y.
CASES = {
    "laplace": (
        lambda: with_values(LaplaceNoiseLikelihood(), noise=0.5),
        lambda f: stats.laplace(5 + 3 * f, 1.5),
        5,
        3,
    ),
    "student": (
        lambda: with_values(stock.StudentTLikelihood(), noise=0.25, deg_free=4.5),
        lambda f: stats.t(4.5, 5 + 3 * f, 1.5),
        5,
        3,
    ),
    "poisson": (PoissonLikelihood, lambda f: stats.poisson(np.exp(f)), 0, 1),
    "overdispersed": (OverdispersedPoissonLikelihood, lambda f: stats.nbinom(2, 2 / (2 + np.exp(f))), 0, 1),
    "gamma": (GammaLikelihood, lambda f: stats.gamma(2, scale=np.exp(f) / 2), 0, 1),
    "beta": (
        lambda: with_values(stock.BetaLikelihood(), scale=9),
        lambda f: stats.beta(9 * special.expit(f) + 1, 9 * special.expit(-f) + 1),
        0,
        1,
    ),
    "negative binomial": (stock.NegativeBinomialLikelihood, lambda f: stats.nbinom(softplus(f), 0.5), 0, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_everything_equals_a_mixture_of_scipys_distributions(name):
    make, reference, *units = CASES[name]
    prediction = compound(make(), row(1.5), row(0.6), *units)
    z = np.linspace(-9, 9, 1201)
    given, weights = reference(1.5 + 0.6**0.5 * z), stats.norm.pdf(z) * (z[1] - z[0])
    mean, discrete = weights @ given.mean(), hasattr(given.dist, "pmf")
    close(prediction.mean, [mean], 1e-6)
    close(prediction.variance, [weights @ (given.var() + (given.mean() - mean) ** 2)], 1e-6)
    for p in (0.001, 0.975):
        y = prediction.quantile(p).item()
        close(prediction.cdf(y), [weights @ given.cdf(y)], 1e-6)
        close(prediction.log_prob(y), [math.log(weights @ (given.pmf if discrete else given.pdf)(y))], 1e-5)
        if discrete:
            assert prediction.cdf(y - 0.5) < p <= prediction.cdf(y)
        else:
            close(prediction.cdf(y), [p], 1e-9)
    state = torch.get_rng_state()
    draws = prediction.sample(4000, seed=1)
    median = draws.median()
    close((draws <= median).double().mean(0), prediction.cdf(median), 0.02)
    assert torch.equal(draws, prediction.sample(4000, seed=1))
    assert torch.equal(state, torch.get_rng_state())


def test_count_moments():
    prediction = compound(PoissonLikelihood(), row(math.log(100)), row(0.01))
    close(torch.cat([prediction.mean, prediction.variance]), [100.501, 202.013], 3e-6)


def test_large_counts_and_wide_latents():
    prediction = compound(PoissonLikelihood(), row(math.log(1e5), 0, -30), row(1e-6, 25, 1))
    upper = prediction.quantile(0.975)
    close(upper[:2] / row(1e5 + 1.96 * math.sqrt(1.1e5), math.exp(1.96 * 5)), [1, 1], 2e-4)
    assert upper[2] == 0


def test_values_and_levels_at_and_beyond_the_ends():
    counts, sizes = (compound(kind(), row(0), row(1)) for kind in (PoissonLikelihood, GammaLikelihood))
    for prediction, outside in ((counts, [[-1], [0.5], [math.inf]]), (sizes, [[-1], [0], [math.inf]])):
        assert (prediction.log_prob(outside) == -math.inf).all()
        assert prediction.cdf([[-1], [math.inf]]).tolist() == [[0], [1]]
        assert prediction.quantile([[0], [1]]).tolist() == [[0], [math.inf]]
    with pytest.raises(RuntimeError, match="does not exist or overflows"):
        _ = compound(PoissonLikelihood(), row(0), row(1e4)).mean


@pytest.mark.parametrize("name", ["laplace", "student", "gamma"])
def test_quantiles_are_differentiable(name):
    latent = row(0.3, -1).requires_grad_(), row(0.5, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda *at: compound(CASES[name][0](), *at).quantile(0.8), latent, fast_mode=True)
