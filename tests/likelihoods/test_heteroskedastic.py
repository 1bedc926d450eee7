import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpyx
from gpyx.likelihoods import HeteroskedasticLikelihood

from ..suite.models import BatchContract, ModelContract
from ..suite.tools import (
    StockGP,
    close,
    dense_log_evidence,
    dense_posterior,
    gradcheck_parameters,
    gradients,
    perturb,
    regression,
)
from ..suite.vecchia import earlier_neighbors, implied_covariance

X, Y = regression(30)
NEW = regression(5, seed=1)[0]
SMALL = {
    "GP": {},
    "SSGP": {"num_frequencies": 4},
    "MarginalizedNetwork": {"num_units": 4},
    "InducingGP": {"num_inducing": 5},
    "VecchiaGP": {"num_neighbors": 4, "num_prediction_neighbors": 8},
}


def fan(n, seed=0):
    """A sine whose noise grows tenfold from left to right, and that noise's standard deviation."""
    generator = torch.Generator().manual_seed(seed)
    x = 4 * torch.rand(n, 1, dtype=torch.float64, generator=generator) - 2
    stddev = 0.15 * 10 ** (x[:, 0] / 4)
    return 50 * x + 7, 100 * (x[:, 0].sin() + stddev * torch.randn(n, generator=generator)), 100 * stddev


class TestInGP(ModelContract, BatchContract):
    def make(self, x, y, **options):
        batch = x.shape[:-2] if isinstance(x, torch.Tensor) else ()
        return gpyx.GP(x, y, likelihood=HeteroskedasticLikelihood(num_features=3, batch_shape=batch), **options)


def test_the_noise_is_its_formula_and_keeps_its_floor():
    floor = gpytorch.constraints.GreaterThan(0.25)
    likelihood = perturb(HeteroskedasticLikelihood(2, num_features=3, noise_constraint=floor).double(), 1.0)
    u, (line, waves) = 3 * np.tanh(X.numpy() / 3), np.split(likelihood.weights.detach().numpy(), [2])
    h = u @ line + 2**0.5 * np.cos(u @ likelihood.frequencies.numpy() + likelihood.phases.numpy()) @ waves
    close(likelihood.noise_at(X), 0.25 + (likelihood.noise.item() - 0.25) * np.exp(h))
    close(likelihood.noise_at(1e9 * X.sign()), likelihood.noise_at(1e3 * X.sign()))


def test_the_degrees_of_freedom_are_the_trace_of_the_smoother():
    likelihood = HeteroskedasticLikelihood(2, num_features=3).double()

    def log_noise(weights):
        u = 3 * (X / 3).tanh()
        return u @ weights[:2] + 2**0.5 * (u @ likelihood.frequencies + likelihood.phases).cos() @ weights[2:]

    slopes = torch.autograd.functional.jacobian(log_noise, X.new_zeros(5))
    fisher = (slopes - slopes.mean(0)).mT @ (slopes - slopes.mean(0)) / 2
    expected = torch.linalg.solve(fisher + likelihood.weights_prior.scale.pow(-2).diag(), fisher).trace()
    close(likelihood.degrees_of_freedom(X), expected)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("chunks", [False, True])
def test_a_model_equals_one_that_is_told_the_same_noise(name, chunks, request):
    if chunks:
        request.getfixturevalue("small_chunks")
    options = {"standardize": False, "seed": 0, **SMALL[name]}
    model = perturb(getattr(gpyx, name)(X, Y, likelihood=HeteroskedasticLikelihood(num_features=3), **options), 0.3)
    noise, new_noise = model.likelihood.noise_at(X), model.likelihood.noise_at(NEW)
    assert noise.max() > 1.5 * noise.min()
    told = getattr(gpyx, name)(X, Y, noise=noise, **options)
    shared = {key: value for key, value in model.state_dict().items() if key.startswith(("kernel", "mean"))}
    told.load_state_dict(shared, strict=False)
    close(model.log_evidence(), told.log_evidence())
    gradcheck_parameters(model, model.log_evidence)
    for actual, expected in [(model.predict(NEW), told.predict(NEW, noise=new_noise)), (model.loo(), told.loo())]:
        close(actual.mean, expected.mean)
        close(actual.variance, expected.variance)


def test_vecchias_evidence_equals_dense_algebra():
    likelihood = HeteroskedasticLikelihood(num_features=3)
    model = gpyx.VecchiaGP(X, Y, RBFKernel(), likelihood=likelihood, standardize=False, num_neighbors=3, seed=0)
    perturb(model, 0.3)
    near = earlier_neighbors(X, model.kernel._search(X, None).order, 3)
    implied = implied_covariance(model.local_kernel(X).to_dense() + likelihood.noise_at(X).diag(), near)
    close(model.log_evidence(), dense_log_evidence(implied, X.new_zeros(1), Y - model.mean(X)))


def test_streamed_rows_give_the_same_model(tmp_path, small_chunks):
    np.save(tmp_path / "x.npy", X.numpy())
    whole, streamed = (
        perturb(gpyx.SSGP(x, Y, num_frequencies=3, likelihood=HeteroskedasticLikelihood(num_features=3), seed=0))
        for x in (X, np.load(tmp_path / "x.npy", mmap_mode="r"))
    )
    close(gradients(streamed.loss(), streamed), gradients(whole.loss(), whole))
    close(streamed.loo().variance, whole.loo().variance)


@pytest.mark.parametrize(
    "objective", [gpytorch.mlls.ExactMarginalLogLikelihood, gpyx.mlls.StreamedMarginalLogLikelihood]
)
def test_in_a_stock_exact_gp(objective):
    likelihood = HeteroskedasticLikelihood(2, num_features=3)
    model = perturb(StockGP(X, Y, ScaleKernel(gpyx.kernels.SparseSpectrumKernel(3, 2)), likelihood), 0.3)
    joint, residual = model.covar_module(torch.cat([X, NEW])).to_dense(), Y - model.mean_module(X)
    expected = dense_log_evidence(joint[:30, :30], likelihood.noise_at(X), residual)
    prior = likelihood.weights_prior.log_prob(likelihood.weights).sum()
    close(30 * objective(likelihood, model)(model(X), Y, X), expected + prior)
    with pytest.raises(ValueError, match="needs the inputs"):
        model.objective(objective)
    covariance = dense_posterior(joint, likelihood.noise_at(X), residual)[1]
    close(likelihood(model.eval()(NEW), NEW).covariance_matrix, covariance + likelihood.noise_at(NEW).diag())


@pytest.mark.parametrize(
    ("name", "options"), [("InducingGP", {"num_inducing": 8}), ("VecchiaGP", {"num_neighbors": 8})]
)
def test_a_fit_finds_the_noise_in_raw_units(name, options):
    (x, y, _), (new, _, stddev) = fan(400), fan(50, seed=1)
    model = getattr(gpyx, name)(x, y, likelihood=HeteroskedasticLikelihood(), seed=0, **options).fit()
    found = (model.predict(new).variance - model.predict(new, latent=True).variance).sqrt()
    assert (found / stddev).log().square().mean().sqrt() < math.log(1.2)
    assert "noise trend" in str(model)


@pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")
@pytest.mark.usefixtures("short_starts")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("InducingGP", {"num_inducing": gpyx.knots.KnotSearch(max_knots=4, num_starting=3)}),
        ("SSWIM", {"num_frequencies": 4, "num_warp_frequencies": 2, "depth": 1}),
        ("NetworkMixture", {"num_networks": 2, "num_units": 4}),
        ("GP", {"transform": gpyx.transforms.SinhArcSinh()}),
    ],
    ids=["knots", "SSWIM", "mixture", "transform"],
)
def test_other_schedules_learn_it_too(name, options):
    x, y, _ = fan(100)
    model = getattr(gpyx, name)(x, y, likelihood=HeteroskedasticLikelihood(num_features=0), seed=0, **options)
    lower, upper = model.fit(max_iter=8).predict([-70.0, 80.0]).interval(0.9)
    assert (upper - lower)[1] > 2 * (upper - lower)[0]


def test_min_noise_holds_at_every_input():
    x, y, _ = fan(60)
    model = gpyx.GP(x, y, likelihood=HeteroskedasticLikelihood(), min_noise=200.0).fit(max_iter=10)
    assert (model.predict(x).variance - model.predict(x, latent=True).variance).min() > 200 - 1e-6


@pytest.mark.parametrize("kind", [gpyx.BTG, gpyx.TAG, gpyx.TAAG])
def test_models_with_one_noise_refuse_it(kind):
    with pytest.raises(TypeError, match="one noise for all rows"):
        kind(X, Y.exp(), likelihood=HeteroskedasticLikelihood())


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="num_dims=3, but x has 2"):
        gpyx.GP(X, Y, likelihood=HeteroskedasticLikelihood(3))
    with pytest.raises(ValueError, match="needs num_dims"):
        HeteroskedasticLikelihood().noise_at(X)
    with pytest.raises((TypeError, ValueError), match="noise"):
        gpyx.GP(X, Y, likelihood=HeteroskedasticLikelihood(), noise=0.1)
