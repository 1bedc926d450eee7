"""Products of feature kernels, and GPyTorch's own low-rank kernels: when they stay low-rank, and when they do not.

tests/workflows/test_compositions.py compares random trees of them with dense algebra.
"""

import gpytorch
import pytest
import torch
from gpytorch.kernels import ConstantKernel, IndexKernel, LinearKernel, ProductKernel, RFFKernel, ScaleKernel

import gpyx
from gpyx.kernels import FeatureProduct, FeatureSum, SparseSpectrumKernel
from gpyx.linalg import DenseCovariance, LowRankCovariance

from ..io.tools import reloaded
from ..suite.kernels import OBJECTIVES, FeatureKernelContract
from ..suite.tools import (
    ResidualKernel,
    StockGP,
    TanhKernel,
    Watch,
    close,
    dense_log_evidence,
    dense_posterior,
    gradients,
    perturb,
    regression,
)
from ..workflows.twins import NEW, dense, leaf, numbered


class TestProduct(FeatureKernelContract):
    def make(self, num_dims, active_dims=None, **kwargs):
        spectrum = ScaleKernel(SparseSpectrumKernel(2, num_dims, seed=0, **kwargs), **kwargs)
        return FeatureProduct(spectrum, ResidualKernel(num_dims, **kwargs), active_dims=active_dims)


def with_tasks(n, seed=0):
    x, y = regression(n, seed=seed)
    return torch.cat([x, torch.arange(n)[:, None] % 3], -1), y


def spectrum(count=2):
    return SparseSpectrumKernel(count, active_dims=[0, 1], seed=0)


def tasks():
    return IndexKernel(3, rank=2, active_dims=[2])


def route(model):
    return type(model._evaluation().covariance)


KERNELS = {
    "times tasks": lambda: spectrum() * tasks(),
    "scales": lambda: ScaleKernel(spectrum()) * ScaleKernel(tasks()),
    "FITC times tasks": lambda: ScaleKernel(leaf("fitc", active_dims=[0, 1])) * tasks(),
    "FITC times FITC": lambda: leaf("fitc", 1, active_dims=[0]) * leaf("fitc", 1, active_dims=[1]),
    "trend": lambda: ScaleKernel(spectrum()) + LinearKernel(active_dims=[1]) + ConstantKernel(),
    "nested": lambda: (ScaleKernel(spectrum()) + tasks()) * RFFKernel(1, 1, active_dims=[0]) * ConstantKernel(),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_stock_model_is_exact_and_forms_no_matrix_of_the_rows(name, objective):
    """Above 800 rows, where GPyTorch's own algebra would approximate."""
    (x, y), new = with_tasks(820), with_tasks(3, seed=1)[0]
    model = perturb(StockGP(x, y, KERNELS[name]()))
    with Watch() as watch:
        value = model.objective(objective) * 820
        found = gradients(value, model)
    assert watch.largest < 820 * 60
    rows = torch.cat([numbered(x), numbered(new, NEW)])
    joint, noise, residual = dense(model.covar_module, rows, rows), model.likelihood.noise, y - model.mean_module(x)
    expected = dense_log_evidence(joint[:820, :820], noise, residual)
    close(value, expected)
    close(found, gradients(expected, model), 1e-7)
    if isinstance(model.covar_module, FeatureProduct) and objective is OBJECTIVES[0]:
        with torch.no_grad():
            mean, covariance = dense_posterior(joint, noise, residual)
            close(model.eval()(new).mean, mean + model.mean_module(new))
            close(model(new).covariance_matrix, covariance)


def test_the_product_of_two_calls_stays_low_rank():
    """As in GPyTorch's tutorial on Hadamard multitask models."""
    (x, y), index, kernel = with_tasks(820), IndexKernel(3).double(), spectrum().double()
    with Watch() as watch:
        covariance = kernel(x).mul(index(x[:, 2:].long())).add_jitter(0.1)
        value = gpytorch.distributions.MultivariateNormal(torch.zeros_like(y), covariance).log_prob(y)
    assert watch.largest < 820 * 60
    close(value, dense_log_evidence(kernel(x).to_dense() * index(x[:, 2:]).to_dense(), y.new_tensor(0.1), y))


class Opaque(ProductKernel):
    """The same kernel, of which gpyx can see no features."""

    def forward(self, x1, x2, diag=False, **params):
        return self.kernels[0](x1, x2, diag=diag).to_dense()


@pytest.mark.parametrize("inference", [None, "ep", "laplace"])
@pytest.mark.parametrize("n", [19, 20])
def test_a_gpyx_model_is_dense_only_with_more_features_than_rows(inference, n, small_chunks):
    (x, y), kernel = with_tasks(n), perturb(spectrum() * tasks())
    options = {"likelihood": gpyx.likelihoods.ProbitLikelihood(), "inference": inference} if inference else {}
    model, twin = (gpyx.GP(x, y > 0, each, standardize=False, **options) for each in (kernel, Opaque(kernel)))
    assert (route(model), route(twin)) == (LowRankCovariance if n == 20 else DenseCovariance, DenseCovariance)
    close(gradients(model.loss(), kernel), gradients(twin.loss(), kernel), 1e-5)
    close(model.loo(latent=True).variance, twin.loo(latent=True).variance, 1e-5)
    close(
        model.condition_on(x[:2], y[:2] > 0).predict(x).mean, twin.condition_on(x[:2], y[:2] > 0).predict(x).mean, 1e-5
    )
    draws, latent = model.sample_functions(4000, seed=0)(x[:3]), twin.predict(x[:3], latent=True)
    close(draws.mean(0) / latent.stddev, latent.mean / latent.stddev, 0.06)


def test_millions_of_features_are_never_formed():
    x, y = with_tasks(30)
    kernel = spectrum(100) * spectrum(100) * spectrum(100) + LinearKernel()
    with Watch() as watch:
        model, stock = gpyx.GP(x, y, kernel, standardize=False), StockGP(x, y, kernel)
        stock.likelihood.noise, stock.mean_module = model.likelihood.noise.detach(), model.mean
        for objective in OBJECTIVES:
            close(30 * stock.objective(objective), model.log_evidence())
        close(stock.eval()(x[:3] + 0.1).covariance_matrix, model(x[:3] + 0.1).covariance_matrix)
        model.prior(x).sample()
    assert watch.largest < 10_000


def test_without_noise_it_is_dense():
    x, y = with_tasks(30)
    kernel, noise = leaf("fitc", active_dims=[0, 1]) * tasks(), torch.tensor([0.0] + [0.1] * 29)
    exact, noisy = gpyx.GP(x, y, kernel, noise=noise), gpyx.GP(x, y, spectrum() + LinearKernel(), noise=0.1)
    longer = noisy.condition_on(x[:1] + 1, [5.0], noise=0.0)
    assert (route(exact), route(noisy), route(longer)) == (DenseCovariance, LowRankCovariance, DenseCovariance)
    close(longer.predict(x[:1] + 1, latent=True).mean, [5.0])
    with pytest.raises(ValueError, match="cannot interpolate"):
        gpyx.GP(x, y, leaf("vfe", active_dims=[0, 1]) * tasks(), noise=0.0)


def test_what_features_could_not_serve_stays_dense():
    class Dropped(TanhKernel):
        def features(self, x):
            return torch.nn.functional.dropout(super().features(x), 0.5, self.training)

    x, y = regression(40)
    negative = ConstantKernel(constant_constraint=gpytorch.constraints.Interval(-0.002, 0.001))
    for kernel in (Dropped() + LinearKernel(), TanhKernel() + negative):
        model = gpyx.GP(x, y, kernel)
        assert route(model) is DenseCovariance and model.loss().isfinite() and model.predict(x).mean.isfinite().all()
    with pytest.raises(ValueError, match="uncertain inputs"):
        gpyx.GP(x, y, spectrum() * spectrum(), x_variance=0.1)


def test_a_file_takes_the_same_expression_whichever_class_it_gives(tmp_path):
    x, y = regression(40)
    model = perturb(
        gpyx.GP(x, y, gpytorch.kernels.AdditiveKernel(ProductKernel(TanhKernel(), spectrum()), LinearKernel()))
    )
    with pytest.warns(gpyx.GpyxWarning, match="will not load on its own"):
        loaded = reloaded(model, tmp_path, kernel=TanhKernel() * spectrum() + LinearKernel())
    assert (type(loaded.kernel), type(loaded.kernel.kernels[0])) == (FeatureSum, FeatureProduct)
    close(loaded.predict(x).mean, model.predict(x).mean)


@pytest.mark.parametrize("join", [FeatureSum, FeatureProduct])
def test_a_dense_part_can_be_put_in_later(join):
    (x, y), kernel = regression(12), join(SparseSpectrumKernel(2, 2, seed=0), LinearKernel())
    kernel.kernels.append(gpytorch.kernels.RBFKernel())
    model, plain = (gpyx.GP(x, y, each) for each in (kernel, join._stock(*kernel.kernels)))
    close(model.loss(), plain.loss())
    close(model.predict(x[:3] + 1).variance, plain.predict(x[:3] + 1).variance)


def test_a_variance_of_zero_has_a_gradient():
    kernel = ScaleKernel(SparseSpectrumKernel(2, 2, seed=0)) + LinearKernel() + ConstantKernel()
    kernel.kernels[0].raw_outputscale.data.fill_(-1000)
    kernel.kernels[1].raw_variance.data.fill_(-1000)
    model = gpyx.GP(*regression(30), kernel)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(model.loss(), [*kernel.parameters()]))


@pytest.mark.parametrize("inner", [LinearKernel, lambda: RFFKernel(2, 2)])
def test_a_scaled_kernel_of_gpytorch_stays_low_rank(inner):
    x, first, second = (
        regression(30)[0],
        ScaleKernel(SparseSpectrumKernel(2, 2)).double(),
        ScaleKernel(inner()).double(),
    )
    one, other = first(x).to_dense(), second(x).to_dense()
    for kernel, expected in ((first * second, one * other), (first + second, one + other)):
        operator = kernel(x).evaluate_kernel()
        assert isinstance(operator, gpyx.linalg.FeatureOperator)
        close(operator.to_dense(), expected)
