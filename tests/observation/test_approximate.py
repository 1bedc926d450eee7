"""Labels, counts and outliers, as a model's user meets them."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import gpyx
from gpyx import metrics
from gpyx.likelihoods import GammaLikelihood, LaplaceNoiseLikelihood, PoissonLikelihood, ProbitLikelihood

from ..suite.tools import close, gradcheck_parameters, regression

X, F = regression(40)
POSITIVE = (F > 0).numpy()
WORDS = np.where(POSITIVE, "spam", "ham")


def classifier(y, x=X):
    return gpyx.GP(x, y, likelihood=ProbitLikelihood())


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (POSITIVE, (False, True)),
        (pd.Series(POSITIVE, dtype="boolean"), (False, True)),
        (1.0 * POSITIVE, (0, 1)),
        (torch.tensor(2 * POSITIVE - 1), (-1, 1)),
        (WORDS, ("ham", "spam")),
        (WORDS.tolist(), ("ham", "spam")),
        (pd.Series(WORDS, dtype="category"), ("ham", "spam")),
        (pd.DataFrame({"kind": WORDS}), ("ham", "spam")),
    ],
)
def test_every_coding_of_labels_gives_the_same_classifier(y, classes):
    model, plain = classifier(y), classifier(1 * POSITIVE)
    prediction, expected = model.predict(X), plain.predict(X)
    close(prediction.mean, expected.mean)
    close(prediction.log_prob(y), expected.mean.where(F > 0, 1 - expected.mean).log())
    assert prediction.classes == classes
    assert prediction.labels.tolist() == [classes[int(p > 0.5)] for p in expected.mean]
    assert metrics.error_rate(prediction, y) == ((expected.mean > 0.5) != (F > 0)).double().mean()
    assert metrics.brier_score(prediction, y) == pytest.approx(((expected.mean.numpy() - POSITIVE) ** 2).mean())
    assert metrics.mnlp(prediction, y) == pytest.approx(metrics.mnlp(expected, POSITIVE))
    close(model.condition_on(X[:1], y[:1]).log_evidence(), plain.condition_on(X[:1], POSITIVE[:1]).log_evidence())


def test_class_probabilities_quantiles_and_samples_agree():
    model = classifier(WORDS)
    prediction, latent = model.predict(X[:4]), model.predict(X[:4], latent=True)
    p = torch.special.ndtr(latent.mean / (1 + latent.variance).sqrt())
    close(prediction.mean, p)
    close(prediction.variance, p * (1 - p))
    close(prediction.cdf("ham"), 1 - p)
    close(prediction.sample(5000, seed=0).mean(0), p, 0.02)
    assert prediction.quantile(torch.stack([0.999 - p, 1.001 - p])).tolist() == [[0] * 4, [1] * 4]
    with pytest.raises(TypeError, match="without latent=True"):
        metrics.error_rate(latent, WORDS[:4])


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (ProbitLikelihood, [0, 1, 1, 2, 2], "two classes.* 2 at row 3"),
        (ProbitLikelihood, [1, -1, 0, 1, 0], "two classes.* 0 at row 2"),
        (ProbitLikelihood, [[1], [0], [0], [0.5], [1]], r"two classes.* 0.5 at row 3\."),
        (ProbitLikelihood, ["b", "c", "b", "a", "c"], "'b' or 'c', but is 'a' at row 3"),
        (ProbitLikelihood, ["b", "c", None, "b", "c"], "None at row 2"),
        (ProbitLikelihood, pd.Series(["b", "c", pd.NA, "b", "c"], dtype="string"), "at row 2"),
        (ProbitLikelihood, ["b"] * 5, "only the class 'b'"),
        (ProbitLikelihood, [[0, 1]] * 5, "one column"),
        (gpytorch.likelihoods.BernoulliLikelihood, [0, 1, 3, 1, 0], "two classes.* 3 at row 2"),
        (PoissonLikelihood, [0, 4, -1, 2, -3], "count.* -1 at row 2"),
        (PoissonLikelihood, [0, 4.5, 1, 2, 3], "count.* 4.5 at row 1"),
        (GammaLikelihood, [1, 2, 3, 0, 1], "above 0.* row 3"),
        (gpytorch.likelihoods.BetaLikelihood, [0.1, 0.2, 1.5, 0.3, 0.4], "support.* row 2"),
    ],
)
def test_a_bad_target_is_named(likelihood, y, message):
    with pytest.raises(ValueError, match=message):
        gpyx.GP(X[:5], y, likelihood=likelihood())


def test_new_rows_cannot_bring_a_third_class():
    for y, new in [(WORDS, ["ham", "eggs"]), (1 * POSITIVE, [1, -1]), (2 * POSITIVE - 1, [1, 0])]:
        with pytest.raises(ValueError, match="at row 1"):
            classifier(y).condition_on(X[:2], new)


def test_keywords_that_do_not_apply_are_refused():
    for options in ({"noise": 0.1}, {"min_noise": 0.1}, {"exposure": 2.0}, {"transform": gpyx.transforms.ArcSinh()}):
        with pytest.raises(ValueError, match=next(iter(options))):
            gpyx.GP(X, POSITIVE, likelihood=ProbitLikelihood(), **options)


@pytest.mark.parametrize("level", [0, 30, 1e5])
def test_the_fit_finds_the_level_of_counts(level):
    counts = np.random.default_rng(0).poisson(level, 40)
    prediction = gpyx.GP(X, counts, likelihood=PoissonLikelihood()).fit().predict(X[:5])
    assert ((prediction.mean - level).abs() < 0.02 + level**0.5 / 2).all()


def test_exposure():
    random = np.random.default_rng(0)
    hours = random.uniform(1, 50, 40)
    counts = random.poisson(2 * hours)
    model = gpyx.GP(X, counts, likelihood=PoissonLikelihood(), exposure=hours).fit(max_iter=20)
    close(model.predict(X[:2], exposure=[1, 100]).mean, [2, 200], 0.1)
    close(model.predict(X[:2], latent=True).mean.exp(), [2, 2], 0.1)
    close(model.loo().mean, 2 * hours, 0.1)
    for without in (lambda: model.predict(X), lambda: model.condition_on(X, counts)):
        with pytest.raises(ValueError, match="exposure="):
            without()
    first = gpyx.GP(X[:30], counts[:30], likelihood=PoissonLikelihood())
    whole = gpyx.GP(X, counts, likelihood=PoissonLikelihood(), exposure=[1] * 30 + [*hours[30:]])
    whole.load_state_dict(first.state_dict())
    close(first.condition_on(X[30:], counts[30:], exposure=hours[30:]).log_evidence(), whole.log_evidence(), 1e-7)


def test_the_gamma_concentration_is_learned():
    x = np.linspace(0, 6, 400)
    y = np.random.default_rng(0).gamma(20, 1000 * np.exp(np.sin(x)) / 20)
    model = gpyx.InducingGP(x, y, num_inducing=10, likelihood=GammaLikelihood()).fit(max_iter=25)
    assert 16 < model.likelihood.concentration < 25
    close(model.predict([1.5]).mean, [1000 * np.exp(np.sin(1.5))], 0.1)


@pytest.mark.parametrize("kind", [LaplaceNoiseLikelihood, gpytorch.likelihoods.StudentTLikelihood])
def test_heavy_tails_resist_outliers(kind):
    random = np.random.default_rng(0)
    x = np.linspace(0, 6, 80)
    y = np.sin(x) + 0.05 * random.standard_normal(80) + 3 * (np.arange(80) % 10 == 4)
    robust, plain = (gpyx.GP(x, y, likelihood=part).fit(max_iter=12).predict(x) for part in (kind(), None))
    assert metrics.rmse(robust, np.sin(x)) < metrics.rmse(plain, np.sin(x)) / 4


def test_additive_noise_is_in_the_units_of_y():
    plain, moved = (gpyx.GP(X, y, likelihood=LaplaceNoiseLikelihood()) for y in (F, 1e4 * F + 1e6))
    close(moved.log_evidence(), plain.log_evidence() - 40 * np.log(1e4), 1e-8)
    for latent in (False, True):
        close(moved.predict(X, latent).quantile(0.9), 1e4 * plain.predict(X, latent).quantile(0.9) + 1e6, 1e-9)
    model = gpyx.GP(X, 10 * F, likelihood=LaplaceNoiseLikelihood(), min_noise=30.0).fit(max_iter=10)
    assert (model.predict(X).variance - model.predict(X, latent=True).variance >= 30 - 1e-9).all()


@pytest.mark.parametrize("kind", [LaplaceNoiseLikelihood, gpytorch.likelihoods.StudentTLikelihood])
def test_a_transform_is_learned_through_the_approximation(kind):
    model = gpyx.GP(X[:15], F[:15].exp(), likelihood=kind(), transform=gpyx.transforms.BoxCox())
    gradcheck_parameters(model, model.loss, eps=1e-4, atol=1e-6)
    prediction = model.predict(X[:3])
    close(prediction.cdf(prediction.quantile(0.7)), [0.7] * 3, 1e-6)


@pytest.mark.parametrize("name", ["MarginalizedNetwork", "NetworkMixture"])
def test_networks_classify_and_count(name):
    build = getattr(gpyx, name)
    assert (
        metrics.error_rate(build(X, WORDS, num_units=8, likelihood=ProbitLikelihood(), seed=0).predict(X), WORDS) < 0.3
    )
    prediction = build(X, (5 * F.exp()).long(), num_units=8, likelihood=PoissonLikelihood(), seed=0).predict(X[:3])
    median = prediction.median
    assert ((median == median.round()) & (prediction.cdf(median - 1) < 0.5) & (prediction.cdf(median) >= 0.5)).all()
