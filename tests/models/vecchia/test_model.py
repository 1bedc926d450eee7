import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RQKernel, ScaleKernel

import gpyx
from gpyx.kernels import InducingFeatureKernel, MaternMixtureKernel, SparseSpectrumKernel, VecchiaKernel
from gpyx.linalg.vecchia import Conditioning, basis, covariance

from ...suite import vecchia
from ...suite.models import GaussianContract, Variant
from ...suite.tools import TanhKernel, close, dense_log_evidence, gradients, perturb, regression


class TestLocal(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.VecchiaGP(x, y, num_neighbors=4, num_prediction_neighbors=7, **options)

    def test_each_batch_member_is_as_on_its_own(self):
        with pytest.raises(ValueError, match="VecchiaGP take no batch"):
            self.make(*self.data(6, batch=(2,)))


class TestGlobalAndLocal(Variant, TestLocal):
    def make(self, x, y, **options):
        spectrum = ScaleKernel(SparseSpectrumKernel(3, 1, active_dims=[0], seed=0))
        return super().make(x, y, global_kernel=spectrum, **options)

    def test_loo_equals_leaving_a_row_out(self, small_chunks):
        """Nearly: the rows that had this one for a neighbour would have had another."""
        x, y = self.data(60)
        model = self.build(x, y)
        rest = self.make(x[:-1], y[:-1], seed=0)
        rest.load_state_dict(model.state_dict())
        close(model.loo().mean[-1:], rest.predict(x[-1:]).mean, 0.01)
        close(model.loo().variance[-1:], rest.predict(x[-1:]).variance, 0.002)


def inducing(approximation):
    points = gpyx.inducing.Points(regression(4, seed=5)[0])
    return ScaleKernel(InducingFeatureKernel(MaternKernel(), points, approximation=approximation))


GLOBAL = {
    "none": lambda: None,
    "spectrum": lambda: ScaleKernel(SparseSpectrumKernel(3, 2, seed=0)),
    "own": TanhKernel,
    "fitc": lambda: inducing("fitc"),
    "sor": lambda: inducing("sor"),
    "wide": lambda: SparseSpectrumKernel(30, 2, seed=0) + inducing("fitc"),
}
NEW = torch.cat([regression(4, seed=1)[0], regression(30)[0][:2]])


def build(name, count=5, predicting=8, **options):
    x, y = regression(30)
    counts = {"num_neighbors": count, "num_prediction_neighbors": predicting}
    model = gpyx.VecchiaGP(x, y, global_kernel=GLOBAL[name](), standardize=False, seed=0, **counts, **options)
    perturb(model, 0.3).kernel.search_again()
    return model, x, y


def dense_parts(model, x):
    """The local covariance, the features, FITC's diagonal, the scaled inputs, and the order."""
    phi, diagonal = x[:, :0], x.new_zeros(len(x))
    if model.global_kernel is not None:
        phi = gpyx.kernels.FeatureSum(model.global_kernel).features(x)
        diagonal = model.global_kernel(x, diag=True) - phi.square().sum(-1)
    points = (x / model.local_kernel.base_kernel.lengthscale).detach()
    return model.local_kernel(x).to_dense(), phi, diagonal, points, model.kernel._search(x[:30], None).order


@pytest.fixture(params=["kept", "recomputed"])
def either_way(request, monkeypatch):
    """Both sides of the sizes up to which features and blocks stay in memory."""
    if request.param == "recomputed":
        monkeypatch.setattr(basis, "_HELD_CHUNKS", 0)
        monkeypatch.setattr(covariance, "_KEPT_CHUNKS", 0)


@pytest.mark.parametrize("name", GLOBAL)
def test_it_is_the_gaussian_of_its_sparse_factor(name, either_way):
    model, x, y = build(name)
    local, phi, diagonal, points, order = dense_parts(model, torch.cat([x, NEW]))
    noise, residual = model.likelihood.noise + diagonal[:30], y - model.mean.constant
    implied = vecchia.implied_covariance(local[:30, :30] + noise.diag(), vecchia.earlier_neighbors(points, order, 5))
    expected = dense_log_evidence(implied + phi[:30] @ phi[:30].mT, x.new_zeros(1), residual)
    close(model.log_evidence(), expected)
    close(gradients(model.log_evidence(), model), gradients(expected, model))
    mean, joint = vecchia.posterior(local, noise, phi, residual, points, order, (5, 8))
    joint = joint + diagonal[30:].diag()
    close(model(NEW).covariance_matrix, joint)
    close(model.predict(NEW).mean, mean + model.mean.constant)
    close(model.predict(NEW, latent=True).variance, joint.diagonal())


@pytest.mark.parametrize("name", ["none", "spectrum"])
def test_a_term_of_twice_the_importance_counts_as_two(name):
    evaluation = build(name)[0]._evaluation()
    whole, sites = evaluation.covariance, evaluation.sites()
    index, importance = whole.conditioning.index, torch.tensor([[2.0], [0.5], [0.5]]).double()
    weighted = whole.with_terms(Conditioning(index[[10, 11, 11]], 0, importance)).terms(sites)
    repeated = whole.with_terms(Conditioning(index[[10, 10, 11]], 0)).terms(sites)
    close(weighted.quadratic, repeated.quadratic)
    close(weighted.logdet, repeated.logdet)


@pytest.mark.parametrize("by_neighbours", [False, True])
@pytest.mark.parametrize("name", GLOBAL)
def test_with_all_rows_for_neighbours_it_is_the_exact_gp(name, by_neighbours, monkeypatch):
    if by_neighbours:  # and not by the one factorisation that a model takes then
        monkeypatch.setattr(VecchiaKernel, "_is_exact", lambda *args: False)
    model, x, y = build(name, 30, None)
    kernel = model.local_kernel if model.global_kernel is None else model.local_kernel + model.global_kernel
    exact = gpyx.GP(x, y, kernel, mean=model.mean, likelihood=model.likelihood, standardize=False)
    close(model.log_evidence(), exact.log_evidence())
    close(gradients(model.loss(), model), gradients(exact.loss(), model))
    close(model(NEW).covariance_matrix, exact(NEW).covariance_matrix)
    for predict in (lambda each: each.predict(NEW), lambda each: each.loo()):
        close(predict(model).mean, predict(exact).mean)
        close(predict(model).variance, predict(exact).variance)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: ScaleKernel(RQKernel(active_dims=[1])) + PeriodicKernel(active_dims=[0]) * MaternKernel(0.5),
        LinearKernel,
        TanhKernel,
        lambda: gpyx.kernels.AdditiveCorrelationKernel(2),
    ],
)
def test_any_kernel_can_be_the_local_one(kernel, monkeypatch):
    monkeypatch.setattr(VecchiaKernel, "_is_exact", lambda *args: False)
    x, y = regression(12)
    model, exact = gpyx.VecchiaGP(x, y, kernel()), gpyx.GP(x, y, kernel())
    close(gradients(model.loss(), model), gradients(exact.loss(), exact), 1e-7)
    close(model(x[:3] + 0.1).covariance_matrix, exact(x[:3] + 0.1).covariance_matrix)


@pytest.mark.parametrize("name", ["none", "spectrum"])
def test_second_derivatives_of_the_loss(name, either_way):
    model = build(name)[0]
    raw = model.local_kernel.base_kernel.raw_lengthscale
    (first,) = torch.autograd.grad(model.loss(), raw, create_graph=True)
    (second,), slopes = torch.autograd.grad(first[0, 0], raw), []
    for step in (1e-5, -2e-5):
        raw.data[0, 0] += step
        slopes += torch.autograd.grad(model.loss(), raw)
    close(second, (slopes[0] - slopes[1]) / 2e-5, 1e-5)


@pytest.mark.parametrize("name", ["none", "fitc"])
def test_columns_of_y_share_the_kernel(name):
    model, x, y = build(name)
    options = {"num_neighbors": 5, "num_prediction_neighbors": 8, "noise": 0.1 + x[:, 0] ** 2, "standardize": False}
    options |= {"global_kernel": model.global_kernel, "mean": gpytorch.means.ZeroMean(), "seed": 0}
    targets = [torch.stack([y, y.cos()], -1), y, y.cos()]
    both, *alone = (gpyx.VecchiaGP(x, each, model.local_kernel, **options) for each in targets)
    close(both.log_evidence(), sum(each.log_evidence() for each in alone))
    close(both.loo().mean, torch.stack([each.loo().mean for each in alone], -1))
    close(both(NEW).covariance_matrix[1::2, 1::2], alone[1](NEW).covariance_matrix)
    close(both(NEW).variance, both.predict(NEW, latent=True).variance)


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize(("name", "count"), [("none", 5), ("spectrum", 5), ("none", 30)])
def test_draws_and_densities_are_exact_above_gpytorchs_cholesky_size(name, count, columns):
    x, y = regression(30)
    y = y if columns == 1 else torch.stack([y, 3 * y.cos()], -1)
    model = gpyx.VecchiaGP(x, y, global_kernel=GLOBAL[name](), num_neighbors=count, seed=0)

    def results():
        joint = model(regression(12, seed=2)[0])
        torch.manual_seed(0)
        noisy = model.likelihood(joint[1:]) if columns == 1 else joint
        return joint.sample(), joint.rsample(base_samples=torch.ones_like(joint.mean)), noisy.log_prob(noisy.mean + 0.1)

    expected = results()
    with gpytorch.settings.max_cholesky_size(4), gpytorch.settings.max_root_decomposition_size(2):
        for pair in zip(results(), expected, strict=True):
            close(*pair)


def test_a_gradient_can_follow_inference_mode():
    model = build("spectrum")[0]
    with torch.inference_mode():
        model.log_evidence()
    close(gradients(model.loss(), model), gradients((fresh := build("spectrum")[0]).loss(), fresh))


def test_a_transform_is_a_change_of_variables():
    x, y = regression(30)
    warped = gpyx.VecchiaGP(x, y.exp(), transform=gpyx.transforms.Log(), num_neighbors=4, seed=0)
    plain = gpyx.VecchiaGP(x, y, num_neighbors=4, seed=0)
    close(warped.log_evidence(), plain.log_evidence() - y.sum())
    close(warped.fit(max_iter=3).predict(NEW).median.log(), plain.fit(max_iter=3).predict(NEW).mean, 1e-6)


def test_a_memory_map_gives_the_model_of_its_array(tmp_path):
    x, y = (table.float().numpy() for table in regression(60))
    np.save(tmp_path / "x.npy", x)
    mapped = gpyx.VecchiaGP(np.load(tmp_path / "x.npy", mmap_mode="r"), y, num_neighbors=4, seed=0).fit(max_iter=3)
    plain = gpyx.VecchiaGP(x, y, num_neighbors=4, seed=0).fit(max_iter=3)
    close(mapped.loo().mean, plain.loo().mean, 1e-6)
    close(*(each.condition_on(NEW, NEW[:, 0]).predict(NEW + 0.1).mean for each in (mapped, plain)), 1e-6)


def test_the_default_is_exact_on_few_rows_alone():
    x, y = regression(1001)
    few, many = gpyx.VecchiaGP(x[:1000], y[:1000]), gpyx.VecchiaGP(x, y)
    assert (few.num_neighbors, few.num_prediction_neighbors) == (999, 1000)
    assert (many.num_neighbors, many.num_prediction_neighbors) == (20, 80)
    assert gpyx.VecchiaGP(x, y, num_neighbors=100).num_prediction_neighbors == 100
    assert gpyx.VecchiaGP(x, y, num_prediction_neighbors=10).num_neighbors == 10
    assert "20, and 80 for a prediction" in repr(many) and "local MaternMixtureKernel" in repr(many)
    assert "not shown" not in repr(many) and "not converted" not in repr(many)


@pytest.mark.parametrize("name", ["none", "spectrum"])
@pytest.mark.parametrize("distance", [1e7, 1e36])
def test_far_from_all_rows_the_residual_has_its_prior(name, distance):
    model = build(name)[0]
    far = model.predict([[distance, -distance]], latent=True)
    variance, of_features = model.local_kernel.outputscale, 0 if name == "none" else model.global_kernel.outputscale
    assert variance - 1e-9 <= far.variance <= variance + of_features + 1e-9
    assert (far.mean - model.mean.constant).abs() <= 5 * of_features + 1e-9


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kernel", [MaternMixtureKernel, gpytorch.kernels.RBFKernel])
def test_repeated_and_nearly_repeated_rows_need_no_noise(kernel, dtype):
    x = torch.linspace(0, 3, 40, dtype=torch.float64)
    x = torch.cat([x, x, x + 1e-9])
    model = gpyx.VecchiaGP(x, x.sin(), kernel(), noise=0.0, num_neighbors=8, dtype=dtype, seed=0)
    assert gradients(model.loss(), model).isfinite().all()
    close(model.predict([1.0, x[7]]).mean, [math.sin(1), math.sin(x[7])], 5e-3)


def test_options_that_it_does_not_have_are_refused_by_name():
    x, y = regression(12)
    for options, message in [
        ({"likelihood": gpyx.likelihoods.ProbitLikelihood()}, "cannot be a ProbitLikelihood"),
        ({"likelihood": gpytorch.likelihoods.StudentTLikelihood()}, "need Gaussian noise"),
        ({"process_group": object()}, "process_group"),
        ({"x_variance": 0.1}, "x_variance"),
        ({"global_kernel": "spectrum"}, "global_kernel"),
        ({"global_kernel": inducing("vfe")}, "'vfe'"),
        ({"num_neighbours": 3}, "num_neighbors"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            gpyx.VecchiaGP(x, y, **options)
