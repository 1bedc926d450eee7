"""A default fit finds its optimum on awkward data, and says so when it has learned nothing."""

import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import gpyx
from gpyx.experiments.problems import generators
from gpyx.likelihoods import PoissonLikelihood, ProbitLikelihood

from ..suite.tools import close, regression

PROBLEMS = {
    "camel": generators.six_hump_camel,
    "rounded sine": generators.rounded_sine,
    "franke": lambda random: generators.simulator(random, function="franke", rows=40),
}


def rmse(model, x, y):
    return float((model.predict(x).mean - torch.as_tensor(y)).square().mean().sqrt())


def best_of_random_starts(x, y, count):
    random, found = np.random.default_rng(0), []
    for _ in range(count):
        model = gpyx.GP(x, y)
        model.kernel.base_kernel.lengthscale = torch.from_numpy(np.exp(random.uniform(-2.5, 1, x.shape[-1])))
        model.likelihood.noise = torch.tensor(np.exp(random.uniform(-10, -1)))
        with warnings.catch_warnings(action="ignore"):
            found.append(model.fit().log_evidence().item())
    return max(found)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_fit_is_as_good_as_the_best_of_many_starts(name):
    data = PROBLEMS[name](np.random.default_rng(0))
    x, y = data["x_train"], data["y_train"]
    assert gpyx.GP(x, y).fit().log_evidence() > best_of_random_starts(x, y, 8) - 1


@pytest.mark.parametrize("options", [{}, {"standardize": False}, {"likelihood": "plain"}, {"min_noise": 1e-6}])
def test_the_camel(options):
    if "likelihood" in options:
        options = {"likelihood": gpytorch.likelihoods.GaussianLikelihood()}
    data = generators.six_hump_camel(np.random.default_rng(0))
    model = gpyx.GP(data["x_train"], data["y_train"], **options).fit()
    assert rmse(model, data["x_test"], data["y_test"]) < 0.25  # the smooth optimum has 0.75


def test_each_member_of_a_batch_finds_its_own_optimum():
    x = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]
    y = torch.stack([(4 * x).sin() + 0.2 * (45 * x).sin(), x + 0.3 * torch.randn_like(x)])[..., 0]
    y += 0.01 * torch.randn_like(y)
    alone = torch.stack([gpyx.GP(x, each).fit().log_evidence() for each in y])
    close(gpyx.GP(x.expand(2, -1, -1), y).fit().log_evidence(), alone.detach(), 0.01)


def test_detail_that_only_all_rows_show_is_found_beyond_the_rows_of_the_search(monkeypatch):
    monkeypatch.setattr("gpyx.models.starts.MOST_ROWS", 20)
    x = torch.linspace(0, 1, 200, dtype=torch.float64)
    y = (4 * x).sin() + 0.3 * (120 * x).sin()
    assert rmse(gpyx.GP(x, y + 0.01 * torch.randn(200)).fit(), x, y) < 0.02


def awkward(kind, count=150):
    """Inputs, a function of them with a standard deviation near 1, and which rows are for training."""
    random = np.random.default_rng(1)
    if kind == "wild":
        x = random.uniform(-2, 2, (2 * count, 2))
        f = np.sin(2 * x[:, 0]) + x[:, 1] / 2
        x[:3, 0], x[3:5, 1] = [1e5, -3e4, 7e5], [4e6, 1e4]
    elif kind == "mostly zero":
        topic = random.integers(3, size=2 * count)
        x = random.uniform(size=(2 * count, 150)) < np.where(np.arange(150) % 3 == topic[:, None], 0.15, 0.005)
        f = 1.2 * (topic - 1.0) + 0.3
    else:
        hidden = random.normal(size=(2 * count, 2))
        x = hidden @ random.normal(size=(2, 1000)) + random.normal(size=(2 * count, 1000))
        f = np.sin(hidden[:, 0]) + 0.7 * hidden[:, 1]
    return x.astype(float), f, np.arange(2 * count) < count


FAMILIES = {
    "GP": gpyx.GP,
    "InducingGP": lambda x, y, **options: gpyx.InducingGP(x, y, num_inducing=30, seed=0, **options),
    "SSGP": lambda x, y: gpyx.SSGP(x, y, num_frequencies=100, learn_frequencies=False, seed=0),
    "VecchiaGP": gpyx.VecchiaGP,
}


@pytest.mark.parametrize("kind", ["wild", "mostly zero", "a thousand"])
@pytest.mark.parametrize("family", FAMILIES)
def test_awkward_columns(family, kind):
    x, f, train = awkward(kind)
    model = FAMILIES[family](x[train], f[train] + 0.1 * np.random.default_rng(0).normal(size=train.sum()))
    bound = 0.8 if kind == "mostly zero" else 0.55  # where a lengthscale for each row overfits, from any start
    assert rmse(model.fit(max_iter=15), x[~train], f[~train]) < bound * f.std()


@pytest.mark.parametrize("kind", ["wild", "mostly zero", "a thousand"])
@pytest.mark.parametrize("family", ["GP", "InducingGP"])
def test_awkward_columns_with_labels(family, kind):
    x, f, train = awkward(kind, 100)
    model = FAMILIES[family](x[train], f[train] > 0, likelihood=ProbitLikelihood()).fit(max_iter=5)
    assert ((model.predict(x[~train]).mean.numpy() > 0.5) == (f[~train] > 0)).mean() > (
        0.8 if kind == "mostly zero" else 0.85
    )


def twenty_inputs():
    x = torch.randn(450, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    f = 2 * x[:, 0].sin() + x[:, 1] - x[:, 2]
    return x[:150], f[:150] + 0.1 * torch.randn(150), x[150:], f[150:]


def halves():
    return [RBFKernel(ard_num_dims=10, active_dims=range(start, start + 10)) for start in (0, 10)]


OWN = {
    "GP": lambda x, y: gpyx.GP(x, y, ScaleKernel(RBFKernel(ard_num_dims=20))),
    "product": lambda x, y: gpyx.GP(x, y, ScaleKernel(gpytorch.kernels.ProductKernel(*halves()))),
    "sum": lambda x, y: gpyx.GP(x, y, ScaleKernel(RBFKernel(ard_num_dims=20)) + ScaleKernel(MaternKernel())),
    "InducingGP": lambda x, y: gpyx.InducingGP(x, y, ScaleKernel(RBFKernel(ard_num_dims=20)), num_inducing=30),
    "VecchiaGP": lambda x, y: gpyx.VecchiaGP(x, y, ScaleKernel(RBFKernel(ard_num_dims=20))),
}


@pytest.mark.parametrize("name", OWN)
def test_an_own_kernel_under_which_no_rows_are_correlated(name):
    x, y, *test = twenty_inputs()
    assert rmse(OWN[name](x, y).fit(max_iter=100), *test) < 0.2


def test_an_own_kernel_otherwise_starts_from_its_values():
    model = gpyx.GP(*regression(), ScaleKernel(RBFKernel(ard_num_dims=2)))
    start = model.loss().item()
    assert model.fit().history.losses[0] == start


@pytest.mark.parametrize("name", ["default", "uncorrelated"])
def test_a_later_fit_goes_on_from_where_the_model_is(name, tmp_path):
    x, y, *_ = twenty_inputs()
    model = (gpyx.GP(x, y) if name == "default" else OWN["GP"](x, y)).fit(max_iter=2)
    model.kernel.base_kernel.lengthscale = 0.3
    model.save(tmp_path / "model.gpyx")
    start = model.loss().item()
    for each in (model, gpyx.load(tmp_path / "model.gpyx")):
        with warnings.catch_warnings(action="ignore"):
            assert each.fit(max_iter=2).history.losses[0] == start


@pytest.mark.parametrize("kind", ["values", "labels", "counts", "transform", "batch"])
def test_a_fit_that_has_learned_nothing_says_so(kind):
    x, y = regression(60)
    options = {
        "labels": {"y": y > 0, "likelihood": ProbitLikelihood()},
        "counts": {"y": (2 + y).exp().round(), "likelihood": PoissonLikelihood()},
        "transform": {"y": y.exp(), "transform": gpyx.transforms.BoxCox()},
        "batch": {"x": x.expand(2, -1, -1), "y": y.expand(2, -1)},
    }.get(kind, {})
    model = gpyx.GP(**{"x": x, "y": y, **options})
    model.kernel.base_kernel.lengthscale = x.new_tensor([1.0, 1e-4]).view(2, 1, 1) if kind == "batch" else 1e-4
    model.kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    with pytest.warns(gpyx.ConvergenceWarning, match="learned nothing"):
        model.fit()


@pytest.mark.parametrize("family", FAMILIES)
def test_targets_that_do_not_depend_on_x_are_reported(family):
    x = torch.linspace(0, 1, 100)
    with pytest.warns(gpyx.ConvergenceWarning, match="learned nothing"):
        FAMILIES[family](x, torch.randn(100)).fit()


def test_a_weak_signal_in_many_rows_is_something():
    x = torch.rand(4000, dtype=torch.float64)
    model = gpyx.InducingGP(x, 0.2 * (6 * x).sin() + torch.randn(4000), ScaleKernel(RBFKernel()), num_inducing=6)
    with warnings.catch_warnings(action="error"):
        assert model.fit().history.converged


def test_other_lengthscales_leave_a_given_noise_as_the_start():
    class HeldNoise(gpyx.GP):
        def _optimize(self, run):
            run.minimize(self, frozen=self.likelihood.parameters())

    x, y, *test = twenty_inputs()
    constraint = gpytorch.constraints.GreaterThan(0.025, transform=None)  # under which the lengthscales start at 0
    model = HeldNoise(x, y, ScaleKernel(RBFKernel(ard_num_dims=20, lengthscale_constraint=constraint)))
    model.likelihood.noise = x.new_tensor(0.05)
    assert rmse(model.fit(max_iter=50), *test) < 0.2
    close(model.likelihood.noise.detach(), [0.05])


@pytest.mark.parametrize(
    "base",
    [lambda: ScaleKernel(RBFKernel(ard_num_dims=2), active_dims=[0, 2]), lambda: ScaleKernel(RBFKernel(active_dims=0))],
)
def test_a_subclass_may_build_a_kernel_on_some_columns(base):
    class Narrow(gpyx.GP):
        def _make_kernel(self, initializer, kernel):
            return base()

    x, y = regression(60, 3)
    assert rmse(Narrow(x, y).fit(), x, y) < 0.5


def test_few_frequencies_start_near_a_cycle_far_out_in_the_spectrum():
    x = torch.linspace(0, 120, 400, dtype=torch.float64)
    y = (x / 2).sin() + 0.35 * (x / 3.8 + 1).sin()
    noisy = y + 0.1 * torch.randn(400)
    fits = (gpyx.SSGP(x, noisy, num_frequencies=20, seed=seed).fit(max_iter=30) for seed in range(3))
    assert max(rmse(model, x, y) for model in fits) < 0.06
