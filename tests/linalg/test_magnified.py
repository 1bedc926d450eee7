"""Inducing features in float32, against a float64 model with the same parameters, inputs and jitter."""

import copy

import gpytorch
import pytest
import torch

import gpyx
from gpyx.inducing import Points
from gpyx.kernels import FeatureSum, InducingFeatureKernel
from gpyx.linalg import Observations


def crowded():
    return pytest.warns(gpyx.PrecisionWarning, match="too much alike")


def data(rows, dims, noise):
    generator = torch.Generator().manual_seed(0)
    x, error = torch.randn(rows, dims + 1, generator=generator, dtype=torch.float32).split([dims, 1], -1)
    return x, x[:, 0].sin() + 0.5 * x[:, 1].cos() + noise**0.5 * error[:, 0]


def inducing(z, approximation, lengthscale=1.5):
    base = gpytorch.kernels.RBFKernel()
    base.lengthscale = lengthscale
    return InducingFeatureKernel(base, Points(z), approximation=approximation, jitter=1e-6)


def regression(x, y, kernel, noise):
    model = gpyx.GP(x, y, kernel, min_noise=noise / 10, standardize=False, dtype=torch.float32)
    model.likelihood.noise = noise
    return model


def errors(model):
    """Of twice the log evidence before its last cast, and of its gradient relative to itself."""
    results = []
    for each in (model, copy.deepcopy(model).double()):
        evidence = each._evaluation().log_evidence()
        parts = torch.autograd.grad(evidence, list(each.parameters()))
        results.append((evidence.item(), torch.cat([part.flatten() for part in parts])))
    (value, gradient), (exact, exact_gradient) = results
    return 2 * abs(value - exact), (gradient - exact_gradient).norm() / exact_gradient.norm()


@pytest.mark.parametrize("kind", ["vfe", "fitc", "dtc", "sum"])
def test_crowded_points_under_little_noise_are_computed_in_float64(kind):
    x, y = data(1500, 2, 1e-4)
    kernel = inducing(x[:60], "fitc" if kind == "sum" else kind)
    if kind == "sum":
        kernel = FeatureSum(gpytorch.kernels.ScaleKernel(kernel), gpytorch.kernels.LinearKernel())
    with crowded():
        value, gradient = errors(regression(x, y, kernel, 1e-4))
    assert value < 0.05 and gradient < 1e-3


def test_their_predictions_and_their_operator_are_too():
    x, y = data(1500, 2, 1e-4)
    model = regression(x, y, inducing(x[:60], "fitc"), 1e-4)
    with crowded(), torch.no_grad():
        mean = model.predict(x[:50]).mean
    assert (mean - copy.deepcopy(model).double().predict(x[:50]).mean).abs().max() < 1e-5
    with crowded():
        model.kernel(x).evaluate_kernel().covariance().terms(Observations(y[:, None], y.new_full((1, 1), 1e-4)))


def test_so_are_the_global_features_of_vecchia():
    x, y = data(400, 2, 1e-4)
    local = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
    local.outputscale = 1e-4
    kernel = gpyx.kernels.VecchiaKernel(local, inducing(x[:60], "fitc"), num_neighbors=4)
    with crowded():
        value, gradient = errors(regression(x, y, kernel, 1e-4))
    assert value < 0.05 and gradient < 1e-3


def test_so_are_they_under_the_precise_sites_of_large_counts():
    x, f = data(400, 2, 0.0)
    options = {"likelihood": gpyx.likelihoods.PoissonLikelihood(), "standardize": False, "dtype": torch.float32}
    with pytest.warns(gpyx.PrecisionWarning):
        value, gradient = errors(gpyx.GP(x, (8 + f).exp().round(), inducing(x[:60], "fitc"), **options))
    assert value < 0.05 and gradient < 1e-3


def test_points_in_eight_dimensions_stay_in_float32():
    x, y = data(1500, 8, 1e-2)
    value, gradient = errors(regression(x, y, inducing(x[:200], "vfe", 3.0), 1e-2))  # a warning would be an error
    assert value < 0.05 and gradient < 1e-3
