import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.special import softmax
from scipy.stats import entropy

import gpyx
from gpyx import LeastSquaresClassifier
from gpyx.data.rows import choose_rows

from ...suite.models import ModelContract, Variant
from ...suite.tools import close, perturb, regression


class TestExact(ModelContract):
    def make(self, x, y, **options):
        return LeastSquaresClassifier(x, y, **options)

    def targets(self, values):
        return (values > values.median()).double()


SMALL = {"max_exact_rows": 10, "num_inducing": 6, "num_neighbors": 5}


def three_classes(n=30, names=("ash", "elm", "oak"), seed=0):
    x, values = regression(n, seed=seed)
    return x, np.asarray(names)[values.argsort().argsort() * len(names) // n]


def test_is_the_regression_of_the_indicators():
    x, y = three_classes()
    model = perturb(LeastSquaresClassifier(x, y))
    one_hot = torch.tensor(y[:, None] == np.array(model.classes)).double()
    shares, z = one_hot.mean(0), (x - x.mean(0)) / x.std(0, correction=0)
    prior = model.kernel(z).to_dense().detach()
    noisy = prior + model.likelihood.noise.detach() * torch.eye(30, dtype=torch.float64)
    close(model.predict(x, latent=True).mean, shares + prior @ torch.linalg.solve(noisy, one_hot - shares))
    normal = torch.distributions.MultivariateNormal(
        shares[:, None].expand(3, 30), (shares * (1 - shares)).mean() * noisy
    )
    close(model.log_evidence(), normal.log_prob(one_hot.mT).sum())
    assert model(x[:4]).mean.shape == model.prior(x[:4]).mean.shape == (4, 3)


def test_the_loss_of_one_block_is_that_of_loo_and_the_evidence():
    x, y = three_classes()
    model = perturb(LeastSquaresClassifier(x, y))
    left_out = model.loo()
    smoothed = 0.9 * left_out.log_prob(y).sum() + 0.1 * left_out.probabilities.log().mean(-1).sum()
    evidence = model.log_evidence() / 3 + 30 * np.log(2 / 9) / 2  # of one standardised column
    priors = sum(prior.log_prob(read(part)).sum() for _, part, prior, read, _ in model.named_priors())
    close(model.loss(), -smoothed - evidence / 2 - priors)


def test_the_approximation_is_exact_with_all_rows_as_points():
    x, y = three_classes()
    exact, approximate = (perturb(LeastSquaresClassifier(x, y, max_exact_rows=rows)) for rows in (30, 29))
    assert "inducing points" in repr(approximate) and "inducing points" not in repr(exact)
    close(approximate.loo().probabilities, exact.loo().probabilities, 2e-3)
    close(approximate.predict(x + 0.01, latent=True).mean, exact.predict(x + 0.01, latent=True).mean, 1e-3)


def test_the_approximation_equals_dense_algebra(small_chunks):
    x, y = three_classes(names=("no", "yes"))
    model = perturb(LeastSquaresClassifier(x, y, **{**SMALL, "num_neighbors": 30}))
    z, target = (x - x.mean(0)) / x.std(0, correction=0), torch.tensor(y == "yes").double() - 0.5
    with torch.no_grad():
        full, noise, points = model.kernel(z).to_dense(), model.likelihood.noise, choose_rows(30, 6, 0)
        of_points = full[points][:, points] * (1 + 1e-6 * torch.eye(6, dtype=torch.float64))
        low = full[:, points] @ torch.linalg.solve(of_points, full[points])
    local, expected = (1 - low.trace() / full.trace()) * full, []
    for row in range(30):
        rest, eye = torch.arange(30) != row, torch.eye(29, dtype=torch.float64)
        smooth = low[:, rest] @ torch.linalg.solve(low[rest][:, rest] + (local[0, 0] + noise) * eye, target[rest])
        kriged = local[row, rest] @ torch.linalg.solve(local[rest][:, rest] + noise * eye, (target - smooth)[rest])
        expected.append(0.5 + smooth[row] + kriged)
    close(model.loo(latent=True).mean, torch.stack(expected), 1e-7)


def test_added_rows_can_take_a_model_beyond_its_exact_size(accelerator):
    x, y = three_classes()
    x = x.to(accelerator)
    first = perturb(LeastSquaresClassifier(x[:10], y[:10], **SMALL))
    whole = LeastSquaresClassifier(x, y, **SMALL)
    whole.load_state_dict(first.state_dict())
    actual = first.condition_on(x[10:], y[10:]).predict(x).probabilities
    close(actual, whole.predict(x).probabilities)
    with pytest.raises(ValueError, match=r"'ash', 'elm', 'oak', but is 'yew' at row 1. For a new class"):
        first.condition_on(x[:2], ["ash", "yew"])


@pytest.mark.parametrize("options", [{}, {"max_exact_rows": 50, "num_inducing": 20, "num_neighbors": 8}])
def test_a_fit_to_blocks_finds_the_relevant_input_and_the_true_probabilities(options, monkeypatch):
    monkeypatch.setattr("gpyx.models.classes.objectives._BLOCK_ROWS", 80)
    monkeypatch.setattr("gpyx.models.classes.objectives._NUM_BLOCKS", 3)
    monkeypatch.setattr("gpyx.models.classes.model._CALIBRATION_ROWS", 300)
    random = np.random.default_rng(0)
    x = random.normal(size=(600, 3))
    true = softmax(np.stack([2.5 * x[:, 0], -2.5 * x[:, 0], 0 * x[:, 0] - 1], -1), -1)
    y = (true.cumsum(-1) < random.random((600, 1))).sum(-1)
    model = LeastSquaresClassifier(x[:400], y[:400], **options).fit()
    found = model.predict(x[400:]).probabilities
    assert entropy(true[400:], found, axis=-1).mean() < 0.05
    assert model.kernel.base_kernel.relevance.argmax() == 0
    close(copy.deepcopy(model).predict(x[400:]).probabilities, found)  # which has no cached posterior
    assert model.history.losses[-1] == model.loss().item()


def test_a_checkpoint_replays_a_fit(tmp_path):
    x, y = three_classes()
    first, second = (LeastSquaresClassifier(x, y, **SMALL).fit(max_iter=2, checkpoint=tmp_path / "fit") for _ in "12")
    close(first.predict(x).probabilities, second.predict(x).probabilities)
    assert first.history.losses == second.history.losses


def test_separable_classes_and_a_single_row_stay_short_of_certainty():
    x, y = np.arange(12.0), ["low"] * 6 + ["high"] * 5 + ["odd"]
    prediction = LeastSquaresClassifier(x, y).fit().predict([1.0, 8.0, 500.0])
    assert prediction.labels[:2].tolist() == ["low", "high"]
    assert prediction.probabilities.min() > 1e-3


def test_levels_share_a_relevance_and_integer_classes_are_labels_to_the_encoder():
    x, y = three_classes(60, (1, 2, 3))
    table = pd.DataFrame({"size": x[:, 0], "town": [f"town {row % 10}" for row in range(60)]})
    numbers, text = (LeastSquaresClassifier(table, each, encoder=gpyx.Encoder()) for each in (y, y.astype(str)))
    close(numbers.predict(table).probabilities, text.predict(table).probabilities)
    groups = [feature.group for feature in numbers.encoder.features]
    assert numbers.kernel.base_kernel.groups.tolist() == groups and len(set(groups)) < len(groups)


@pytest.mark.parametrize("kernel", [MaternKernel, lambda: gpyx.kernels.SparseSpectrumKernel(4, 2, seed=0)])
def test_takes_other_kernels(kernel):
    x, y = three_classes()
    model = LeastSquaresClassifier(x, y, ScaleKernel(kernel()), **SMALL)
    before = model.loss()
    assert model.fit(max_iter=3).loss() < before
    assert gpyx.metrics.error_rate(model.predict(x), y) < 0.5


def test_a_feature_kernel_can_be_saved_without_its_rows(tmp_path):
    x, y = three_classes()
    model = perturb(LeastSquaresClassifier(x, y, gpyx.kernels.SparseSpectrumKernel(4, 2, seed=0)))
    model.save(tmp_path / "model", prediction_only=True)
    close(gpyx.load(tmp_path / "model").predict(x).probabilities, model.predict(x).probabilities)


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (pd.Series(pd.Categorical(list("bab"), categories=list("cba"))), ("a", "b")),
        (pl.Series(list("bac"), dtype=pl.Categorical), ("a", "b", "c")),
        (pd.Series([7, 3, 7], dtype="category"), (3, 7)),
        (pd.Series([2, 1, 3], dtype="Int64"), (1, 2, 3)),
        (pd.DataFrame({"y": ["9", "10", "9"]}), ("10", "9")),
        (torch.tensor([True, False, True]), (False, True)),
        (np.array([b"b", b"a", b"b"]), ("a", "b")),
        (pd.cut(pd.Series([3, 1, 3]), [0, 2, 4]), ("(0, 2]", "(2, 4]")),
        (["a", 1, "a"], ("1", "a")),
        ([0.5, 0.25, 2.0], (0.25, 0.5, 2.0)),
        (["2020-02-01", "2020-01-01", "2020-02-01"], ("2020-01-01", "2020-02-01")),
    ],
)
def test_reads_labels_of_any_kind(y, classes):
    prediction = LeastSquaresClassifier([0.0, 1.0, 2.0], y).predict([0.0, 1.0, 2.0])
    assert repr(prediction.classes) == repr(classes)
    close(prediction.log_prob(y)[:2].exp(), prediction.probabilities[[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a"] * 30, "only the class 'a'"),
        (["a", None, "b"] * 10, "missing at row 1"),
        (np.linspace(0, 1, 30), "30 different values in 30 rows"),
        (np.eye(3)[[0, 1, 2] * 10], "one column of labels"),
        ([2**60, 2**60 + 1] * 15, "too large"),
    ],
)
def test_refuses_what_are_no_classes(y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LeastSquaresClassifier(np.arange(30), y)


class TestApproximated(Variant, TestExact):
    has_whole_searches = True

    def make(self, x, y, **options):
        return LeastSquaresClassifier(x, y, **SMALL, **options)
