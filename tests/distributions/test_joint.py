"""Joint draws against each model's own pointwise predictions and covariances."""

import gpytorch
import pytest
import torch

import gpyx
from gpyx.distributions.joint import GaussianJoint
from gpyx.likelihoods import LaplaceNoiseLikelihood, PoissonLikelihood, ProbitLikelihood
from gpyx.transforms import BoxCox, Log, SinhArcSinh

from ..suite.tools import close, regression


def two(y):
    return torch.stack([y, 3 - 2 * y.square()], -1)


def spectrum():
    return gpyx.kernels.SparseSpectrumKernel(4, 2, learn_frequencies=False, seed=0)


def unstackable():
    return gpytorch.kernels.RBFKernel() + gpytorch.kernels.SpectralMixtureKernel(1, 2).requires_grad_(False)


NETWORKS = {"num_networks": 3, "num_units": 3, "seed": 0}
NODES = {"num_nodes": 16, "seed": 0}
MODELS = {
    "dense": lambda x, y: gpyx.GP(x, 100 * two(y)),
    "vfe": lambda x, y: gpyx.InducingGP(x, y, num_inducing=4, seed=0),
    "restricted": lambda x, y: gpyx.GP(x, (2 * y).exp(), transform=BoxCox(-0.5)),
    "warped columns": lambda x, y: gpyx.SSGP(x, two(y), transform=SinhArcSinh(), num_frequencies=4, seed=0),
    "laplace": lambda x, y: gpyx.GP(x, y.exp(), likelihood=LaplaceNoiseLikelihood(), transform=Log()),
    "labels": lambda x, y: gpyx.GP(x, y > 0, likelihood=ProbitLikelihood()),
    "counts": lambda x, y: gpyx.GP(x, (3 * y.exp()).round(), likelihood=PoissonLikelihood()),
    "mixture": lambda x, y: gpyx.NetworkMixture(x, two(y), **NETWORKS),
    "btg": lambda x, y: gpyx.BTG(x, two(y).exp(), transform=BoxCox(), **NODES).fit(max_iter=4),
    "btg low-rank": lambda x, y: gpyx.BTG(x, y, spectrum(), mean="linear", **NODES).fit(max_iter=4),
}


def draws(values, count):
    normals = torch.randn(count, *values.shape[:-2], *values.base_shape, dtype=torch.float64)
    return values.draw(normals).squeeze(-1)


@pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_marginals_of_predict(name):
    batch = (2,)
    model = MODELS[name](*regression(12, batch=batch))
    x = regression(2, batch=(3, *batch), seed=1)[0]
    prediction = model.predict(x, **({"mixture": True} if name == "mixture" else {}))
    values, count = model._get_joint_distribution(x, {}), 200 if name in ("laplace", "counts") else 2000
    with torch.no_grad():
        samples = draws(values, count)
    for level in (0.1, 0.7):
        point = prediction.quantile(level)
        close(values.marginal.cdf(point), prediction.cdf(point), 1e-6)
        assert ((samples <= point).double().mean(0) - prediction.cdf(point)).abs().max() < 2 / count**0.5


@pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")
@pytest.mark.parametrize("name", ["dense", "vfe", "mixture", "btg low-rank"])
def test_draws_have_the_covariance_of_the_model(name):
    model = MODELS[name](*regression(12))
    x = torch.tensor([[1.0, 3.0], [1.2, 3.0], [-1.0, 0.0]], dtype=torch.float64)
    expected, samples = model(x), draws(model._get_joint_distribution(x, None), 50_000).flatten(1)
    sizes = expected.stddev.flatten()
    close((samples.mean(0) - expected.mean.flatten()) / sizes, torch.zeros_like(sizes), 0.03)
    close(samples.T.cov() / sizes.outer(sizes), expected.covariance_matrix / sizes.outer(sizes), 0.04)
    total = GaussianJoint.of(model(x)).variance + model._get_latent_noise(x, {})
    close(total.squeeze(-1), model.predict(x).variance, 1e-6)


@pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")
@pytest.mark.parametrize("kernel", [lambda: None, spectrum, unstackable])
def test_btg_takes_sets_of_points_at_once(kernel):
    model = gpyx.BTG(*regression(10), kernel(), transform=SinhArcSinh(), num_nodes=8, seed=0).fit(max_iter=2)
    x = regression(3, batch=(2, 4), seed=1)[0]
    for method in (model, model.prior):
        close(method(x).mean[1, 2], method(x[1, 2]).mean)
        close(method(x).covariance_matrix[1, 2], method(x[1, 2]).covariance_matrix)


def test_one_precision_serves_all_points_of_a_btg_draw():
    x, y = regression(5)
    kernel, likelihood = gpytorch.kernels.RBFKernel(), gpytorch.likelihoods.GaussianLikelihood()
    model = gpyx.BTG(x, y, kernel.requires_grad_(False), likelihood=likelihood.requires_grad_(False))
    far = torch.tensor([[50.0, 0.0], [0.0, 50.0], [-50.0, 0.0]], dtype=torch.float64)
    latent, samples = model(far), draws(model._get_joint_distribution(far, None), 20_000)
    white = torch.linalg.solve_triangular(
        torch.linalg.cholesky(latent.covariance_matrix / 2), (samples - latent.mean).T, upper=False
    )
    # With 4 degrees of freedom, a third of the squared length has the F(3, 4) distribution, whose 0.9 quantile this is.
    assert (white.square().mean(0) < 4.1909).double().mean().item() == pytest.approx(0.9, abs=0.008)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_singular_posteriors_are_drawn_at_any_scale(scale):
    x, y = regression(8)
    samples = draws(gpyx.GP(x, scale * y, noise=0.0)._get_joint_distribution(torch.cat([x, x]), None), 5)
    close(samples / scale, y.repeat(5, 2), 1e-5)
    far = torch.full((2, 2), 9.0, dtype=torch.float64)
    first, second = draws(gpyx.GP(x, scale * y)._get_joint_distribution(far, None), 5).T / scale
    close(first, second, 1e-4)


@pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")
def test_negative_weights_are_refused():
    model = gpyx.BTG(*regression(3, 1), quadrature="sparse-grid", num_nodes=30)
    assert model.nodes.weights.min() < 0
    with pytest.raises(ValueError, match="negative weights"):
        draws(model._get_joint_distribution([0.0], None), 1)
