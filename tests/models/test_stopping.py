"""A default fit to many rows ends when its gains no longer show, and no other fit does."""

import pytest
import torch

import gpyx

from ..suite.tools import regression

X, Y = regression(6000, 3)
TEST = regression(1000, 3, seed=1)


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    monkeypatch.setattr("gpyx.models.pilot._ROWS", 100)
    monkeypatch.setattr("gpyx.models.pilot._ROWS_PER_INPUT", 100)


def nlpd(model):
    return -model.predict(TEST[0]).log_prob(TEST[1]).mean().item()


def test_inducing_points_stop_early_at_no_cost_unless_max_iter_is_given():
    default, long = (gpyx.InducingGP(X, Y, num_inducing=10, seed=0).fit(max_iter=limit) for limit in (None, 300))
    assert default.history.converged and len(default.history.losses) < len(long.history.losses) / 1.5
    assert nlpd(default) < nlpd(long) + 0.01


@pytest.mark.parametrize(
    "build",
    [
        lambda: gpyx.SSGP(X[:2000], Y[:2000], num_frequencies=2, seed=0),
        lambda: gpyx.MarginalizedNetwork(X[:2000], Y[:2000], num_units=3, seed=0),
        lambda: gpyx.InducingGP(X[:2000], Y[:2000], num_inducing=2, features="frequency", seed=0),
        lambda: gpyx.InducingGP(X[:1000], Y[:1000], num_inducing=4, seed=0),
    ],
)
def test_learned_frequencies_and_few_rows_go_on_until_the_loss_is_still(build):
    assert build().fit().history.losses == build().fit(max_iter=300).history.losses


def test_early_iterations_on_a_sample_leave_few_for_all_rows(monkeypatch, tmp_path):
    def fit(**options):
        return gpyx.InducingGP(X, Y, num_inducing=10, seed=0).fit(**options)

    whole = fit()
    monkeypatch.setattr("gpyx.data.rows.SAMPLE_ROWS", 1500)
    model = fit(checkpoint=tmp_path / "fit.ckpt")
    assert len(model.history.losses) < len(whole.history.losses) and nlpd(model) < nlpd(whole) + 0.01
    assert model.history.losses[0] < model.history.losses[-1] + 0.02 * len(X)
    torch.testing.assert_close(fit(checkpoint=tmp_path / "fit.ckpt").state_dict(), model.state_dict())
    before = model.loss().item()
    assert model.fit().history.losses[0] == before
