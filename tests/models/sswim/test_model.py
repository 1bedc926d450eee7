import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import UniformPrior

import gpyx
from gpyx._random import RandomStream
from gpyx.metrics import mnlp, rmse
from gpyx.models.sswim.holdout import EarlyStopping, Holdout, descend_on_minibatches, is_clear

from ...suite.models import GaussianContract, Variant, same
from ...suite.tools import Watch, close, perturb, regression

SMALL = {"num_frequencies": 32, "num_warp_frequencies": 12, "seed": 0}


class TestTwoLayers(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.SSWIM(x, y, num_frequencies=3, num_pseudo_points=6, num_warp_frequencies=3, **options)


class TestAnEmbedding(Variant, GaussianContract):
    def make(self, x, y, **options):
        sizes = {"num_frequencies": 3, "num_pseudo_points": 6, "num_warp_frequencies": 3}
        return gpyx.SSWIM(x, y, projection_dims=1, **sizes, **options)


@pytest.fixture(params=["all rows", "minibatches"])
def either_schedule(request, monkeypatch):
    if request.param == "minibatches":
        monkeypatch.setattr("gpyx.models.sswim.schedule._MINIBATCHES_ABOVE_ROWS", 100)
        monkeypatch.setattr("gpyx.models.sswim.holdout._MINIBATCH_ROWS", 128)


def is_warped(model):
    return any(layer.pseudo_targets.any() for layer in model.kernel.base_kernel.warp.layers)


def step(n=200):
    x = torch.linspace(-1, 1, n, dtype=torch.float64)
    return x, x.sign() + 0.05 * torch.randn(n, dtype=x.dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("rows", "dims", "expected"), [(50, 1, 256), (50, 5, 320), (50, 12, 512), (2001, 12, 256)])
def test_few_rows_of_many_inputs_get_more_frequencies(rows, dims, expected):
    assert gpyx.SSWIM(*regression(rows, dims), depth=0).num_frequencies == expected


def test_many_rows_are_trained_on_minibatches(monkeypatch):
    monkeypatch.setattr("gpyx.models.sswim.schedule._MINIBATCHES_ABOVE_ROWS", 100)
    monkeypatch.setattr("gpyx.models.sswim.holdout._MINIBATCH_ROWS", 128)
    x, y = step(400)
    flat, warped = (gpyx.SSWIM(x, y, depth=depth, **SMALL).fit(max_iter=20) for depth in (0, 1))
    assert rmse(warped.predict(x), x.sign()) < 0.7 * rmse(flat.predict(x), x.sign())


def test_warps_do_no_harm_on_few_stationary_rows():
    x, y = regression(500, 3)
    flat, warped = (gpyx.SSWIM(x[:100], y[:100], depth=depth, **SMALL).fit().predict(x[100:]) for depth in (0, 2))
    assert rmse(warped, y[100:]) < 1.05 * rmse(flat, y[100:])
    assert mnlp(warped, y[100:]) < mnlp(flat, y[100:]) + 0.05


@pytest.mark.parametrize("seed", [0, 5])
def test_a_lucky_fold_keeps_no_warp_on_a_noisy_stationary_field(seed):
    """On these draws the first fold gains over 2 nats, for warps that would raise the error by a third and more."""
    random = torch.Generator().manual_seed(seed)
    x = torch.rand(700, 2, generator=random, dtype=torch.float64)
    y = (9 * x[:, 0] + 4 * x[:, 1]).sin() + (3 * x[:, 0] - 8 * x[:, 1]).cos()
    y = y + 0.5 * torch.randn(700, generator=random, dtype=x.dtype)
    assert not is_warped(gpyx.SSWIM(x, y, depth=1, num_frequencies=64, seed=seed).fit())


def test_pure_luck_passes_for_a_clear_gain_once_in_twenty():
    draws = torch.randn(2000, 500)
    passed = [any(is_clear(gains[:seen], 500) for seen in range(100, 501, 100)) for gains in draws]
    assert 0.035 < sum(passed) / 2000 < 0.065


def test_the_folds_hold_out_each_row_once_and_never_train_on_it():
    x, y = regression(22)
    first = Holdout(gpyx.SSWIM(x, y, noise=y.square(), **SMALL), 0)
    folds = [first, *first.other_folds(1)]
    assert torch.cat([fold.held.y for fold in folds]).unique().numel() == 20
    for fold in folds:
        rows = fold.rest._rows.followed_by(fold.held)
        close(rows.y.flatten().sort().values, y.sort().values)
        close(rows.per_row["noise"], rows.y.square())


def test_a_minibatch_step_has_the_models_own_loss():
    class Penalized(gpyx.SSWIM):
        def loss(self):
            return 2 * super().loss() + 7

    x, y = regression(30)
    model = Penalized(x, y.round(), transform=gpyx.transforms.TanhSum(), **SMALL)
    model.transform.steepness = 30 * model.transform.steepness.detach()
    model.transform.center = torch.zeros_like(model.transform.center)
    batch = model._on_rows(model._rows.split(29, RandomStream(0).seed())[0])
    assert model._response.penalty(model._rows) > 0.01
    expected = model.loss() + 2 * (model.log_evidence() - 30 / 29 * batch.log_evidence())
    close(expected, descend_on_minibatches(model, frozen=[], steps=1, rate=0.1, seed=0)[0])


@pytest.mark.usefixtures("short_starts")
def test_the_loss_of_a_subclass_binds_every_stage(either_schedule):
    class Pinned(gpyx.SSWIM):
        def loss(self):
            values = torch.cat([self.likelihood.noise / 0.05, self.kernel.base_kernel.lengthscale[0] / 0.4])
            return super().loss() + 1e4 * values.log().square().sum()

    model = Pinned(*step(300), depth=1, **SMALL).fit(max_iter=10)
    assert is_warped(model)
    close(model.likelihood.noise, [0.05], 0.005)
    close(model.kernel.base_kernel.lengthscale, [[0.4]], 0.02)


@pytest.mark.usefixtures("short_starts")
@pytest.mark.parametrize("bound", ["constraint", "no transform", "prior"])
def test_bounds_bind_every_stage(bound, either_schedule):
    model = gpyx.SSWIM(*step(300), depth=1, **SMALL)
    base, options = model.kernel.base_kernel, {"transform": None} if bound == "no transform" else {}
    (layer,) = base.warp.layers
    bounds = [
        (base, "lengthscale", 0.25, 0.375),
        (layer, "lengthscale", 0.25, 0.5),
        (model.kernel, "outputscale", 3, 4),
    ]
    bounds += [(model.likelihood.noise_covar, "noise", 1 / 64, 1 / 32)]
    for module, name, lower, upper in bounds:
        if bound == "prior":
            module.register_prior("bounds", UniformPrior(lower, upper), name)
        else:
            module.register_constraint(f"raw_{name}", Interval(lower, upper, **options))
        setattr(module, name, torch.tensor((lower + upper) / 2, dtype=model.dtype))
    layer.register_constraint("raw_noise", GreaterThan(2**-10))
    assert is_warped(model.fit(max_iter=5))
    assert all(lower <= getattr(module, name) <= upper for module, name, lower, upper in bounds)
    assert layer.noise >= 2**-10


def test_only_the_parameters_of_a_given_optimizer_move():
    model = gpyx.SSWIM(*step(), depth=1, **SMALL)
    own = model.kernel.base_kernel.warp.layers[0].raw_pseudo_targets
    before = {raw: raw.clone() for raw in model.parameters()}
    model.fit(optimizer=torch.optim.Adam([own], lr=0.05), max_iter=30)
    assert [raw is own for raw, value in before.items() if not torch.equal(raw, value)] == [True]


def test_an_embedding_finds_a_curved_ridge_among_many_inputs():
    x = 2 * torch.rand(900, 5, dtype=torch.float64) - 1
    truth = torch.tanh(3 * (x[:, 0] + x[:, 1] + 2 * x[:, 2] ** 2 - 0.7))
    y = truth[:400] + 0.05 * torch.randn(400)
    flat, embedded = (
        gpyx.SSWIM(x[:400], y, **SMALL, **own).fit(max_iter=40) for own in ({"depth": 0}, {"projection_dims": 1})
    )
    assert rmse(embedded.predict(x[400:]), truth[400:]) < 0.7 * rmse(flat.predict(x[400:]), truth[400:])
    sure, unsure = (embedded.warp(x[:4], x_variance=variance) for variance in (None, 0.01))
    assert [layer.mean.shape for layer in sure] == [(4, 1)] * 2
    assert (unsure[-1].variance > sure[-1].variance).all()
    assert "projection_dims=1" in repr(embedded)
    assert "w0=" in repr(embedded)


def test_warps_that_do_not_help_stay_the_identity_in_raw_units():
    x = 100 * regression(60)[0] + 7
    layers = gpyx.SSWIM(x, torch.randn(60), **SMALL).fit(max_iter=10).warp(x[:4], x_variance=9.0)
    assert len(layers) == 2
    for mean, variance in layers:
        close(mean, x[:4])
        close(variance, torch.full((4, 2), 9.0), 1e-6)
    assert gpyx.SSWIM(x, x[:, 0], depth=0).warp(x) == []


def test_a_fitted_warp_stretches_the_step_halves_the_error_and_is_unsure_far_away():
    x, y = step()
    model = gpyx.SSWIM(x, y, depth=1, **SMALL).fit(max_iter=30)
    across, beside = model.warp([-0.02, 0.02, 0.5, 0.54])[-1].mean.view(2, 2).diff().abs()
    assert across > 1.5 * beside
    close(model.predict([1e5], latent=True).variance, model.prior([0.3]).variance)
    before = rmse(model.predict(x), x.sign())
    assert before < rmse(gpyx.SSWIM(x, y, depth=0, **SMALL).fit(max_iter=30).predict(x), x.sign()) / 2
    assert rmse(model.fit(max_iter=5).predict(x), x.sign()) < 1.2 * before


@pytest.mark.usefixtures("short_starts")
def test_frozen_parameters_stay():
    model = gpyx.SSWIM(*step(100), depth=1, **SMALL)
    base = model.kernel.base_kernel
    frozen = [raw.requires_grad_(False) for raw in (base.raw_lengthscale, base.warp.layers[0].raw_noise)]
    before = [raw.clone() for raw in frozen]
    model.fit(max_iter=10)
    assert all(map(torch.equal, frozen, before))


def test_an_interrupt_keeps_no_unchecked_warp(monkeypatch):
    def interrupt(stopping):
        raise KeyboardInterrupt

    monkeypatch.setattr(EarlyStopping, "__call__", interrupt)
    x, y = step(100)
    model = gpyx.SSWIM(x, y, **SMALL).fit(max_iter=10)
    assert model.history.stop_reason == "interrupted"
    close(model.warp(x)[-1].mean[:, 0], x)
    assert all(parameter.requires_grad for parameter in model.parameters())


def test_the_held_out_loss_is_the_predictive_density():
    x, y = regression(5)
    model = perturb(gpyx.SSWIM(x, y, **SMALL))
    before, holdout = model.predict(x), Holdout(model, 0)
    held = ~torch.isin(y, holdout.rest._rows.y)
    close(holdout.loss(), -model.loo().log_prob(y)[held].sum())
    same(model.predict(x), before)


def test_no_tensor_has_a_feature_for_every_row(small_chunks):
    model = gpyx.SSWIM(*regression(140, 1), num_frequencies=8, num_warp_frequencies=4)
    with Watch() as watch:
        model.loss().backward()
    assert watch.largest <= 16 * 16


@pytest.mark.parametrize("inference", ["ep", "laplace"])
def test_classifies(inference):
    x, y = regression(80, 1)
    likelihood = gpyx.likelihoods.ProbitLikelihood()
    model = gpyx.SSWIM(x[:40], y[:40] > 0, likelihood=likelihood, inference=inference, depth=1, **SMALL)
    assert ((model.fit(max_iter=3).predict(x[40:]).mean > 0.5) == (y[40:] > 0)).double().mean() > 0.8


def test_takes_a_transform():
    x, y = step(100)
    model = gpyx.SSWIM(x, y.exp(), transform=gpyx.transforms.Log(), depth=1, **SMALL).fit(max_iter=15)
    close(model.predict([-0.5, 0.5]).median.log(), [-1.0, 1.0], 0.1)
