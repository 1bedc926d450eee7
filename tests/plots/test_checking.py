import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import binomtest, norm

import gpyx
from gpyx import plots
from gpyx.distributions import Normal
from gpyx.likelihoods import PoissonLikelihood, ProbitLikelihood

from .drawn import drawn


def test_history_shows_the_losses_and_why_they_end(frame, ax):
    model = gpyx.GP(*frame)
    with pytest.raises(ValueError, match="fit first"):
        plots.history(model)
    plots.history(model.fit(max_iter=2), ax=ax)
    plots.history(model.history, label="again", ax=ax)
    for label in ("stopped: max_iter", "again (max_iter)"):
        assert list(drawn(ax, label).get_ydata()) == model.history.losses


def test_intervals_of_half_the_width_cover_what_theory_says(ax):
    y = norm.ppf((np.arange(1000) + 0.5) / 1000)
    plots.calibration(Normal(torch.zeros(1000), torch.full((1000,), 0.25)), y, label="narrow", ax=ax)
    levels, shares = drawn(ax, "narrow").get_data()
    assert_allclose(shares, 2 * norm.cdf(norm.ppf(0.5 + levels / 2) / 2) - 1, atol=2e-3)


def test_a_model_stands_for_its_left_out_rows(frame, ax):
    model = gpyx.GP(*frame)
    levels, shares = drawn(plots.calibration(model, label="loo", ax=ax), "loo").get_data()
    assert shares[25] == gpyx.metrics.coverage(model.loo(), frame[1], level=levels[25])
    with pytest.raises(TypeError, match="or a model alone"):
        plots.calibration(model, frame[1])


def test_streamed_rows_give_the_same_without_being_joined(frame, ax, tmp_path):
    x, y = (part.to_numpy(np.float32) for part in frame)
    np.save(tmp_path / "x.npy", x)
    for label, table in {"whole": x, "mapped": np.load(tmp_path / "x.npy", mmap_mode="r")}.items():
        model = gpyx.SSGP(table[:-5], y[:-5], num_frequencies=3, seed=0).condition_on(x[-5:], y[-5:])
        plots.calibration(model, label=label, ax=ax)
    assert_allclose(drawn(ax, "mapped").get_data(), drawn(ax, "whole").get_data())
    assert "_stored" not in vars(model._rows)


def test_small_counts_from_the_prediction_itself_are_calibrated(ax):
    prediction = gpyx.GP([0, 1, 2], [0, 1, 0], likelihood=PoissonLikelihood()).predict(np.linspace(0, 2, 1500))
    y = prediction.sample(seed=0)[0]
    levels, shares = drawn(plots.calibration(prediction, y, label="counts", ax=ax), "counts").get_data()
    assert_allclose(shares, levels, atol=0.03)
    assert gpyx.metrics.coverage(prediction, y, level=0.5) > 0.7  # which is why whole intervals would not do


def test_a_classifier_gets_a_reliability_diagram(ax):
    model = gpyx.GP([0, 1], ["dry", "wet"], likelihood=ProbitLikelihood())
    prediction, y = model.predict([0] * 10 + [1] * 10), ["wet"] * 3 + ["dry"] * 7 + ["wet"] * 10
    plots.calibration(prediction, y, num_bins=7, label="model", ax=ax)
    assert_allclose(drawn(ax, "model").get_data(), [prediction.mean[[0, -1]], [0.3, 1]])
    wilson = [binomtest(count, 10).proportion_ci(method="wilson") for count in (3, 10)]
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], wilson, atol=1e-4)
    assert ax.get_ylabel() == "observed share of wet"
