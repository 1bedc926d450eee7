"""Every kernel as the covar_module of BoTorch's SingleTaskGP."""

import copy

import gpytorch
import pytest
import torch
from botorch import acquisition, fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpyx import inducing, kernels

from ..suite.tools import close, regression


def knots():
    return inducing.Points(regression(4, seed=2)[0] / 4 + 0.5)


KERNELS = {
    "AdditiveCorrelationKernel": lambda **batch: kernels.AdditiveCorrelationKernel(2, **batch),
    "AdditiveTrendKernel": lambda **batch: kernels.AdditiveTrendKernel(3, **batch),
    "ApproximatelyAdditiveKernel": lambda **batch: kernels.ApproximatelyAdditiveKernel(2, **batch),
    "ArcSineKernel": lambda **batch: kernels.ArcSineKernel(ard_num_dims=2, **batch),
    "CosineNetworkKernel": lambda **batch: kernels.CosineNetworkKernel(3, 2, seed=0, **batch),
    "ErfNetworkKernel": lambda **batch: kernels.ErfNetworkKernel(30, 2, seed=0, **batch),
    "FeatureProduct": lambda **batch: kernels.FeatureProduct(
        *(kernels.SparseSpectrumKernel(1, active_dims=[i], seed=i, **batch) for i in range(2))
    ),
    "FeatureSum": lambda **batch: kernels.FeatureSum(
        *(ScaleKernel(kernels.SparseSpectrumKernel(2, active_dims=[i], seed=i, **batch), **batch) for i in range(2))
    ),
    "InducingFeatureKernel": lambda **batch: kernels.InducingFeatureKernel(MaternKernel(**batch), knots(), **batch),
    "MaternMixtureKernel": lambda **batch: kernels.MaternMixtureKernel(ard_num_dims=2, **batch),
    "NonstationarySpectrumKernel": lambda **batch: kernels.NonstationarySpectrumKernel(10, 2, seed=0, **batch),
    "RankMaternKernel": lambda **batch: kernels.RankMaternKernel(2, **batch),
    "SparseSpectrumKernel": lambda **batch: kernels.SparseSpectrumKernel(10, 2, seed=0, **batch),
    "WarpedSpectrumKernel": lambda **batch: kernels.WarpedSpectrumKernel(
        10, 2, num_pseudo_points=3, num_warp_frequencies=2, seed=0, **batch
    ),
}


class Dense(gpytorch.kernels.Kernel):
    """The same covariance as a plain matrix, which takes GPyTorch's default paths."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x1, x2, diag=False, **_):
        same = x1.shape == x2.shape and torch.equal(x1, x2)
        return self.inner(x1, diag=True) if diag else (self.inner(x1) if same else self.inner(x1, x2)).to_dense()


def unit(n, batch=(), seed=0):
    x, y = regression(n, batch=batch, seed=seed)
    return x / 4 + 0.5, y.unsqueeze(-1)


def acquired(model, baseline):
    """Values of analytic, Monte Carlo and look-ahead acquisition functions, and their gradients."""
    x, sampler = unit(4, (2,), seed=1)[0].requires_grad_(), lambda n: SobolQMCNormalSampler(torch.Size([n]), seed=0)
    values = [
        acquisition.LogExpectedImprovement(model, 0.5)(x[:, :1]),
        acquisition.qUpperConfidenceBound(model, 2.0, sampler(8))(x),
        acquisition.qLogNoisyExpectedImprovement(model, baseline, sampler(8), prune_baseline=False)(x[:, :1]).exp(),
        acquisition.qKnowledgeGradient(model, 2, sampler(2))(x),
    ]
    return [torch.cat([value, torch.autograd.grad(value.sum(), x)[0].flatten()]) for value in values]


def test_every_kernel_is_here():
    assert set(kernels.__all__) - set(KERNELS) == {"FeatureKernel", "VecchiaKernel"}


def test_a_vecchia_kernel_serves_all_but_batches_of_fantasies():
    x, y = unit(12)
    kernel = kernels.VecchiaKernel(MaternKernel(), num_neighbors=3, num_prediction_neighbors=10, seed=0)
    model, dense = (SingleTaskGP(x[:10], y[:10], covar_module=each) for each in (kernel, Dense(kernel)))
    new, sampler = unit(2, (3,), seed=1)[0], SobolQMCNormalSampler(torch.Size([4]), seed=0)
    close(sampler(model.posterior(new)), sampler(dense.posterior(new)), 1e-6)
    with pytest.raises(ValueError, match="VecchiaKernel and VecchiaGP take no batch"):
        acquisition.qKnowledgeGradient(model, 1)(new)


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("name", KERNELS)
def test_single_task_gp(name):
    x, y = unit(12)
    model = SingleTaskGP(x[:10], y[:10], covar_module=ScaleKernel(KERNELS[name]()))
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    before = objective(model(x[:10]), model.train_targets)
    fit_gpytorch_mll(objective, optimizer_kwargs={"options": {"maxiter": 2}})
    assert objective(model.train()(x[:10]), model.train_targets) > before
    dense = copy.deepcopy(model)
    dense.covar_module = Dense(dense.covar_module)
    for actual, expected in zip(acquired(model, x[10:]), acquired(dense, x[10:]), strict=True):
        close(actual, expected, 2e-3)
    new = unit(3, (2,), seed=3)[0]
    actual, expected = (each.condition_on_observations(x[10:], y[10:]).posterior(new) for each in (model, dense))
    close(actual.mean, expected.mean, 1e-6)
    close(actual.covariance_matrix, expected.covariance_matrix, 1e-6)


@pytest.mark.parametrize("name", KERNELS)
def test_two_outputs(name):
    x, y = unit(10)
    kernel = KERNELS[name](batch_shape=torch.Size([2]))
    model, dense = (SingleTaskGP(x, torch.cat([y, y**2], -1), covar_module=each) for each in (kernel, Dense(kernel)))
    new, sampler = unit(2, (3,), seed=1)[0], SobolQMCNormalSampler(torch.Size([4]), seed=0)
    close(sampler(model.posterior(new)), sampler(dense.posterior(new)), 1e-5)


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("count", [3, 30])
def test_samples_without_an_outcome_transform_for_few_or_many_features(count):
    x, y = unit(12)
    kernel = kernels.CosineNetworkKernel(count, 2, seed=0).double()
    model, dense = (
        SingleTaskGP(x[:10], y[:10], covar_module=each, outcome_transform=None) for each in (kernel, Dense(kernel))
    )
    for actual, expected in zip(acquired(model, x[10:]), acquired(dense, x[10:]), strict=True):
        close(actual, expected, 2e-3)
