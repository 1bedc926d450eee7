"""``VecchiaKernel`` in GPyTorch's own ``ExactGP``, against dense algebra."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

import gpyx
from gpyx.kernels import InducingFeatureKernel, MaternMixtureKernel, SparseSpectrumKernel, VecchiaKernel
from gpyx.kernels.vecchia.metric import column_rates, lengthscales_of
from gpyx.mlls import StreamedMarginalLogLikelihood

from ..suite import vecchia
from ..suite.kernels import OBJECTIVES, KernelContract
from ..suite.tools import StockGP, Watch, close, dense_log_evidence, dense_posterior, gradients, perturb, regression


class TestVecchiaKernel(KernelContract):
    def make(self, num_dims, **kwargs):
        spectrum = SparseSpectrumKernel(3, num_dims, seed=0)
        return VecchiaKernel(MaternKernel(ard_num_dims=num_dims), spectrum, 4, seed=0, **kwargs)

    @pytest.mark.parametrize("name", KernelContract.test_gpytorch_conformance.pytestmark[0].args[1])
    def test_gpytorch_conformance(self, name):
        try:
            super().test_gpytorch_conformance(name)
        except ValueError as error:
            assert ("batch" in name or "getitem" in name) and "take no batch" in str(error)


def stock(n=40, *, features=True, count=5, predicting=9, **kwargs):
    x, y = regression(n, 3)
    size = len(kwargs.get("active_dims", "abc"))
    spectrum = ScaleKernel(SparseSpectrumKernel(3, size, seed=0)) if features else None
    local = MaternKernel(1.5, ard_num_dims=size)
    kernel = VecchiaKernel(local, spectrum, count, num_prediction_neighbors=predicting, seed=0, **kwargs)
    model = perturb(StockGP(x, y, ScaleKernel(kernel)), 0.3)
    kernel.search_again()
    return model, x, y


def dense_parts(model, x):
    """The local covariance, the features, the scaled inputs, and the order of the training rows."""
    kernel, scale = model.covar_module.base_kernel, model.covar_module.outputscale
    x = x if kernel.active_dims is None else x[:, kernel.active_dims]
    spectrum, phi = kernel.global_kernel, x[:, :0]
    if spectrum is not None:
        phi = spectrum.base_kernel.features(x) * (scale * spectrum.outputscale).sqrt()
    order = kernel._search(x[: len(model.train_targets)], None).order
    return scale * kernel.local_kernel(x).to_dense(), phi, (x / kernel.local_kernel.lengthscale).detach(), order


OPTIONS = [{}, {"features": False}, {"active_dims": [2, 0]}]


@pytest.mark.parametrize("lazily", [True, False])
@pytest.mark.parametrize("options", OPTIONS)
def test_the_streamed_objective_is_that_of_the_sparse_factor(options, lazily, small_chunks):
    model, x, y = stock(**options)
    local, phi, points, order = dense_parts(model, x)
    noisy = local + model.likelihood.noise * torch.eye(40)
    implied = vecchia.implied_covariance(noisy, vecchia.earlier_neighbors(points, order, 5))
    expected = dense_log_evidence(implied + phi @ phi.mT, x.new_zeros(1), y - model.mean_module(x))
    with gpytorch.settings.lazily_evaluate_kernels(lazily):
        actual = 40 * model.objective(StreamedMarginalLogLikelihood)
    close(actual, expected)
    close(gradients(actual, model), gradients(expected, model))


def test_eager_predictions_are_the_exact_sums_or_are_refused():
    x, y = regression(20)
    local = MaternKernel()
    model, exact = (StockGP(x, y, kernel).eval() for kernel in (VecchiaKernel(local, num_neighbors=2), local))
    with gpytorch.settings.lazily_evaluate_kernels(False):
        close(model(x + 0.1).covariance_matrix, exact(x + 0.1).covariance_matrix)
    model.train().eval()(x + 0.1)
    with gpytorch.settings.lazily_evaluate_kernels(False), pytest.raises(ValueError, match="lazily_evaluate_kernels"):
        model(x + 0.1)


@pytest.mark.parametrize("options", OPTIONS)
def test_predictions_equal_dense_algebra(options, small_chunks):
    model, x, y = stock(**options)
    new = torch.cat([regression(4, 3, seed=1)[0], x[:2]])
    local, phi, points, order = dense_parts(model, torch.cat([x, new]))
    noise, residual = model.likelihood.noise.expand(40), y - model.mean_module(x)
    mean, covariance = vecchia.posterior(local, noise, phi, residual, points, order, (5, 9))
    posterior = model.eval()(new)
    close(posterior.mean, mean + model.mean_module(new))
    close(posterior.variance, covariance.diagonal())
    close(posterior.covariance_matrix, covariance)
    close(model(new.view(2, 3, 3)).covariance_matrix, torch.stack([covariance[:3, :3], covariance[3:, 3:]]))
    close(model(new).lazy_covariance_matrix[1:3, 2:].to_dense(), covariance[1:3, 2:])


@pytest.mark.parametrize("count", [11, 50, None])
def test_with_all_rows_it_is_gpytorchs_exact_gp(count):
    model, x, y = stock(12, count=count, predicting=None)
    close(model.objective(StreamedMarginalLogLikelihood), model.objective())
    new = regression(4, 3, seed=1)[0]
    joint = model.covar_module(torch.cat([x, new])).to_dense()
    mean, covariance = dense_posterior(joint, model.likelihood.noise, y - model.mean_module(x))
    close(model.eval()(new).mean, mean + model.mean_module(new))
    close(model(new).covariance_matrix, covariance)


def test_gpytorchs_own_objective_is_exact():
    model, x, y = stock()
    local, phi, _, _ = dense_parts(model, x)
    expected = dense_log_evidence(local + phi @ phi.mT, model.likelihood.noise, y - model.mean_module(x))
    close(40 * model.objective(), expected)


def test_nothing_grows_with_the_square_of_the_rows():
    model, x, _ = stock(3000)
    with Watch() as watch:
        model.objective(StreamedMarginalLogLikelihood).backward()
        assert model.likelihood(model.eval()(x[:2000] + 0.01)).variance.isfinite().all()
    assert watch.largest < 300 * 3000


def test_fantasies_equal_a_model_on_all_rows():
    whole, x, y = stock()
    part = copy.deepcopy(whole).eval()
    part.set_train_data(x[:30], y[:30], strict=False)
    part(x[:3] + 0.1)
    actual, expected = part.get_fantasy_model(x[30:], y[30:])(x[:3] + 0.1), whole.eval()(x[:3] + 0.1)
    close(actual.mean, expected.mean)
    close(actual.covariance_matrix, expected.covariance_matrix)
    with pytest.raises(ValueError, match="Fantasies cannot come in a batch"):
        part.get_fantasy_model(x[30:], y[30:].expand(2, -1))


def test_a_network_in_front_trains_and_predicts_twice():
    class Deep(StockGP):
        def forward(self, x):
            return super().forward(torch.tanh(x @ self.weight))

    x, y = regression(30, 3)
    model = Deep(x, y, VecchiaKernel(RBFKernel(), num_neighbors=28, seed=0))
    model.weight = torch.nn.Parameter(regression(3, 2, seed=2)[0] / 4)
    # With one neighbour short of all, the approximation is all but exact.
    close(*(gradients(model.objective(kind), model) for kind in OBJECTIVES), 0.01)
    model.eval()
    for _ in range(2):
        model(x[:3] + 0.1).mean.sum().backward()


def test_neighbours_follow_the_lengthscales_and_the_state_alone():
    model, x, _ = stock()
    kernel = model.covar_module.base_kernel
    first = kernel._search(x, None)
    kernel.local_kernel.lengthscale = kernel.local_kernel.lengthscale * torch.tensor([1.3, 1.0, 0.8])
    assert kernel._search(x, None) is first
    kernel.local_kernel.lengthscale = kernel.local_kernel.lengthscale * torch.tensor([30.0, 1.0, 1.0])
    assert not torch.equal(kernel._search(x, None).conditioning(5).index, first.conditioning(5).index)
    other = stock()[0]
    other.covar_module.base_kernel.order_seed += 1
    other.objective(StreamedMarginalLogLikelihood)
    other.load_state_dict(model.state_dict())
    for each in (other, pickle.loads(pickle.dumps(model))):
        close(each.objective(StreamedMarginalLogLikelihood), model.objective(StreamedMarginalLogLikelihood))


def test_inputs_that_change_in_place_are_searched_again():
    model, x, y = stock()
    model.objective(StreamedMarginalLogLikelihood)
    x.copy_(x.flip(0).clone())
    other = stock()[0]
    other.set_train_data(x.clone(), y)
    close(model.objective(StreamedMarginalLogLikelihood), other.objective(StreamedMarginalLogLikelihood))


def test_a_column_counts_with_its_shortest_lengthscale():
    wide, narrow = RBFKernel(ard_num_dims=2, active_dims=[0, 1]), MaternKernel(active_dims=[1])
    wide.lengthscale, narrow.lengthscale = torch.tensor([2.0, 4.0]), 0.5
    kernel = ScaleKernel(wide) + narrow * PeriodicKernel(active_dims=[2]) + LinearKernel(active_dims=[3])
    close(column_rates(kernel, lengthscales_of(kernel), torch.zeros(1, 5)), [0.25, 1, 0.5, 0.5, 0], 1e-6)


def test_what_it_cannot_do_is_refused_by_name():
    x, y = regression(12)
    local, points = MaternMixtureKernel(), gpyx.inducing.Points(x[:3])
    kernel = VecchiaKernel(local, num_neighbors=3)
    streamed, probit = StreamedMarginalLogLikelihood, gpyx.likelihoods.ProbitLikelihood()
    for action, message in [
        (lambda: VecchiaKernel(local, RBFKernel()), "global_kernel must be a feature kernel"),
        (lambda: VecchiaKernel("matern"), "must be a GPyTorch kernel"),
        (lambda: VecchiaKernel(local, InducingFeatureKernel(local, points, approximation="vfe")), "'vfe'"),
        (lambda: VecchiaKernel(local, ScaleKernel(InducingFeatureKernel(local, points, approximation="dtc"))), "'dtc'"),
        (lambda: VecchiaKernel(local, num_neighbors=0), "num_neighbors"),
        (lambda: VecchiaKernel(local, num_neighbors=9, num_prediction_neighbors=8), "at least num_neighbors=9"),
        (lambda: VecchiaKernel(RBFKernel(batch_shape=torch.Size([2]))), "no batch"),
        (lambda: StockGP(*regression(12, batch=(2,)), kernel).objective(streamed), "no batch"),
        (lambda: StockGP(x, y, kernel + RBFKernel()).objective(streamed), "whole kernel"),
        (lambda: gpyx.GP(x, y, kernel * RBFKernel()), "whole kernel"),
        (lambda: gpyx.GP(x, y > 0, kernel, likelihood=probit), "need Gaussian noise"),
        (lambda: gpyx.BTG(x, y, kernel), "BTG does not take a VecchiaKernel"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            action()
    with gpytorch.settings.observation_nan_policy("mask"), pytest.raises(ValueError, match="observation_nan_policy"):
        StockGP(x, y, kernel).objective(streamed)
