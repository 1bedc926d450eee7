"""The user's settings bind every stage of the schedule of TAG and TAAG."""

import copy

import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import NormalPrior, UniformPrior

import gpyx
from gpyx.transforms import BoxCox

from ...suite.tools import close

X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(20, dtype=torch.float64)
Y = torch.exp(2 * torch.sin(1.5 * X[:, 0]) + 0.5 * torch.cos(8 * X[:, 1])) + 0.3 * X.prod(-1)
MODELS = {
    "TAG": (gpyx.TAG, {}),
    "TAAG": (gpyx.TAAG, {}),
    "shortcut": (gpyx.TAAG, {"shortcut": True, "nugget": True}),
    "features": (gpyx.TAAG, {"num_features": 16}),
}
each_model = pytest.mark.parametrize("name", MODELS)


def watched(name, check, **more):
    """A model that lets ``check`` see it, or its copy in a pilot or a fold, whenever a stage takes a gradient."""
    kind, options = MODELS[name]

    class Watched(kind):
        def loss(self):
            if torch.is_grad_enabled():
                check(self)
            return super().loss()

    return Watched(X[:6], Y[:6], **options, **more)


def bound(module, name, how, lower, upper):
    if how == "prior":
        module.register_prior(f"{name}_prior", UniformPrior(lower, upper), name)
    else:
        module.register_constraint(f"raw_{name}", Interval(lower, upper, **({} if how else {"transform": None})))


@each_model
@pytest.mark.parametrize("how", ["constraint", None, "prior"])
@pytest.mark.usefixtures("short_starts")
def test_bounds_hold_in_every_stage(name, how):
    limits = {"lengthscale": (2.0, 3.0), "interaction": (0.25, 0.375), "interaction_lengthscale": (4.0, 5.0)}

    def check(model):
        for key, (lower, upper) in limits.items():
            value = getattr(model.kernel.base_kernel, key, torch.tensor(lower))
            assert ((lower <= value) & (value <= upper)).all()
        assert 0.5 <= model.transform.power <= 0.75
        assert 2 <= model.kernel.outputscale <= 3

    model = watched(name, check)
    for key, ends in limits.items():
        if hasattr(model.kernel.base_kernel, key):
            bound(model.kernel.base_kernel, key, how, *ends)
    bound(model.transform, "power", how, 0.5, 0.75)
    bound(model.kernel, "outputscale", how, 2.0, 3.0)
    check(model.fit(max_iter=3))


@pytest.mark.parametrize("name", ["TAG", "shortcut", "features"])
@pytest.mark.usefixtures("short_starts")
def test_a_floor_on_the_noise_without_a_transform_holds(name):
    def check(model):
        assert model.likelihood.noise >= 0.05

    model = watched(name, check)
    model.likelihood.noise_covar.register_constraint("raw_noise", GreaterThan(0.05, transform=None))
    check(model.fit(max_iter=10))


@each_model
@pytest.mark.parametrize("by_optimizer", [False, True])
@pytest.mark.usefixtures("short_starts")
def test_what_is_frozen_or_left_out_of_the_optimizer_never_moves(name, by_optimizer):
    def check(model):
        for key, raw in model.named_parameters():
            assert key == free or torch.equal(raw, before[key])

    model, free = watched(name, check), "kernel.base_kernel.raw_lengthscale"
    before = copy.deepcopy(model.state_dict())
    for key, raw in model.named_parameters():
        raw.requires_grad_(raw.requires_grad and (by_optimizer or key == free))
    check(model.fit(max_iter=3, optimizer=torch.optim.Adam([model.get_parameter(free)]) if by_optimizer else "lbfgs"))
    assert not torch.equal(model.get_parameter(free), before[free])


@pytest.mark.parametrize("kind", [gpyx.TAG, gpyx.TAAG])
@pytest.mark.usefixtures("two_folds")
def test_the_algorithms_of_the_paper_minimize_the_loss_of_a_subclass(kind):
    sizes = set()

    class Pinned(kind):
        def loss(self):
            sizes.add(len(self._rows))
            kernel = self.kernel.base_kernel
            gaps = [kernel.lengthscale - 2, kernel.weights[0] - 0.3, self.transform.power - 1.5]
            gaps += [kernel.interaction_lengthscale - 3] if kind is gpyx.TAAG else []
            return super().loss() + 1e4 * sum(gap.square().sum() for gap in gaps)

    model = Pinned(X[:8], Y[:8], refine=False).fit()
    close(model.kernel.base_kernel.lengthscale, [[2.0, 2.0]], 0.05)
    close(model.kernel.base_kernel.weights, [0.3, 0.7], 0.05)
    close(model.transform.power, 1.5, 1e-6)
    if kind is gpyx.TAAG:
        close(model.kernel.base_kernel.interaction_lengthscale, [[3.0, 3.0]], 0.05)
        assert min(sizes) < 8


def test_they_follow_a_prior_on_the_power():
    model = gpyx.TAG(X, Y, transform=BoxCox(power_prior=NormalPrior(-1.0, 0.01)), refine=False).fit()
    close(model.transform.power, -1.0)


def test_weights_are_found_under_frozen_lengthscales():
    model = gpyx.TAG(X, Y, refine=False)
    kernel = model.kernel.base_kernel
    kernel.lengthscale = torch.tensor([[3.0, 0.8]], dtype=torch.float64)
    kernel.raw_lengthscale.requires_grad_(False)
    model.fit()
    close(kernel.lengthscale, [[3.0, 0.8]])
    assert abs(model.transform.power) < 0.6 and abs(kernel.weights[0] - 0.5) > 0.05


@pytest.mark.parametrize("name", ["TAG", "TAAG", "features"])
@pytest.mark.usefixtures("short_starts")
def test_a_later_fit_goes_on_from_where_the_model_is(name, tmp_path):
    kind, options = MODELS[name]
    model = kind(X[:6], Y[:6], **options).fit(max_iter=3)
    model.save(tmp_path / "model")
    loss = model.loss().item()
    for each in (gpyx.load(tmp_path / "model"), model):
        assert each.fit(max_iter=1).history.losses[0] == pytest.approx(loss)
