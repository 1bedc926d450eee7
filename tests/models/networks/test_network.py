import gpytorch
import pytest
import torch

import gpyx
from gpyx.metrics import mnlp, rmse

from ...suite.models import GaussianContract, Variant
from ...suite.tools import Watch, close, dense_log_evidence, dense_posterior, perturb, regression


class TestBoundedCosines(GaussianContract):
    def make(self, x, y, **options):
        bounded = "noise" not in options
        return gpyx.MarginalizedNetwork(x, y, num_units=6, learn_weights=True, bound_noise=bounded, **options)


class TestFixedProjectedErf(Variant, GaussianContract):
    def make(self, x, y, **options):
        return gpyx.MarginalizedNetwork(x, y, num_units=30, activation="erf", projection_dims=1, **options)


def learned(model):
    return {name.removeprefix("raw_") for name, _ in model.kernel.base_kernel.named_parameters()} - {"lengthscale"}


@pytest.mark.parametrize(("activation", "unit", "power"), [("cos", torch.cos, 0.5), ("erf", torch.erf, 1)])
def test_columns_equal_dense_algebra_on_the_raw_units(activation, unit, power):
    x, y = regression(30)
    x, y = 5 * x + 3, torch.stack([y, 10 * y.flip(0) + 4], -1)
    model = perturb(gpyx.MarginalizedNetwork(x[:25], y[:25], num_units=7, activation=activation))
    phi = unit(x @ model.weights.mT + model.biases)
    variance, level = y[:25].var(0, correction=0)[:, None], model.prior(x).mean.mT
    joint = variance[..., None] * model.kernel.outputscale * phi @ phi.mT / (7 * power)
    noise, residual = variance * model.likelihood.noise, (y.mT - level)[:, :25]
    close(model.log_evidence(), dense_log_evidence(joint[:, :25, :25], noise, residual).sum())
    mean, covariance = dense_posterior(joint, noise, residual)
    close(model.predict(x[25:]).mean.mT, mean + level[:, 25:])
    close(model.predict(x[25:]).variance.mT, covariance.diagonal(0, 1, 2) + noise)


def test_defaults_follow_the_size_of_the_data():
    few, many = regression(500, 8), regression(10_000, 8)
    assert learned(gpyx.MarginalizedNetwork(*few)) == set()
    assert learned(gpyx.MarginalizedNetwork(*few, num_units=50)) == {"unit_biases"}
    assert learned(gpyx.MarginalizedNetwork(*few, num_units=50, activation="erf")) == {"bias_lengthscale"}
    for model in (gpyx.MarginalizedNetwork(*many), gpyx.MarginalizedNetwork(*few, bound_noise=True)):
        assert learned(model) == {"unit_weights", "unit_biases"}


@pytest.mark.parametrize("activation", ["cos", "erf"])
def test_defaults_match_the_exact_gp_on_few_rows(activation):
    x, y = regression(600, 1)
    y = y + torch.sin(6 * x[:, 0])
    exact = gpyx.GP(x[:100], y[:100]).fit().predict(x[100:])
    network = gpyx.MarginalizedNetwork(x[:100], y[:100], activation=activation, seed=0).fit().predict(x[100:])
    assert rmse(network, y[100:]) < 1.15 * rmse(exact, y[100:])
    assert mnlp(network, y[100:]) < mnlp(exact, y[100:]) + 0.25


@pytest.mark.parametrize("activation", ["cos", "erf"])
def test_a_learned_projection_finds_the_direction_that_matters(activation):
    x, _ = regression(200, 6)
    x = x * torch.tensor([1, 10, 100, 1, 1, 1])
    direction = torch.tensor([1, -0.1, 0.005, 0, 0, 0], dtype=torch.float64)
    y = torch.sin(1.5 * x @ direction) + 0.05 * torch.randn(200, dtype=torch.float64)
    model = gpyx.MarginalizedNetwork(x, y, num_units=10, activation=activation, projection_dims=1, seed=0)
    (found,) = model.fit(max_iter=30).projection(1)
    close(found / found[0] * x.std(0), direction * x.std(0), 0.03)
    assert model.singular_values()[1] < 1e-12


def test_memory_does_not_grow_with_rows_times_units():
    model = gpyx.MarginalizedNetwork(*regression(60_000, 1), num_units=100)
    with Watch() as watch:
        model.loss().backward()
    assert watch.largest < 2_000_000


def test_bad_options_are_named():
    for options, message in [
        ({"activation": "cosine"}, "Did you mean 'cos'"),
        ({"num_units": 0}, "num_units must be at least 1"),
        ({"projection_dims": 3}, "at most the number of inputs, 2"),
        ({"learn_weights": "no"}, "learn_weights must be True or False"),
        ({"kernel": gpytorch.kernels.RBFKernel()}, "builds its own kernel"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            gpyx.MarginalizedNetwork(*regression(), **options)
