import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import likelihoods as stock
from gpytorch.distributions import MultivariateNormal
from scipy import special, stats

from gpyx.likelihoods import (
    GammaLikelihood,
    LaplaceNoiseLikelihood,
    LogitLikelihood,
    OverdispersedPoissonLikelihood,
    PoissonLikelihood,
    ProbitLikelihood,
)
from gpyx.likelihoods.adapter import as_pointwise
from gpyx.likelihoods.pointwise import Pointwise

from ..suite.tools import close, gradcheck_parameters


def row(*values):
    return torch.tensor(values, dtype=torch.float64)


def with_values(likelihood, **values):
    likelihood.double()
    for name, value in values.items():
        setattr(likelihood, name, row(value))
    return likelihood


def softplus(f):
    return np.logaddexp(0, f)


def beta_log_density(y, f):
    share = special.expit(f)
    return stats.beta.logpdf(y, 30 * share + 1, 30 * (1 - share) + 1)


BINARY = [(1, 0.3, 2), (0, 5, 1e-4), (1, -40, 1), (1, -300, 100), (0, -50, 1e4), (1, -2000, 1e4), (1, 30, 0.5)]
NOISY = [(0.2, 0, 1), (100, 0, 1), (0, 0.05, 1e-5), (3, 0, 1e4), (-40, 0, 30), (6, 0, 1)]
# A likelihood, its log density by SciPy, and cases of y, the cavity's mean and its variance.
CASES = {
    "probit": (ProbitLikelihood, lambda y, f: special.log_ndtr((2 * y - 1) * f), BINARY),
    "stock probit": (stock.BernoulliLikelihood, lambda y, f: special.log_ndtr((2 * y - 1) * f), BINARY),
    "logit": (LogitLikelihood, lambda y, f: special.log_expit((2 * y - 1) * f), BINARY),
    "laplace": (
        lambda: with_values(LaplaceNoiseLikelihood(), noise=0.02),
        lambda y, f: -abs(y - f) / 0.1 - math.log(0.2),
        NOISY,
    ),
    "stock laplace": (
        lambda: with_values(stock.LaplaceLikelihood(), noise=0.01),
        lambda y, f: -abs(y - f) / 0.1 - math.log(0.2),
        NOISY,
    ),
    "student": (
        lambda: with_values(stock.StudentTLikelihood(), noise=0.01, deg_free=4),
        lambda y, f: stats.t.logpdf(y, 4, f, 0.1),
        NOISY,
    ),
    "poisson": (
        PoissonLikelihood,
        lambda y, f: y * f - np.exp(f.clip(max=500)) - special.gammaln(y + 1),
        [(3, 0, 1), (0, 0, 400), (0, 12, 0.1), (1e5, 0, 1), (1e5, 11, 100), (1, 0, 1e4), (50, -20, 0.01)],
    ),
    "overdispersed": (
        lambda: with_values(OverdispersedPoissonLikelihood(), dispersion=4),
        lambda y, f: stats.nbinom.logpmf(y, 0.25, special.expit(-f.clip(max=600) - math.log(4))),
        [(3, 0, 1), (0, 0, 400), (0, 12, 0.1), (1e5, 0, 1), (1e5, 11, 100), (1, 0, 2500), (50, -8, 0.01)],
    ),
    "gamma": (
        lambda: with_values(GammaLikelihood(), concentration=3),
        lambda y, f: stats.gamma.logpdf(y, 3, scale=np.exp(f.clip(-500, 500)) / 3),
        [(2, 0, 1), (1e-8, 0, 1), (1e8, 0, 1), (1, 3, 900), (5, 0, 1e-4)],
    ),
    "stock poisson": (
        stock.PoissonLikelihood,
        lambda y, f: stats.poisson.logpmf(y, softplus(f)),
        [(3, 0, 1), (0, 1, 25), (1000, 900, 1e4), (40, 0, 0.1)],
    ),
    "stock beta": (
        lambda: with_values(stock.BetaLikelihood(), scale=30),
        beta_log_density,
        [(0.3, 0, 1), (0.99, -2, 0.1), (0.5, 1, 25)],
    ),
}


def by_simpson(log_density, y, mean, variance):
    """The tilted moments on a fine even grid that has zoomed in on the mass. A panel ends on any kink at y."""
    low, high = min(mean, -15) - 12 * variance**0.5, max(mean, min(y, 2000), 15) + 12 * variance**0.5
    for size in (20_001, 20_001, 200_001):
        step = 2 * (high - low) / (size - 1)
        f = np.linspace(low, high, size) + (y - low) % step - step
        with np.errstate(all="ignore"):
            log_terms = log_density(y, f) + stats.norm.logpdf(f, mean, variance**0.5)
        kept = f[log_terms > log_terms.max() - 45]
        low, high = kept[0] - 2 * step, kept[-1] + 2 * step
    terms = np.exp(log_terms - log_terms.max()) * np.where(np.arange(size) % 2, 4, 2) * step / 6
    centre = (terms * f).sum() / terms.sum()
    return log_terms.max() + math.log(terms.sum()), centre, (terms * (f - centre) ** 2).sum() / terms.sum()


@pytest.mark.parametrize("name", CASES)
def test_tilted_moments_equal_quadrature_far_into_the_tails(name):
    make, log_density, cases = CASES[name]
    found = as_pointwise(make()).tilted(*row(*cases).T)
    log_mass, mean, variance = row(*(by_simpson(log_density, *case) for case in cases)).T
    close(found.log_mass, log_mass, 1e-6)
    close((found.mean - mean) / variance.sqrt(), 0 * mean, 1e-6)
    close(found.variance / variance, 1 + 0 * mean, 2e-6)


def test_laplace_noise_far_narrower_than_the_cavity():
    found = with_values(LaplaceNoiseLikelihood(), noise=2e-8).tilted(row(0.5), row(0), row(1e6))
    close(found.log_mass, [stats.norm.logpdf(0.5, 0, 1e3)])
    close(found.variance / 2e-8, [1], 1e-7)
    close(found.mean, [0.5], 1e-12)


@pytest.mark.parametrize("name", ["probit", "logit", "laplace", "student", "gamma", "stock beta"])
def test_the_tilted_mass_is_differentiable_across_chunks(name, small_chunks):
    make, _, cases = CASES[name]
    likelihood = make().double()
    y, variance = row(*[cases[0][0]] * 9), row(*[0.7] * 9)
    mean = torch.linspace(-2, 2, 9, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda at: as_pointwise(likelihood).tilted(y, at, variance).log_mass, mean, fast_mode=True
    )
    if list(likelihood.parameters()):
        gradcheck_parameters(likelihood, lambda: as_pointwise(likelihood).tilted(y, mean.detach(), variance).log_mass)


@pytest.mark.parametrize("name", ["probit", "logit", "poisson", "overdispersed", "gamma"])
def test_formulas_for_derivatives_equal_autograd(name):
    make, _, cases = CASES[name]
    likelihood, y, f = make(), row(cases[0][0]), row(-30, -3, 0, 0.4, 6, 30)
    for own, automatic in zip(likelihood.derivatives(y, f), Pointwise.derivatives(likelihood, y, f), strict=True):
        close(own, automatic, 1e-9)


def test_the_probit_tail_is_not_clipped():
    close(ProbitLikelihood()(row(-10)).log_prob(row(1)), [-53.231285], 1e-7)


@pytest.mark.parametrize("name", ["probit", "logit", "laplace", "poisson", "overdispersed", "gamma"])
def test_gpytorch_methods_equal_integrals_of_forward(name):
    make, log_density, cases = CASES[name]
    likelihood, y = make(), cases[0][0]
    latent = MultivariateNormal(row(0.4), row(0.6).diag())
    f = np.linspace(-9, 9, 90_001)
    weights, values = stats.norm.pdf(f, 0.4, 0.6**0.5) * (f[1] - f[0]), log_density(y, f)
    close(likelihood(torch.from_numpy(f)).log_prob(row(y)), values, 1e-7)
    close(likelihood.expected_log_prob(row(y), latent), [weights @ values], 1e-6)
    close(likelihood.log_marginal(row(y), latent), [np.log(weights @ np.exp(values))], 1e-6)
    if y == 1:
        close(likelihood(latent).probs, [weights @ np.exp(values)], 1e-6)
        close(likelihood.expected_log_prob(row(-1), latent), likelihood.expected_log_prob(row(0) > 1, latent))


def test_exposure_multiplies_the_rate():
    likelihood, y, exposure = PoissonLikelihood(), row(2, 7), row(0.5, 4)
    latent, moved = (MultivariateNormal(mean, row(1, 2).diag()) for mean in (row(0, 0), exposure.log()))
    for method in (likelihood.expected_log_prob, likelihood.log_marginal):
        close(method(y, latent, exposure=exposure), method(y, moved))
    for bad, message in [(row(1, 0), "above 0, but is 0 at row 1"), (exposure[:, None], "each of the 2 rows")]:
        with pytest.raises(ValueError, match=message):
            likelihood.expected_log_prob(y, latent, exposure=bad)
    with pytest.raises(ValueError, match="applies to PoissonLikelihood"):
        GammaLikelihood()(y, exposure=exposure)


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, points):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.kernel = gpytorch.kernels.RBFKernel()

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


@pytest.mark.parametrize(
    ("kind", "targets"),
    [
        (ProbitLikelihood, lambda f: f > 0),
        (LogitLikelihood, torch.sign),
        (LaplaceNoiseLikelihood, lambda f: f),
        (PoissonLikelihood, lambda f: (2 * f).exp().round()),
        (OverdispersedPoissonLikelihood, lambda f: (2 * f).exp().round()),
        (GammaLikelihood, torch.exp),
    ],
)
def test_they_train_in_a_variational_model(kind, targets):
    x = torch.linspace(-2, 2, 40)
    y, likelihood, model = targets(x.sin()), kind(), Variational(x[::8].clone())
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, 40)
    optimizer, losses = torch.optim.Adam(elbo.parameters(), 0.1), []
    starts = [parameter.clone() for parameter in likelihood.parameters()]
    for _ in range(15):
        optimizer.zero_grad()
        losses.append(-elbo(model(x), y))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 0.1
    assert not any(map(torch.equal, starts, likelihood.parameters()))
    mean = likelihood.eval()(model.eval()(x)).mean
    assert mean.dtype == torch.float32
    assert mean[..., -1].mean() > mean[..., 0].mean()
