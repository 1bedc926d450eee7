"""Constraints, priors, frozen parameters, a given optimiser and a subclass's loss hold in every stage of every fit."""

import gpytorch
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import UniformPrior

import gpyx

from ..suite.tools import close

X = torch.linspace(0, 10, 60, dtype=torch.float64)
Y = X.sin() + 0.03 * torch.randn(60, dtype=X.dtype, generator=torch.Generator().manual_seed(0))
FAMILIES = {
    "GP": (gpyx.GP, {}),
    "InducingGP": (gpyx.InducingGP, {"num_inducing": 8}),
    "SSGP": (gpyx.SSGP, {"num_frequencies": 8}),
    "bounded": (gpyx.SSGP, {"num_frequencies": 8, "bound_noise": True}),
    "network": (gpyx.MarginalizedNetwork, {"num_units": 8, "activation": "erf"}),
    "mixture": (gpyx.NetworkMixture, {"num_units": 8, "num_networks": 2}),
    "SSWIM": (gpyx.SSWIM, {"num_frequencies": 8, "num_warp_frequencies": 4, "depth": 1}),
    "VecchiaGP": (gpyx.VecchiaGP, {"num_neighbors": 5}),
    "BTG": (gpyx.BTG, {"num_nodes": 32}),
    "TAAG": (gpyx.TAAG, {"nugget": True, "transform": None}),
}
pytestmark = pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")  # some bounds leave nothing to learn


def build(name, change=lambda cls: cls):
    cls, options = FAMILIES[name]
    return change(cls)(X, Y, seed=0, **options)


def with_lengthscales(model):
    return [part for part in model.modules() if getattr(part, "has_lengthscale", False)]


def likelihoods(model):
    return [part for part in model.modules() if isinstance(part, GaussianLikelihood)]


BOUNDS = {
    "constraint": lambda part: part.register_constraint("raw_lengthscale", Interval(2.5, 4.0).double()),
    "no transform": lambda part: part.register_constraint("raw_lengthscale", Interval(2.5, 4.0, transform=None)),
    "prior": lambda part: part.register_prior("support", UniformPrior(*X.new_tensor([2.5, 4.0])), "lengthscale"),
}


@pytest.mark.parametrize("kind", BOUNDS)
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.usefixtures("short_starts")
def test_bounds_on_the_lengthscales(name, kind):
    model = build(name)
    for part in with_lengthscales(model):
        BOUNDS[kind](part)
    assert model.fit(max_iter=5).history.stop_reason != "failed"
    assert all(2.5 <= part.lengthscale.min() <= part.lengthscale.max() <= 4 for part in with_lengthscales(model))


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.usefixtures("short_starts")
def test_a_floor_on_the_noise_without_a_transform(name, optimizer):
    model = build(name)
    for likelihood in likelihoods(model):
        likelihood.noise_covar.register_constraint("raw_noise", GreaterThan(0.05, transform=None))
    model.fit(max_iter=10, optimizer=optimizer)
    assert all(likelihood.noise >= 0.05 for likelihood in likelihoods(model))


@pytest.mark.parametrize("kind", ["no transform", "prior", "upper"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_on_a_bound_the_other_parameters_reach_their_optimum(kind, dtype):
    edge = 1e-3 if kind == "upper" else 0.05
    options = {
        "no transform": {"noise_constraint": GreaterThan(edge, transform=None)},
        "prior": {"noise_prior": UniformPrior(edge, 1 + edge)},
        "upper": {"noise_constraint": Interval(edge / 2, edge, transform=None)},
    }[kind]
    model = gpyx.GP(X, Y, likelihood=GaussianLikelihood(**options), dtype=dtype).fit()
    fixed = gpyx.GP(X, Y, noise=edge * Y.var(correction=0).item()).fit()
    assert model.history.converged
    assert model.likelihood.noise.item() == pytest.approx(edge, rel=1e-2)
    rounding = 0.05 if dtype == torch.float64 else 0.5
    assert model.log_evidence().item() == pytest.approx(fixed.log_evidence().item(), abs=rounding)
    before = model.loss().item()
    assert model.fit().history.losses[0] == before


def test_an_upper_bound_alone():
    mean = gpytorch.means.ConstantMean(constant_constraint=LessThan(-5.0, transform=None))
    assert -5.05 < gpyx.GP(X, Y, mean=mean).fit().mean.constant < -5


def test_a_constraint_and_a_prior_that_exclude_each_other_are_refused():
    likelihood = GaussianLikelihood(UniformPrior(0.1, 0.2), GreaterThan(0.5, transform=None))
    with pytest.raises(ValueError, match="no value in common"):
        gpyx.GP(X, Y, likelihood=likelihood).fit()


@pytest.mark.parametrize(
    ("part", "how"),
    [("likelihood", "optimiser"), ("kernel", "function"), ("likelihood", "frozen"), ("kernel", "frozen")],
)
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.usefixtures("short_starts")
def test_only_the_chosen_parameters_move(name, part, how):
    if (name, part, how) == ("bounded", "kernel", "frozen"):
        name = "SSGP"  # as bound_noise refuses a frozen noise
    model = build(name)
    before = {key: raw.detach().clone() for key, raw in model.named_parameters()}
    chosen = {key: raw for key, raw in model.named_parameters() if part in key.split(".")}
    adam = torch.optim.Adam(chosen.values(), lr=0.05)
    if how == "frozen":
        for key, raw in model.named_parameters():
            raw.requires_grad_(raw.requires_grad and key in chosen)
    flags = [raw.requires_grad for raw in model.parameters()]
    model.fit(max_iter=3, optimizer={"optimiser": adam, "function": lambda _: adam, "frozen": "lbfgs"}[how])
    moved = {key for key, raw in model.named_parameters() if not torch.equal(raw, before[key])}
    assert moved and moved <= set(chosen)
    assert flags == [raw.requires_grad for raw in model.parameters()]


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.usefixtures("short_starts")
def test_the_loss_of_a_subclass_is_the_loss(name):
    def penalised(cls):
        class Penalised(cls):
            def loss(self):
                return super().loss() + 1e4 * sum((each.noise / 0.3).log().square().sum() for each in likelihoods(self))

        return Penalised

    for likelihood in likelihoods(build(name, penalised).fit(max_iter=30)):
        close(likelihood.noise.detach(), [0.3], 0.02)


def test_the_search_for_a_start_judges_by_priors_too():
    model = gpyx.GP(X, Y)
    prior = gpytorch.priors.LogNormalPrior(*X.new_tensor([0.1, 1e-3]))
    model.kernel.base_kernel.register_prior("narrow", prior, "lengthscale")
    start = model.loss().item()
    assert model.fit(max_iter=1).history.losses[0] <= start


def with_prior(prior):
    return gpyx.GP(X, Y, gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(lengthscale_prior=prior)))


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_a_wide_support_does_not_hinder_the_fit(optimizer):
    free = with_prior(None).fit(optimizer=optimizer)
    for lower in (0.0, 0.7):
        wide = with_prior(UniformPrior(lower, 1e5)).fit(optimizer=optimizer)
        assert wide.log_evidence().item() == pytest.approx(free.log_evidence().item(), abs=1.0)


@pytest.mark.parametrize("bound", [None, {"noise_constraint": GreaterThan(0.01, transform=None)}])
def test_a_noise_on_its_bound_leaves_it_once_noisy_rows_are_added(bound):
    model = gpyx.GP(X[::4], X[::4].sin(), likelihood=bound and GaussianLikelihood(**bound)).fit()
    model = model.condition_on(X, X.sin() + 0.3 * torch.randn(60)).fit()
    assert model.likelihood.noise > 0.08 and (model.predict(X).mean - X.sin()).square().mean().sqrt() < 0.15


def test_a_prior_on_a_function_of_a_parameter_sets_no_bound_on_its_value():
    model = gpyx.GP(X, Y - 5, mean=gpytorch.means.ConstantMean(), standardize=False)
    model.mean.register_prior("size", gpytorch.priors.HalfNormalPrior(10.0), lambda mean: mean.constant.abs())
    assert model.fit().mean.constant < -3


@pytest.mark.parametrize(
    "choose", [lambda raws: raws[1:], lambda raws: [{"params": raws[:1], "lr": 0}, {"params": raws[1:]}]]
)
def test_a_function_may_choose_parameters_by_position(choose):
    model = gpyx.GP(X, Y)
    before = [raw.detach().clone() for raw in model.parameters()]
    model.fit(max_iter=2, optimizer=lambda raws: torch.optim.Adam(choose(raws), lr=0.1))
    assert list(map(torch.equal, before, model.parameters())) == [True, False, False, False]
