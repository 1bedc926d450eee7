import pytest
import torch

import gpyx
from gpyx.metrics import mnlp, rmse
from gpyx.models.sswim.holdout import EarlyStopping, Holdout

from ...suite.models import GaussianContract, same
from ...suite.tools import Watch, close, perturb, regression

SMALL = {"num_frequencies": 32, "num_warp_frequencies": 12, "seed": 0}


class TestTwoLayers(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.SSWIM(x, y, num_frequencies=3, num_pseudo_points=6, num_warp_frequencies=3, **options)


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
