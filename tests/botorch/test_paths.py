"""Pathwise samples, and BoTorch's own fit and settings."""

import warnings

import gpytorch
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpyx
from gpyx.botorch import as_botorch_model

from ..suite.tools import StockGP, close, regression
from ..workflows.twins import leaf

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

X, Y = regression(12)
BOTH, NEW, MANY = torch.stack([Y, X[:, 1]], -1), regression(4, seed=1)[0], torch.Size([4000])
KERNELS = {
    "spectrum": lambda: leaf("spectrum"),
    "scaled": lambda: ScaleKernel(leaf("cosines", 1, active_dims=[1])),
    "sum": lambda: ScaleKernel(leaf("own")) + ScaleKernel(leaf("spectrum", 1, active_dims=[0])),
    "FITC": lambda: ScaleKernel(leaf("fitc")),
}
MODELS = {
    "SSGP": lambda y: gpyx.SSGP(X, y, num_frequencies=4),
    "GP": lambda y: gpyx.GP(X, y),
    "Matern": lambda y: gpyx.GP(X, y, ScaleKernel(MaternKernel()), noise=0.1),
}


def assert_moments(draws, posterior, tolerance):
    mean, stddev = posterior.mean.detach(), posterior.variance.detach().sqrt()
    close((draws.mean(0) - mean) / stddev, 0 * mean, 0.06)
    close(draws.std(0) / stddev, 1 + 0 * mean, tolerance)


@pytest.mark.parametrize("name", KERNELS)
def test_paths_of_a_single_task_gp(name):
    model = SingleTaskGP(X, Y[:, None], 0 * Y[:, None] + 0.05, covar_module=KERNELS[name]()).eval()
    with torch.no_grad():
        assert_moments(get_matheron_path_model(model, MANY)(NEW), model.posterior(NEW), 0.03)


def test_paths_that_lack_variance_say_so():
    with pytest.warns(gpyx.GpyxWarning, match="DTC or VFE"):
        draw_matheron_paths(SingleTaskGP(X, Y[:, None], covar_module=leaf("dtc")).eval(), torch.Size([2]))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("y", [Y, BOTH], ids=["one output", "two"])
def test_paths_of_a_wrapped_model(name, y):
    view = as_botorch_model(MODELS[name](y))
    assert_moments(get_matheron_path_model(view, MANY)(NEW), view.posterior(NEW), 0.03 if name == "SSGP" else 0.1)


def test_paths_undo_a_transform_and_serve_thompson_sampling():
    view = as_botorch_model(gpyx.SSGP(X, Y.exp(), num_frequencies=4, transform=gpyx.transforms.Log()))
    close(draw_matheron_paths(view, MANY)(NEW).median(0).values, view.model.predict(NEW).median, 0.05)
    acquisition, x = PathwiseThompsonSampling(view), NEW.view(2, 2, 2).clone().requires_grad_()
    values = acquisition(x)
    each = acquisition.samples(NEW)[..., 0]
    close(values, torch.stack([each[0, 0] + each[1, 1], each[0, 2] + each[1, 3]]))
    assert torch.autograd.grad(values.sum(), x)[0].abs().min() > 0


@pytest.mark.parametrize("kind", [gpyx.BTG, gpyx.TAG, gpyx.VecchiaGP])
def test_other_models_are_refused_by_name(kind):
    with pytest.raises(UnsupportedError, match=kind.__name__):
        draw_matheron_paths(as_botorch_model(kind(X, Y)), torch.Size([2]))


def test_two_outputs_with_shared_inducing_points_are_fitted():
    batch = torch.Size([2])
    kernel = gpyx.kernels.InducingFeatureKernel(
        MaternKernel(batch_shape=batch), gpyx.inducing.Points(X[:3]), batch_shape=batch
    )
    model = SingleTaskGP(X, BOTH, covar_module=kernel)
    before = model.likelihood.noise.detach().clone()
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    assert (model.likelihood.noise != before).all()
    assert model.posterior(NEW).mean.shape == (4, 2)


def test_a_dense_factor_is_warned_of_once():
    model = StockGP(*regression(300), ScaleKernel(leaf("spectrum")))
    model.objective(gpyx.mlls.StreamedMarginalLogLikelihood)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.objective(), model.objective()
    assert ["StreamedMarginalLogLikelihood" in str(each.message) for each in caught] == [True]
