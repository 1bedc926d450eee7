import math

import gpytorch
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import gpyx
from gpyx.inducing import Frequency, InducingFeatures, Multiscale, Points, TimeFrequency

from ..suite.models import GaussianContract
from ..suite.tools import Watch, close, dense_log_evidence, gradients, perturb, regression


class TestVFE(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.InducingGP(x, y, num_inducing=6, **options)


class TestFrequencyFITC(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.InducingGP(x, y, num_inducing=6, features="frequency", approximation="fitc", **options)


def rbf(lengthscale, variance=1.0):
    kernel = ScaleKernel(RBFKernel(ard_num_dims=len(lengthscale))).double()
    kernel.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    return kernel


# From GPflow 2.11.2's GPRFITC and SGPR, with set_default_jitter(1e-13), SquaredExponential(1.3, [0.8, 1.4]),
# noise_variance=0.2 and the data below: maximum_log_likelihood_objective(), then predict_f's means and variances.
GPFLOW = {
    "fitc": [-36.2325603038, -0.9038802504, -0.6512878604, 0.3775147928, 0.8182181302],
    "vfe": [-63.6693235282, -0.9665233928, -0.6657509187, 0.3532696953, 0.8071190354],
}


@pytest.mark.parametrize("approximation", GPFLOW)
def test_points_equal_gpflow(approximation):
    i = torch.arange(40, dtype=torch.float64)
    x = 2 * torch.stack([i.sin(), (1.7 * i).cos()], -1)
    options = {"approximation": approximation, "mean": gpytorch.means.ZeroMean(), "noise": 0.2, "standardize": False}
    y = x[:, 0].sin() + 0.3 * (5 * i).cos()
    model = gpyx.InducingGP(x, y, rbf([0.8, 1.4], 1.3), features=Points(x[:7] + 0.1), **options)
    latent = model.predict(x[10:12] - 0.2, latent=True)
    close(torch.cat([model.log_evidence()[None], latent.mean, latent.variance]), GPFLOW[approximation])


@pytest.mark.parametrize("approximation", ["fitc", "vfe"])
@pytest.mark.parametrize("kernel", [MaternKernel, lambda: gpyx.kernels.ArcSineKernel(ard_num_dims=2)])
def test_points_at_the_inputs_give_the_exact_gp(approximation, kernel):
    x, y = regression(12)
    sparse = gpyx.InducingGP(x, y, kernel(), features=Points(x), approximation=approximation)
    exact, new = gpyx.GP(x, y, kernel()), torch.cat([x[:3], x[:3] + 0.3])
    close(sparse.log_evidence(), exact.log_evidence())
    close(sparse.predict(new).mean, exact.predict(new).mean)
    close(sparse.predict(new).variance, exact.predict(new).variance)


def test_vfe_divides_each_row_by_its_own_noise():
    (x, y), noise, kernel = regression(20), torch.tensor([0.01, 1.0] * 10, dtype=torch.float64), rbf([1.0, 1.0])
    model = gpyx.InducingGP(x, y, kernel, features=Points(x[:4] + 0.1), noise=noise, standardize=False)
    cross = kernel(x, x[:4] + 0.1).to_dense()
    q = cross @ torch.linalg.solve(kernel(x[:4]).to_dense(), cross.mT)
    expected = dense_log_evidence(q, noise, y - y.mean()) - 0.5 * ((1 - q.diagonal()) / noise).sum()
    close(model.log_evidence(), expected)


@pytest.mark.filterwarnings("ignore::gpyx.PrecisionWarning")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("approximation", ["fitc", "vfe"])
def test_dense_rows_and_little_noise(approximation, dtype):
    x = torch.linspace(0, 1, 2000, dtype=torch.float64)
    options = {"approximation": approximation, "noise": 1e-4, "dtype": dtype, "standardize": False}
    model = gpyx.InducingGP(x, (6 * x).sin(), rbf([0.3]), num_inducing=25, **options)
    latent = model.predict(x, latent=True)
    assert (latent.variance >= 0).all()
    close(latent.mean, (6 * x).sin(), 5e-3)
    close(model.predict([100.0], latent=True).variance, [1.0], 1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("lengthscale", [1.0, 400.0])
@pytest.mark.parametrize("approximation", ["fitc", "vfe"])
def test_identical_points_and_long_lengthscales(approximation, lengthscale, dtype):
    x, y = regression(30)
    options = {"approximation": approximation, "dtype": dtype}
    twice, once = (
        gpyx.InducingGP(x, y, rbf([lengthscale] * 2), features=Points(x[rows]), **options)
        for rows in ([0, 0, 1, 2], [0, 1, 2])
    )
    close(twice.loss(), once.loss(), 1e-3)
    assert gradients(twice.loss(), twice).isfinite().all()


def test_no_tensor_holds_all_rows_features(small_chunks):
    x, y = regression(70)
    for approximation in ("vfe", "fitc"):
        model = gpyx.InducingGP(x, y, num_inducing=8, approximation=approximation)
        with Watch() as watch:
            model.loss().backward()
            model.predict(x)
        assert watch.largest <= x.numel()


@pytest.mark.parametrize("kind", ["points", "multiscale", "frequency", "time-frequency"])
def test_features_come_and_go_in_raw_units(kind):
    x, y = regression(30)
    x = x * torch.tensor([1000.0, 0.01]) + 5000
    model = gpyx.InducingGP(x, y, num_inducing=5, features=kind, seed=0).fit(max_iter=3)
    features = model.features
    again = gpyx.InducingGP(x, y, model.kernel.base_kernel, features=features, mean=model.mean)
    again.likelihood = model.likelihood
    close(again.log_evidence(), model.log_evidence(), 1e-6)
    scaled = rbf((model.kernel.base_kernel.base_kernel.lengthscale[0] * x.std(0, correction=0)).tolist())
    unit = model.kernel.base_kernel.base_kernel
    close(features.covariance(scaled), model.kernel.inducing.covariance(unit), 1e-6)
    assert again.kernel.inducing is not features


def test_fit_leaves_fixed_points_where_they_were_given():
    x, y = regression(30)
    model = gpyx.InducingGP(x, y, features=Points(x[:4], learn=False)).fit(max_iter=3)
    close(model.inducing_points, x[:4])
    assert (model.num_inducing, model.approximation) == (4, "vfe")


@pytest.mark.parametrize("approximation", ["vfe", "sor"])
@pytest.mark.parametrize("kind", ["points", "multiscale", "frequency"])
def test_feature_posterior_is_the_integral_of_the_posterior(kind, approximation):
    x, y = regression(30, 1)
    options = {"features": kind, "approximation": approximation, "seed": 0}
    model = perturb(gpyx.InducingGP(3 * x + 10, 5 * y + 2, rbf([0.4]), num_inducing=4, **options))
    grid = torch.linspace(-10, 30, 161, dtype=torch.float64)
    joint, offset = model(grid), grid[:, None] - torch.tensor([9.0, 12.0])
    g = 0.25 * torch.distributions.Normal(0, 2).log_prob(offset).exp() * torch.cos(0.5 + 0.75 * offset)
    actual = model.feature_posterior(TimeFrequency([9.0, 12.0], [0.75, 0.75], phases=0.5, widths=2.0))
    close(actual.mean, joint.mean @ g, 1e-6)
    close(actual.covariance_matrix, g.mT @ joint.covariance_matrix @ g, 1e-6)
    at_points = model.feature_posterior(Points(grid[70:90:5]))
    close(at_points.mean, joint.mean[70:90:5])
    close(at_points.covariance_matrix, joint.covariance_matrix[70:90:5, 70:90:5])
    close(model.feature_posterior().mean, model.feature_posterior(model.features).mean)


def test_feature_posterior_finds_an_amplitude_in_each_column():
    x = torch.linspace(-10, 10, 200, dtype=torch.float64)
    y = torch.stack([3 * (2 * x).cos(), 5 + (2 * x).sin()], -1)
    model = gpyx.InducingGP(x, y, rbf([0.15]), num_inducing=30, noise=1e-3)
    waves = Frequency([2.0, 2.0], phases=[0, -math.pi / 2], widths=2.5)
    close(2 * model.feature_posterior(waves, mean=False).mean, [[3.0, 0.0], [0.0, 1.0]], 0.01)


class Differences(InducingFeatures):
    def __init__(self, a, b):
        super().__init__()
        self.a, self.b = torch.nn.Parameter(a), torch.nn.Parameter(b)

    def cross_covariance(self, kernel, x):
        return kernel(x, self.a).to_dense() - kernel(x, self.b).to_dense()

    def covariance(self, kernel):
        return self.cross_covariance(kernel, self.a) - self.cross_covariance(kernel, self.b)


def test_features_of_a_user(small_chunks):
    x, y = regression(20)
    features = Differences(x[:3].clone(), x[3:6].clone())
    model = gpyx.InducingGP(x, y, MaternKernel(), features=features, approximation="sor", standardize=False)
    cross = features.cross_covariance(model.kernel.base_kernel, x)
    q = cross @ torch.linalg.solve(features.covariance(model.kernel.base_kernel), cross.mT)
    expected = dense_log_evidence(q, model.likelihood.noise, y - model.mean(x))
    close(gradients(model.log_evidence(), model), gradients(expected, model), 1e-7)
    assert model.num_inducing == 3
    on_points = gpyx.InducingGP(x, y, num_inducing=5, standardize=False)
    difference = on_points(x[:3]).mean - on_points(x[3:6]).mean
    close(on_points.feature_posterior(features, mean=False).mean, difference)
    close(model.feature_posterior(mean=False).mean, model(x[:3]).mean - model(x[3:6]).mean)
    with pytest.raises(TypeError, match="mean=False"):
        on_points.feature_posterior(features)


def test_bad_options_are_named():
    x, y = regression(10)
    frame = pd.DataFrame(x.numpy(), columns=["a", "b"])
    for options, message in [
        ({"features": "fourier"}, "Unknown features"),
        ({"features": x}, r"Points\(z\)"),
        ({"features": Points(x[:, 0])}, "1 columns, but x has 2"),
        ({"features": Points(frame[["b", "a"]])}, "features has the columns"),
        ({"features": Multiscale(x), "num_inducing": 3}, "features holds 10"),
        ({"features": "multiscale", "kernel": MaternKernel()}, "MaternKernel"),
        ({"approximation": "svgp"}, "Unknown approximation"),
        ({"num_inducing": 0}, "at least 1"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            gpyx.InducingGP(frame, y, **options)
