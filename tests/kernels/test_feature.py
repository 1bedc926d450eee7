"""Users' own feature kernels, and scales and sums of feature kernels."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import AdditiveKernel, RBFKernel, ScaleKernel

import gpyx
from gpyx.kernels import FeatureKernel, FeatureSum, SparseSpectrumKernel
from gpyx.kernels.lowrank import is_low_rank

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


class TestUsersKernel(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return TanhKernel(num_dims, **kwargs)


class TestAllThreeHooks(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return ResidualKernel(num_dims, **kwargs)


class Damped(SparseSpectrumKernel):
    def features(self, x):
        return super().features(x) * torch.exp(-0.1 * x.square().sum(-1, keepdim=True))


class TestSubclassOfABuiltInKernel(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return Damped(3, num_dims, seed=0, **kwargs)


class TestSum(FeatureKernelContract):
    def make(self, num_dims, active_dims=None, **kwargs):
        spectrum = SparseSpectrumKernel(3, num_dims, seed=0, **kwargs)
        return FeatureSum(ScaleKernel(spectrum, **kwargs), ResidualKernel(num_dims, **kwargs), active_dims=active_dims)


def trees():
    def spectrum(dims):
        return SparseSpectrumKernel(3, active_dims=dims, seed=dims[0])

    return {
        "active_dims": ScaleKernel(spectrum([2, 0])),
        "scaled twice": ScaleKernel(ScaleKernel(spectrum([1]))),
        "sum of scales": ScaleKernel(spectrum([0])) + ScaleKernel(ResidualKernel(active_dims=[1, 2])),
        "columns on the scales": ScaleKernel(TanhKernel(1), active_dims=[0])
        + ScaleKernel(TanhKernel(), active_dims=[1, 2]),
        "scale of a sum": ScaleKernel(spectrum([0]) + TanhKernel(3) + ScaleKernel(spectrum([1, 2]))),
        "feature sum": FeatureSum(ScaleKernel(spectrum([0])), ScaleKernel(ResidualKernel(active_dims=[1, 2]))),
    }


@pytest.mark.parametrize("name", trees())
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("lazy", [True, False])
def test_trees_of_kernels_stay_low_rank(name, objective, lazy):
    x, y = regression(120, 3)
    model = perturb(StockGP(x, y, trees()[name]))
    dense = dense_log_evidence(model.covar_module(x).to_dense(), model.likelihood.noise, y - model.mean_module(x))
    with gpytorch.settings.lazily_evaluate_kernels(lazy), Watch() as watch:
        value = model.objective(objective) * 120
        gradient = gradients(value, model)
    assert watch.largest < 120**2 / 4
    close(value, dense)
    close(gradient, gradients(dense, model))


@pytest.mark.parametrize("name", trees())
def test_trees_of_kernels_predict_as_dense_algebra_does(name):
    x, y = regression(25, 3)
    stock = perturb(StockGP(x[:20], y[:20], trees()[name])).eval()
    model = gpyx.GP(
        x[:20], y[:20], stock.covar_module, mean=stock.mean_module, likelihood=stock.likelihood, standardize=False
    )
    mean, covariance = dense_posterior(
        stock.covar_module(x).to_dense(), stock.likelihood.noise, y[:20] - stock.mean_module(x[:20])
    )
    for posterior in (stock(x[20:]), model(x[20:])):
        close(posterior.mean, mean + stock.mean_module(x[20:]))
        close(posterior.covariance_matrix, covariance)


def test_which_sums_and_subclasses_are_low_rank():
    class Replaced(TanhKernel):
        def forward(self, x1, x2, **params):
            return 2 * super().forward(x1, x2, **params)

    assert type(TanhKernel() + ScaleKernel(TanhKernel())) is FeatureSum
    assert type(TanhKernel() + RBFKernel()) is AdditiveKernel
    assert not any(map(is_low_rank, [TanhKernel() + RBFKernel(), TanhKernel() * RBFKernel(), Replaced()]))
    with pytest.raises(TypeError, match="RBFKernel"):
        FeatureSum(TanhKernel(), RBFKernel())


def test_a_product_is_exact():
    x, _ = regression(10)
    first, second = TanhKernel().double(), SparseSpectrumKernel(3, 2).double()
    close((first * second)(x).to_dense(), first(x).to_dense() * second(x).to_dense())


def test_equal_rows_are_not_the_same_rows():
    x, _ = regression(6)
    kernel = ResidualKernel().double()
    phi = kernel.features(x)
    close(kernel(x, x.clone()).to_dense(), phi @ phi.mT)
    assert (kernel(x).to_dense().diagonal() > phi.square().sum(-1)).all()


def test_a_kernel_with_missing_or_misshapen_features_says_so():
    class Flat(FeatureKernel):
        def features(self, x):
            return x[..., 0]

    with pytest.raises(NotImplementedError, match="must define features"):
        FeatureKernel()(torch.ones(3, 2)).to_dense()
    with pytest.raises(ValueError, match=r"Flat\.features must map"):
        Flat()(torch.ones(3, 2)).to_dense()


def test_a_subclass_of_a_sum_stays_whole_when_added_to():
    class Doubled(FeatureSum):
        def features(self, x):
            return 2 * super().features(x)

    x, first, second = regression(4)[0], Doubled(TanhKernel()).double(), TanhKernel().double()
    close((first + second)(x).to_dense(), first(x).to_dense() + second(x).to_dense())


def test_only_plain_spectra_and_their_sums_claim_to_be_stationary():
    plain = SparseSpectrumKernel(2, 1)
    others = gpyx.kernels.NonstationarySpectrumKernel(2, 1), gpyx.kernels.WarpedSpectrumKernel(2, 1)
    assert (plain + ScaleKernel(plain)).is_stationary
    assert not any(kernel.is_stationary for kernel in (*others, plain + others[0]))
