"""The estimators with ``model="auto"``, and with raw tables."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import gpyx
from gpyx.sklearn import GPClassifier, GPRegressor

from ..auto.test_fit import houses

FRAME, PRICE = houses(40)
FRAME.loc[::9, "area"] = np.nan
BANDS = 10 * np.digitize(PRICE, [4, 8])


def test_the_regressor_predicts_the_mean_of_what_fit_returns():
    regressor = pickle.loads(pickle.dumps(clone(GPRegressor("auto", random_state=0)).fit(FRAME, PRICE)))
    expected = gpyx.fit(FRAME, PRICE, seed=0).predict(FRAME)
    assert regressor.model_.transform is not None
    mean, std = regressor.predict(FRAME[["id", "area", "heating"]], return_std=True)
    np.testing.assert_allclose([mean, std], [expected.mean, expected.stddev], rtol=1e-6)
    assert list(regressor.feature_names_in_) == list(FRAME)


def test_the_regressor_takes_booleans_as_numbers_and_refuses_text():
    assert type(GPRegressor("auto").fit(FRAME[:10], PRICE[:10] > 5).model_) is gpyx.BTG
    with pytest.raises(ValueError, match="GPClassifier"):
        GPRegressor("auto").fit(FRAME, FRAME["heating"])
    with pytest.raises(ValueError, match="Leave out max_iter"):
        GPRegressor("auto", max_iter=3).fit(FRAME, PRICE)


@pytest.mark.parametrize("y", [BANDS, BANDS.astype(str), np.where(BANDS > 0, 1, -1)], ids=["integers", "text", "signs"])
def test_the_classifier_has_one_model_for_all_classes(y):
    classifier = GPClassifier("auto", random_state=0).fit(FRAME, y)
    (model,) = classifier.models_
    assert list(classifier.classes_) == list(np.unique(y))
    np.testing.assert_allclose(classifier.predict_proba(FRAME), model.predict(FRAME).probabilities, atol=1e-9)
    assert list(classifier.predict(FRAME)) == list(model.predict(FRAME).labels)


def test_the_least_squares_classifier_by_name():
    classifier = GPClassifier("LeastSquaresClassifier", encoder=gpyx.Encoder(), max_iter=5).fit(FRAME, BANDS)
    np.testing.assert_allclose(classifier.predict_proba(FRAME), classifier.models_[0].predict(FRAME).probabilities)


def test_arrays_with_gaps_and_named_models_with_an_encoder():
    assert cross_val_score(GPClassifier("auto"), FRAME[["area"]].to_numpy(), BANDS > 0, cv=2).mean() > 0.6
    regressor = GPRegressor(encoder=gpyx.Encoder(), max_iter=5, random_state=0).fit(FRAME, PRICE)
    expected = gpyx.GP(FRAME, PRICE, encoder=gpyx.Encoder(), seed=0).fit(max_iter=5)
    np.testing.assert_allclose(regressor.predict(FRAME), expected.predict(FRAME).mean)
