import copy

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from sklearn.gaussian_process import GaussianProcessClassifier, kernels

import gpyx
from gpyx.inference import EP, Laplace, ep, laplace
from gpyx.likelihoods import (
    GammaLikelihood,
    LaplaceNoiseLikelihood,
    LogitLikelihood,
    PoissonLikelihood,
    ProbitLikelihood,
)

from ..suite.tools import ResidualKernel, TanhKernel, Watch, close, gradcheck_parameters, gradients, perturb, regression

X = torch.linspace(-2, 2, 12, dtype=torch.float64)
Y = torch.tensor([0, 0, 1, 0, 1, 1, 1, 0, 1, 0, 0, 0])
NEW = torch.tensor([-1.0, 0.3, 2.5], dtype=torch.float64)


def rbf(variance, lengthscale):
    """Its raw parameters are the values themselves."""
    plain = [gpytorch.constraints.Positive(transform=None) for _ in range(2)]
    kernel = ScaleKernel(RBFKernel(lengthscale_constraint=plain[0]), outputscale_constraint=plain[1]).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = X.new_tensor(variance), X.new_tensor(lengthscale)
    return kernel


def plain_gp(x, y, kernel, likelihood, inference=None):
    return gpyx.GP(x, y, kernel, mean=ZeroMean(), likelihood=likelihood, inference=inference, standardize=False)


def test_dense_ep_equals_gpy():
    # From GPy 1.16.1: GPy.core.GP with RBF(1, variance=3, lengthscale=0.8), Bernoulli() and EP(epsilon=1e-22), then
    # log_likelihood(), gradient and predict_noiseless.
    model = plain_gp(X, Y, rbf(3.0, 0.8), ProbitLikelihood())
    close(model.log_evidence(), -9.29109584372618, 1e-9)
    close(gradients(model.log_evidence(), model), [-0.2900630754, 1.1121904012], 1e-6)
    close(model.predict(NEW, latent=True).mean, [0.1714987883, 0.7079447406, -1.1548300783], 1e-6)
    close(model.predict(NEW, latent=True).variance, [0.494288034, 0.5489831915, 2.027886589], 1e-6)


def test_dense_laplace_equals_scikit_learn():
    theirs = GaussianProcessClassifier(3.0 * kernels.RBF(0.8), optimizer=None).fit(X[:, None].numpy(), Y.numpy())
    evidence, slopes = theirs.log_marginal_likelihood(theirs.kernel_.theta, eval_gradient=True)
    model = plain_gp(X, Y, rbf(3.0, 0.8), LogitLikelihood())
    close(model.log_evidence(), evidence, 1e-8)
    close(gradients(model.log_evidence(), model), slopes / [3.0, 0.8], 1e-7)
    fitted, cross = theirs.base_estimator_, theirs.kernel_(X[:, None].numpy(), NEW[:, None].numpy())
    root = np.linalg.solve(fitted.L_, fitted.W_sr_[:, None] * cross)
    close(model.predict(NEW, latent=True).mean, cross.T @ (Y.numpy() - fitted.pi_), 1e-7)
    close(model.predict(NEW, latent=True).variance, 3 - (root**2).sum(0), 1e-7)


def test_ep_is_exact_for_one_row():
    model = plain_gp([0.0], [1], rbf(1.0, 1.0), ProbitLikelihood())
    latent = model.predict([0.0], latent=True)
    close(torch.stack([model.log_evidence(), *latent.mean, *latent.variance]), [-0.693147, 0.564190, 0.681690], 1e-6)


class NormalNoise(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, f):
        return torch.distributions.Normal(f, 0.3)


@pytest.mark.parametrize("inference", ["ep", "laplace"])
def test_both_are_exact_for_a_users_gaussian_likelihood(inference):
    x, y = regression(15)
    model = plain_gp(x, y, rbf(2.0, 1.0), NormalNoise(), inference)
    exact = gpyx.GP(x, y, rbf(2.0, 1.0), mean=ZeroMean(), noise=0.09, standardize=False)
    close(model.log_evidence(), exact.log_evidence(), 1e-7)
    close(gradients(model.log_evidence(), model), gradients(exact.log_evidence(), exact), 1e-6)
    for found, expected in [(model.predict(x + 1), exact.predict(x + 1)), (model.loo(), exact.loo())]:
        close(found.variance, expected.variance, 1e-6)
        close(found.quantile(0.9), expected.quantile(0.9), 1e-6)
        close(found.log_prob(y), expected.log_prob(y), 1e-6)


class Dense(gpytorch.kernels.Kernel):
    """The same covariance, with its features hidden."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x1, x2, diag=False, **params):
        return self.inner(x1, diag=True) if diag else self.inner(x1, x2).to_dense()


def student():
    likelihood = gpytorch.likelihoods.StudentTLikelihood()
    likelihood.noise = 0.15
    return likelihood


def with_outliers(f):
    return f + 4.0 * (torch.arange(len(f)) % 11 == 3)


PAIRS = {
    "probit, EP": (ProbitLikelihood, "ep", lambda f: f > 0),
    "probit, Laplace": (ProbitLikelihood, "laplace", lambda f: f > 0),
    "logit, EP": (LogitLikelihood, "ep", lambda f: f > 0),
    "Laplace noise, EP": (LaplaceNoiseLikelihood, "ep", with_outliers),
    "Poisson, EP": (PoissonLikelihood, "ep", lambda f: (3 * f.exp()).floor()),
    "gamma, Laplace": (GammaLikelihood, "laplace", torch.exp),
    "Student, EP": (student, "ep", with_outliers),
    "Student, Laplace": (student, "laplace", with_outliers),
    "beta, Laplace": (gpytorch.likelihoods.BetaLikelihood, "laplace", torch.sigmoid),
}


@pytest.mark.parametrize("name", PAIRS)
def test_low_rank_equals_dense_and_gradients_equal_finite_differences(name, request):
    if "probit" in name:
        request.getfixturevalue("small_chunks")
    make, inference, targets = PAIRS[name]
    x, f = regression(18)
    kernel = perturb(ScaleKernel(ScaleKernel(ResidualKernel()) + TanhKernel()))
    if "Student" in name:  # a prior too tight to follow the outliers, whose precisions then turn negative
        kernel.outputscale = 0.05
    sparse, dense = (
        gpyx.GP(x, targets(f), part, likelihood=make(), inference=inference)
        for part in (kernel, Dense(copy.deepcopy(kernel)))
    )
    close(sparse.log_evidence(), dense.log_evidence(), 1e-8)
    close(gradients(sparse.log_evidence(), sparse), gradients(dense.log_evidence(), dense), 1e-5)
    gradcheck_parameters(sparse, sparse.log_evidence, eps=1e-4, atol=1e-6, rtol=1e-4)
    close(sparse(x[:4] + 0.3).covariance_matrix, dense(x[:4] + 0.3).covariance_matrix, 1e-5)
    for read in (lambda model: model.predict(x + 0.3, latent=True), lambda model: model.loo(latent=True)):
        close(read(sparse).mean, read(dense).mean, 1e-5)
        close(read(sparse).variance, read(dense).variance, 1e-5)
    if "Student" in name:
        assert (sparse._evaluation().sites().precision < 0).any()


@pytest.mark.parametrize("inference", ["ep", "laplace"])
@pytest.mark.parametrize("approximation", ["fitc", "dtc", "sor"])
def test_inducing_points_at_the_inputs_give_the_dense_result(approximation, inference):
    options = {"mean": ZeroMean(), "likelihood": ProbitLikelihood(), "inference": inference, "standardize": False}
    points = gpyx.inducing.Points(X)
    sparse = gpyx.InducingGP(X, Y, rbf(3.0, 0.4), features=points, approximation=approximation, **options)
    dense = gpyx.GP(X, Y, rbf(3.0, 0.4), **options)
    close(sparse.log_evidence(), dense.log_evidence(), 1e-5)
    close(sparse.predict(X).mean, dense.predict(X).mean, 1e-5)


def test_more_features_than_rows():
    x, f = regression(6)
    kernel = ScaleKernel(TanhKernel(size=9))
    wide, dense = (plain_gp(x, f > 0, part, ProbitLikelihood()) for part in (kernel, Dense(kernel)))
    close(gradients(wide.log_evidence(), wide), gradients(dense.log_evidence(), dense), 1e-6)
    close(wide.loo().mean, dense.loo().mean, 1e-6)


def test_ep_cavities_are_close_to_refitting_without_the_row():
    x, f = regression(40)
    model, rest = (plain_gp(x[:n], f[:n] > 0, rbf(2.0, 1.0), ProbitLikelihood()) for n in (40, 39))
    close(model.loo().mean[-1:], rest.predict(x[-1:]).mean, 3e-3)


@pytest.mark.parametrize(("module", "step", "inference"), [(ep, "_sweep", "ep"), (laplace, "_newton", "laplace")])
def test_warm_starts_save_work_and_change_nothing(module, step, inference, monkeypatch):
    calls, original = [], getattr(module, step)
    monkeypatch.setattr(module, step, lambda *arguments: calls.append(0) or original(*arguments))
    x, f = regression(60)
    warm, cold = (plain_gp(x, f > 0, rbf(20.0, length), ProbitLikelihood(), inference) for length in (3.0, 1.01))
    for length in (0.1, 1.0, 1.01):
        calls.clear()
        warm.kernel.base_kernel.lengthscale = X.new_tensor(length)
        loss = warm.loss()
    count = len(calls)
    close(loss, cold.loss(), 1e-9)
    assert count < len(calls) - count
    close(gradients(loss, warm), gradients(cold.loss(), cold), 1e-5)


def test_sweeps_stream_large_problems_and_keep_the_features_of_small_ones(request):
    x, f = regression(200)
    model = gpyx.GP(x, f > 0, TanhKernel(size=20), likelihood=ProbitLikelihood())
    TanhKernel.rows_seen = 0
    model.loss().backward()
    assert TanhKernel.rows_seen < 3 * 200
    request.getfixturevalue("small_chunks")
    with Watch() as watch:
        perturb(model).loss().backward()
    assert watch.largest <= 10 * 200  # five earlier pairs of site parameters, against 20 × 200 features


@pytest.mark.parametrize(
    ("kind", "inference"), [(ProbitLikelihood, "ep"), (LogitLikelihood, "ep"), (LogitLikelihood, "laplace")]
)
def test_separable_labels_with_one_flipped(kind, inference):
    x = torch.linspace(-2, 2, 50, dtype=torch.float64)
    model = plain_gp(x, (x > 0) ^ (x == -2), rbf(1e4, 1.0), kind(), inference)
    assert gradients(model.loss(), model).isfinite().all()
    assert (model.predict([-1.0, 1.0]).labels == [False, True]).all()


def test_an_outlier_of_a_thousand_scales():
    likelihood = LaplaceNoiseLikelihood()
    likelihood.noise = 2 * 0.1**2
    x = torch.linspace(-2, 2, 40, dtype=torch.float64)
    model = plain_gp(x, x.sin() + 100.0 * (torch.arange(40) == 20), rbf(1.0, 1.0), likelihood)
    assert gradients(model.loss(), model).isfinite().all()
    close(model.predict(x).mean, x.sin(), 0.05)


@pytest.mark.parametrize("inference", [EP(max_sweeps=1), Laplace(max_steps=1)])
def test_too_few_iterations_warn_and_give_the_same_loss_twice(inference):
    model = plain_gp(X, Y, rbf(3.0, 0.8), ProbitLikelihood(), inference)
    with pytest.warns(gpyx.ConvergenceWarning, match="did not converge"):
        assert model.loss() == model.loss()
    with pytest.warns(gpyx.ConvergenceWarning, match="did not converge"):
        model.predict(NEW)


def test_second_derivatives_are_refused():
    model = plain_gp(X, Y, rbf(3.0, 0.8), ProbitLikelihood())
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(model.loss(), list(model.parameters()), create_graph=True)


@pytest.mark.parametrize("inference", ["ep", "laplace"])
def test_inference_mode(inference):
    model = gpyx.GP(X, X.cos(), likelihood=gpytorch.likelihoods.StudentTLikelihood(), inference=inference)
    with torch.inference_mode():
        loss, density = model.loss(), model.predict(X).log_prob(X.cos())
    close(model.loss(), loss.item())
    assert density.isfinite().all()


def test_impossible_pairs_and_bad_options_are_refused():
    for build, message in [
        (lambda: gpyx.GP(X, X, likelihood=LaplaceNoiseLikelihood(), inference="laplace"), 'inference="ep"'),
        (lambda: gpyx.GP(X, X, likelihood=gpytorch.likelihoods.LaplaceLikelihood(), inference=Laplace()), '"ep"'),
        (lambda: gpyx.InducingGP(X, Y, likelihood=ProbitLikelihood(), approximation="vfe"), '"fitc"'),
        (lambda: gpyx.GP(X, Y, likelihood=ProbitLikelihood(), inference="laplase"), "Did you mean 'laplace'"),
        (lambda: gpyx.GP(X, Y, likelihood=ProbitLikelihood(), inference=EP), "inference must be"),
        (lambda: gpyx.GP(X, Y, likelihood=ProbitLikelihood), r"Add \(\)"),
        (lambda: gpyx.GP(X, Y, likelihood=gpytorch.likelihoods.SoftmaxLikelihood(2, 3)), "one-dimensional"),
        (lambda: EP(damping=1.5), "damping"),
        (lambda: EP(max_sweeps=0), "max_sweeps"),
        (lambda: Laplace(tolerance=0), "tolerance"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            build()


def test_noiseless_data_converges_within_rounding():
    likelihood = LaplaceNoiseLikelihood().double()
    likelihood.noise = 1.1e-8
    x = torch.linspace(0, 6, 60, dtype=torch.float64)
    close(plain_gp(x, x.sin(), rbf(4.0, 2.0), likelihood).predict(x).mean, x.sin(), 1e-3)
