"""What ``gpyx.fit`` chooses for each kind of data, and that the result is a whole model."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
import torch

import gpyx
from gpyx.auto import contest, given, regression
from gpyx.likelihoods import HeteroskedasticLikelihood, OverdispersedPoissonLikelihood

from ..io.tools import reloaded
from ..suite.models import same
from ..suite.tools import close


def houses(n, seed=0):
    """A raw frame, and a log-normal price."""
    random = np.random.default_rng(seed)
    area, heating = random.uniform(20, 120, n), random.choice(["gas", "oil"], n)
    price = np.exp(area / 50 + 0.5 * (heating == "gas") + 0.3 * random.normal(size=n))
    frame = pd.DataFrame({"area": area, "heating": heating, "id": [f"house {seed}-{row}" for row in range(n)]})
    return frame, pd.Series(price, name="price")


def curve(n, noise, seed=0):
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, n)
    return x, np.sin(2 * x) + noise(x, random.normal(size=n))


@functools.cache
def _on_houses(n):
    return gpyx.fit(*houses(n), seed=0)


def on_houses(n):
    return copy.deepcopy(_on_houses(n))


@pytest.fixture
def few_rows_are_many(monkeypatch):
    monkeypatch.setattr(regression, "_FEW_ROWS", 20)


@pytest.mark.parametrize(("rows", "kind"), [(60, gpyx.BTG), (301, gpyx.VecchiaGP)])
class TestARawFrame:
    def test_a_skewed_target_gets_a_transform_and_true_intervals(self, rows, kind):
        model, (new, truth) = on_houses(rows), houses(400, seed=1)
        prediction = model.predict(new[["id", "heating", "area"]])
        assert type(model) is kind
        assert type(model.transform) is gpyx.transforms.SinhArcSinh
        assert 0.9 < gpyx.metrics.coverage(prediction, truth) < 0.99
        exact = np.exp(new["area"] / 50 + 0.5 * (new["heating"] == "gas") + 0.3**2 / 2).to_numpy()
        assert np.abs(prediction.mean.numpy() / exact - 1).mean() < 0.12
        assert prediction.variance.isfinite().all()

    def test_the_reasons_and_the_predictions_are_stored(self, rows, kind, tmp_path):
        model, (new, truth) = on_houses(rows), houses(3, seed=1)
        loaded = reloaded(model, tmp_path)
        assert str(loaded) == str(model)
        assert all(words in str(model) for words in ("why this model", "kept SinhArcSinh: +0."))
        same(loaded.predict(new), model.predict(new))
        longer = loaded.condition_on(new, truth)
        assert (longer.predict(new).log_prob(truth) > model.predict(new).log_prob(truth)).all()

    def test_moments_exist_far_from_the_data(self, rows, kind):
        prediction = on_houses(rows).predict({"area": [-1e6, 1e6, None], "heating": ["solar", "gas", None]})
        assert torch.stack([prediction.mean, prediction.variance]).isfinite().all()

    def test_it_can_be_drawn(self, rows, kind):
        from matplotlib.figure import Figure

        from gpyx import plots

        axes = Figure().subplots()
        plots.fit(on_houses(rows), column="area", ax=axes)
        assert axes.get_xlabel().startswith("area")
        assert axes.lines[0].get_ydata()[-1] > 3 * axes.lines[0].get_ydata()[0]


@pytest.mark.usefixtures("short_starts")
def test_the_seed_decides_and_nothing_else_is_touched():
    frame, price = houses(12)
    before, state = frame.copy(), torch.get_rng_state()
    first, second = (gpyx.fit(frame, price, seed=1).predict(frame) for _ in range(2))
    assert torch.equal(first.sample(2), second.sample(2))
    assert torch.equal(torch.get_rng_state(), state)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.usefixtures("few_rows_are_many")
class TestTheContest:
    def test_plain_noise_gets_no_further_part(self):
        model = gpyx.fit(*curve(250, lambda x, normal: 0.2 * normal), seed=0)
        assert model.transform is None
        assert not isinstance(model.likelihood, HeteroskedasticLikelihood)
        assert str(model).count("left out") == 2

    def test_stand_ins_on_some_rows_give_a_whole_model_with_varying_noise(self, monkeypatch):
        monkeypatch.setattr(regression, "_CONTEST_ROWS", 400)
        model = gpyx.fit(*curve(1100, lambda x, normal: 0.1 * np.exp(x / 2) * normal), seed=0)
        close(model.predict([-1.5, 1.5]).stddev / (0.1 * torch.tensor([-0.75, 0.75]).exp()), [1.0, 1.0], 0.1)
        plain = gpyx.VecchiaGP([0.0, 1.0], [0.0, 1.0]).kernel
        assert (len(model._rows), model.kernel.num_neighbors) == (1100, plain.num_neighbors)
        assert all(parameter.requires_grad for parameter in model.parameters())

    def test_a_target_of_two_values_is_not_given_a_noise_of_zero(self):
        (x, y), (new, truth) = (curve(200, lambda x, normal: 0.4 * normal, seed) for seed in (0, 1))
        prediction = gpyx.fit(x, 1.0 * (y > 0), seed=0).predict(new)
        assert gpyx.metrics.mnlp(prediction, 1.0 * (truth > 0)) < 0.5

    @pytest.mark.parametrize(("follows", "tails"), [(np.log, "normal"), (np.asarray, "gentle")])
    @pytest.mark.parametrize("rows", [20, 150])
    def test_a_skewed_input_is_mapped_as_suits_the_target(self, follows, tails, rows):
        random = np.random.default_rng(0)
        x = random.lognormal(0, 1.2, rows)
        y = np.sin(2.5 * follows(x) / follows(x).std()) + 0.03 * random.normal(size=rows)
        assert repr(gpyx.fit(x, y, seed=0).encoder) == repr(gpyx.Encoder(tails=tails).fit(x))

    def test_a_given_encoder_is_the_only_one(self):
        x, encoder = np.random.default_rng(0).lognormal(0, 1.2, 60), gpyx.Encoder()
        assert gpyx.fit(x, np.sin(x), encoder=encoder, seed=0).encoder is encoder

    def test_exact_targets_on_a_grid_are_not_taken_for_rounded_ones(self):
        random = np.random.default_rng(0)
        y = np.arange(200.0) % 40
        x = y + 0.002 * (1 + y) * random.normal(size=200)
        assert gpyx.fit(x, y, seed=0).predict([3.0]).stddev < 0.1  # rounding would give 0.29

    def test_columns_of_y_in_float32(self):
        x, y = curve(60, lambda x, normal: 0.1 * normal)
        prediction = gpyx.fit(x, np.stack([y, 100 - 10 * y], -1), dtype=torch.float32, seed=0).predict([0.8])
        assert prediction.mean.dtype == torch.float32
        close(prediction.mean, [[1.0, 90.0]], 0.06)


@pytest.mark.parametrize(
    ("scores", "is_kept"),
    [
        ((0.5, 0.5, 1.0), True),
        ((0.005, 0.005, 0.9), False),
        ((3, 3, 1.5), False),
        ((3, 0, 1), False),
        ((np.nan, 1, 1), False),
    ],
)
def test_a_rival_must_gain_density_and_keep_the_mean(scores, is_kept, monkeypatch):
    class Stub:
        def __init__(self, *scores):
            self.model, self._rows, self.scores, self.choices = self, range(100), contest.Scores(*scores), {}

    monkeypatch.setattr(contest.Candidate, "fitted", lambda task, model: model)
    plain, rival = Stub(0.0, 0.0, 1.0), Stub(*scores)
    judge = contest.Contest(plain, plain)
    assert judge.challenge("label", "part", lambda best: rival) == is_kept
    assert judge.best is (rival if is_kept else plain)
    assert plain.choices["label"].startswith("kept part" if is_kept else "left out part")


@pytest.mark.parametrize(
    ("labels", "options", "classes"),
    [
        (lambda code: np.array(["b", "a", "c"])[code], {}, ["a", "b", "c"]),
        (lambda code: code == 1, {}, [False, True]),
        (lambda code: pd.Categorical(10 * code), {}, [0, 10, 20]),
        (lambda code: 10 * code, {"likelihood": "classes"}, [0, 10, 20]),
    ],
    ids=["text", "booleans", "categories", "integers"],
)
@pytest.mark.usefixtures("short_starts")
def test_labels_mean_classes(labels, options, classes):
    x = np.linspace(0, 2.99, 30)
    prediction = gpyx.fit(x, labels(x.astype(int)), seed=0, **options).predict([0.5, 1.5, 2.5])
    assert list(prediction.classes) == classes
    assert list(prediction.labels) == list(labels(np.arange(3)))


def test_whole_numbers_mean_regression():
    assert type(gpyx.fit(np.arange(10.0), np.arange(10) // 4, seed=0)) is gpyx.BTG


@pytest.mark.parametrize(("most", "kind"), [(80, gpyx.GP), (79, gpyx.InducingGP)])
def test_counts_under_a_given_likelihood(most, kind, monkeypatch):
    monkeypatch.setattr(given, "_MOST_DENSE_ROWS", most)
    monkeypatch.setattr(given, "_INDUCING_POINTS", 8)
    random, likelihood = np.random.default_rng(0), OverdispersedPoissonLikelihood()
    shop, hours = random.choice(["north", "south"], 80), random.uniform(1, 10, 80)
    counts = random.poisson(hours * np.where(shop == "north", 2.0, 8.0) * random.gamma(10, 0.1, 80))
    x = {"shop": shop, "rain": random.normal(size=80)}
    model = gpyx.fit(x, counts, likelihood=likelihood, exposure=hours, seed=0)
    assert (type(model), model.likelihood) == (kind, likelihood)
    close(model.predict({"shop": ["north", "south"], "rain": [0.0, 0.0]}, exposure=10.0).mean, [20.0, 80.0], 0.15)


def test_data_that_allows_no_choice():
    with pytest.warns(gpyx.GpyxWarning, match="Fewer than 4 rows"):
        short = gpyx.fit([0.0, 1.0, 2.0], [1.0, 3.0, 2.0], seed=0)
    assert short.predict([0.5]).variance.isfinite().all()
    close(gpyx.fit(np.arange(20.0), [7.0] * 20, seed=0).predict([3.5]).mean, [7.0], 1e-6)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1.0, None, 2.0, 3.0, 4.0], {}, "row 1"),
        ([1.0, 2.0], {}, "one row for each of the 5"),
        ([1.0] * 5, {"likelihood": "class"}, "classes"),
        ([1] * 5, {"exposure": 2.0}, "OverdispersedPoissonLikelihood"),
    ],
)
def test_mistakes_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        gpyx.fit(np.arange(5.0), y, **options)
