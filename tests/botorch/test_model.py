import copy
import importlib
import math
import sys
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from botorch import acquisition
from botorch.acquisition.multi_objective import qNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import get_sampler

import gpyx
from gpyx.botorch import as_botorch_model
from gpyx.likelihoods import LaplaceNoiseLikelihood, ProbitLikelihood
from gpyx.transforms import BoxCox, Log

from ..suite.tools import close, perturb, regression

pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.InputDataWarning", "ignore::gpyx.ConvergenceWarning"
)

X, Y = regression(12)
BOTH = torch.stack([Y, 5 - 3 * X[:, 1]], -1)
BOUNDS = torch.tensor([[-2.0, -2.0], [2.0, 2.0]], dtype=torch.float64)
GAUSSIAN = {
    "GP": lambda y: gpyx.GP(X, y),
    "SSGP": lambda y: gpyx.SSGP(X, y, num_frequencies=2, seed=0),
    "InducingGP": lambda y: gpyx.InducingGP(X, y, num_inducing=4, seed=0),
    "SSWIM": lambda y: gpyx.SSWIM(X, y, num_frequencies=4, num_warp_frequencies=2, depth=1, seed=0),
    "VecchiaGP": lambda y: gpyx.VecchiaGP(X, y, num_neighbors=3, num_prediction_neighbors=6, seed=0),
}
OTHERS = {
    "TAAG": lambda y: gpyx.TAAG(X, y.exp()),
    "NetworkMixture": lambda y: gpyx.NetworkMixture(X, y, num_networks=2, num_units=3, seed=0),
    "BTG": lambda y: gpyx.BTG(X, y.exp(), transform=BoxCox(), num_nodes=8, seed=0).fit(max_iter=3),
}


def points(*shape):
    return regression(shape[-1], batch=shape[:-1], seed=1)[0]


def sampler(count=16):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def check_slope(function, x):
    """The gradient against a central difference in a random direction."""
    x, direction = x.clone().requires_grad_(), torch.randn_like(x)
    (gradient,) = torch.autograd.grad(function(x).sum(), x)
    with torch.no_grad():
        difference = (function(x + 1e-5 * direction) - function(x - 1e-5 * direction)).sum() / 2e-5
    assert gradient.any()
    close((gradient * direction).sum(), difference, 2e-4)


def twins():
    """The same exact GP in gpyx and in BoTorch."""
    kernel = perturb(gpytorch.kernels.RBFKernel(ard_num_dims=2).double())
    ours = gpyx.GP(X, Y, copy.deepcopy(kernel), mean=gpytorch.means.ZeroMean(), noise=0.05, standardize=False)
    y = Y.unsqueeze(-1)
    options = {"covar_module": kernel, "mean_module": gpytorch.means.ZeroMean(), "outcome_transform": None}
    return as_botorch_model(ours), SingleTaskGP(X, y, torch.full_like(y, 0.05), **options)


@pytest.mark.parametrize(
    ("make", "q"),
    [
        (lambda model: acquisition.LogExpectedImprovement(model, Y.max()), 1),
        (lambda model: acquisition.UpperConfidenceBound(model, 2.0), 1),
        (lambda model: acquisition.ProbabilityOfImprovement(model, Y.max()), 1),
        (lambda model: acquisition.qLogExpectedImprovement(model, Y.max(), sampler()), 3),
        (lambda model: acquisition.qLogNoisyExpectedImprovement(model, X, sampler(), cache_root=False), 2),
        (lambda model: acquisition.qUpperConfidenceBound(model, 2.0, sampler(), X_pending=points(1)), 2),
        (lambda model: acquisition.qKnowledgeGradient(model, 4, sampler(4)), 6),
    ],
)
def test_acquisition_values_and_gradients_are_those_of_botorchs_own_gp(make, q):
    results = []
    for model in twins():
        torch.manual_seed(0)
        x = (0.9 * points(3, q)).requires_grad_()
        value = make(model)(x)
        results.append(torch.cat([value, torch.autograd.grad(value.sum(), x)[0].flatten()]))
    close(*results, 1e-5)


def test_integrated_variance_after_fantasies():
    ours, theirs = (acquisition.qNegIntegratedPosteriorVariance(model, X) for model in twins())
    close(ours(points(3, 2)), theirs(points(3, 2)), 1e-6)
    check_slope(ours, points(3, 2))


@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_posteriors(name):
    model, x = GAUSSIAN[name](BOTH), points(2, 3, 5)
    view = as_botorch_model(model)
    assert (view.num_outputs, view.batch_shape) == (2, ())
    for noisy in (False, True):
        posterior, prediction = view.posterior(x, observation_noise=noisy), model.predict(x, latent=not noisy)
        assert isinstance(posterior, GPyTorchPosterior)
        close(posterior.mean, prediction.mean)
        close(posterior.variance, prediction.variance)
        assert sampler()(posterior).shape == (16, 2, 3, 5, 2)
    latent, noise = view.posterior(x), torch.rand(5, 1, dtype=torch.float64)
    close(view.posterior(x, [1], noise).variance, latent.variance[..., 1:] + noise)
    close(view.subset_output([1, 0]).posterior(x, [0]).mean, latent.mean[..., 1:])
    weights = torch.tensor([2.0, -1.0], dtype=torch.float64)
    summed = view.posterior(x, posterior_transform=ScalarizedPosteriorTransform(weights, 1.0))
    close(summed.mean[..., 0], 1 + latent.mean @ weights)
    close(summed.variance[..., 0], latent.variance @ weights.square())


@pytest.mark.parametrize("name", [*GAUSSIAN, *OTHERS])
def test_monte_carlo_acquisition_is_repeatable_and_differentiable(name):
    view, minimise = as_botorch_model({**GAUSSIAN, **OTHERS}[name](Y)), ScalarizedPosteriorTransform(-torch.ones(1))
    check_slope(acquisition.qLogNoisyExpectedImprovement(view, X, sampler()), points(2, 2))
    check_slope(acquisition.qUpperConfidenceBound(view, 2.0, posterior_transform=minimise.double()), points(2, 2))
    assert all(parameter.grad is None for parameter in view.model.parameters())


@pytest.mark.filterwarnings("ignore:qNoisyExpectedHypervolume")  # the form that it advises compiles C++ code
@pytest.mark.parametrize("name", OTHERS)
def test_other_posteriors(name):
    model, x = OTHERS[name](BOTH / 3), points(3, 2)
    view = as_botorch_model(model)
    posterior = view.posterior(x, [1], observation_noise=True)
    prediction = model.predict(x, **({"mixture": True} if name == "NetworkMixture" else {}))
    levels = torch.tensor([0.2, 0.9], dtype=torch.float64)
    close(posterior.quantile(levels), prediction.quantile(levels.view(2, 1, 1, 1))[..., 1:], 1e-5)
    close(posterior.density(levels[1]), prediction.log_prob(0.9).exp()[..., 1:], 1e-6)
    samples = get_sampler(posterior, torch.Size([512]), seed=0)(posterior)
    assert ((samples < posterior.quantile(levels[0])).double().mean(0) - 0.2).abs().max() < 0.04
    assert posterior.rsample(torch.Size([4, 5])).shape == posterior._extended_shape((4, 5)) == (4, 5, 3, 2, 1)
    hypervolume = qNoisyExpectedHypervolumeImprovement(view, [-9.0, -9.0], X[:4], sampler(4))
    assert hypervolume(x).isfinite().all()
    gaussian = as_botorch_model(model, gaussian=True).posterior(x)
    close(gaussian.variance, model(x).variance)


def test_expected_improvement_of_a_log_normal():
    model, x = gpyx.GP(X, (2 * Y).exp(), transform=Log()), points(4, 1)
    view, latent, best = as_botorch_model(model), model.predict(x, latent=True), 0.5
    score = (latent.mean - math.log(best)) / latent.stddev
    exact = (latent.mean + latent.variance / 2).exp() * torch.special.ndtr(score + latent.stddev)
    exact = exact - best * torch.special.ndtr(score)
    found = acquisition.qLogExpectedImprovement(view, best, sampler(4096))(x).exp()
    close(found, exact[:, 0], 0.01)
    with pytest.warns(gpyx.GpyxWarning, match="not Gaussian.*qLogExpectedImprovement"):
        acquisition.LogExpectedImprovement(view, best)(x)
    close(acquisition.PosteriorMean(view)(x), (latent.mean + latent.variance / 2).exp()[:, 0], 1e-6)
    chance = acquisition.ProbabilityOfImprovement(
        as_botorch_model(model, gaussian=True), latent.mean.new_tensor(best).log()
    )
    close(chance(x), torch.special.ndtr(score)[:, 0])


def test_a_mean_that_does_not_exist_is_refused():
    view = as_botorch_model(gpyx.BTG(X, Y.exp(), transform=Log(), num_nodes=8, seed=0))
    with pytest.raises(UnsupportedError, match=r"mean of this posterior does not exist.*Monte Carlo"):
        acquisition.LogExpectedImprovement(view, 1.0)(points(2, 1))


@pytest.mark.parametrize("name", ["SSGP", "BTG"])
def test_optimize_acqf_beats_random_candidates(name):
    view = as_botorch_model({**GAUSSIAN, **OTHERS}[name](Y))
    function = acquisition.qLogExpectedImprovement(view, 1.0, sampler())
    best, value = optimize_acqf(function, BOUNDS, 2, 2, 32, options={"maxiter": 10})
    assert best.shape == (2, 2)
    assert value > function(points(32, 2)).max()
    assert MaxPosteriorSampling(view)(points(20), 3).shape == (3, 2)


def test_botorch_neither_casts_the_model_nor_drops_its_cache():
    model = GAUSSIAN["SSGP"](Y)
    snapshot, minimise = model._snapshot(), ScalarizedPosteriorTransform(-torch.ones(1))
    function = acquisition.UpperConfidenceBound(as_botorch_model(model), 4.0, minimise)
    value, prediction = function(points(3, 1).float()), model.predict(points(3, 1), latent=True)
    assert (value.dtype, model.dtype) == (torch.float32, torch.float64)
    assert model._snapshot() is snapshot
    close(value, (2 * prediction.stddev - prediction.mean)[:, 0], 1e-4)


def test_a_batch_of_models_and_a_list_of_them():
    x, y = regression(10, batch=(3,))
    view = as_botorch_model(gpyx.GP(x, y.exp(), transform=Log()))
    assert view.batch_shape == (3,)
    alone = as_botorch_model(gpyx.GP(x[1], y[1].exp(), transform=Log()))
    close(sampler()(view.posterior(points(4, 1, 2)))[:, :, 1], sampler()(alone.posterior(points(4, 2))))
    both = ModelList(alone, as_botorch_model(gpyx.GP(X, Y > 0, likelihood=ProbitLikelihood())))
    posterior = both.posterior(points(4, 2), observation_noise=True)
    assert set(get_sampler(posterior, torch.Size([8]))(posterior)[..., 1].unique().tolist()) == {0, 1}


@pytest.mark.parametrize(
    "make",
    [
        lambda: gpyx.SSGP(X, BOTH, num_frequencies=3, seed=0),
        lambda: gpyx.GP(X, (BOTH / 3).exp(), transform=Log()),
        lambda: gpyx.GP(X, BOTH, noise=torch.linspace(0.1, 1, 12)),
    ],
)
def test_fantasies_equal_conditioning_on_each(make):
    view, new, x = as_botorch_model(make()), points(3, 2), points(4) + 0.3
    values = sampler(2)(view.posterior(new, observation_noise=True))
    fantasy = view.fantasize(new, sampler(2))
    assert fantasy.batch_shape == (2, 3)
    plain = view.condition_on_observations(new[2], values[1, 2])
    assert len(plain.model._rows) == 14
    twice = view.condition_on_observations(new[:, :1], values[:, :, :1])
    twice = twice.condition_on_observations(new[:, 1:], values[:, :, 1:])
    expected = sampler()(plain.posterior(x, observation_noise=True))
    for model in (fantasy, twice):
        close(sampler()(model.posterior(x, observation_noise=True))[:, 1, 2], expected, 1e-6)
    nothing = view.fantasize(new[:, :0], sampler(2))
    close(nothing.posterior(x).mean[1, 2], view.posterior(x).mean)


def test_conditioning_where_there_are_no_fantasies():
    model, new = OTHERS["BTG"](Y), points(2)
    view, values = as_botorch_model(model), torch.ones(2, 1, dtype=torch.float64)
    median = view.condition_on_observations(new, values).posterior(X, observation_noise=True).quantile(values[0] / 2)
    close(median[:, 0], model.condition_on(new, values).predict(X).median, 1e-6)
    for each in (view, as_botorch_model(gpyx.GP(X, Y, likelihood=LaplaceNoiseLikelihood()))):
        with pytest.raises(UnsupportedError, match="gaussian=True"):
            each.fantasize(new, sampler(2))
        check_slope(acquisition.qKnowledgeGradient(as_botorch_model(each.model, gaussian=True), 2), points(2, 3))


@pytest.mark.parametrize("options", [{"noise": 0.1}, {"transform": Log()}])
def test_models_without_their_rows_in_memory(options, tmp_path):
    np.save(tmp_path / "x.npy", X.numpy())
    build = partial(gpyx.SSGP, y=Y.exp(), num_frequencies=3, seed=0, **options)
    build(X).save(tmp_path / "model.gpyx", prediction_only=True)
    models = build(X), build(np.load(tmp_path / "x.npy", mmap_mode="r")), gpyx.load(tmp_path / "model.gpyx")
    views = [as_botorch_model(each).condition_on_observations(points(2), torch.ones(2, 1)) for each in models]
    expected, *others = (sampler()(view.posterior(X[:3], observation_noise=True)) for view in views)
    for samples in others:
        close(samples, expected, 1e-6)


def test_bad_arguments():
    view, warped = as_botorch_model(gpyx.GP(X, BOTH)), as_botorch_model(gpyx.GP(X, Y.exp(), transform=Log()))
    one = torch.ones(12, 1, dtype=torch.float64)
    for call, kind, message in [
        (lambda: as_botorch_model(gpyx.GP), TypeError, "must be a gpyx model"),
        (lambda: view.posterior(X[:, :1]), ValueError, "2 columns"),
        (lambda: view.posterior(X, [2]), ValueError, "output indices"),
        (lambda: view.posterior(X, observation_noise=-one), ValueError, "not negative"),
        (lambda: view.posterior(X, observation_noise=one[:5]), ValueError, "must have shape"),
        (lambda: view.condition_on_observations(X, one), ValueError, "Y must have shape"),
        (lambda: view.subset_output([0]).condition_on_observations(X, one), UnsupportedError, "all outputs"),
        (lambda: warped.posterior(X, observation_noise=one), UnsupportedError, "only for a Gaussian"),
        (lambda: warped.condition_on_observations(X, -one[None]), ValueError, "domain of Log"),
    ]:
        with pytest.raises(kind, match=message):
            call()


def test_a_missing_botorch_is_named(monkeypatch):
    for name in [name for name in sys.modules if name.startswith(("gpyx.botorch", "botorch."))]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "botorch", None)
    with pytest.raises(ModuleNotFoundError, match="pip install botorch"):
        importlib.import_module("gpyx.botorch")
