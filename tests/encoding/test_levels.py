import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import gpyx
from gpyx.encoding.effects import folds

from .tools import applied, encoded, names


def words(codes):
    return np.char.add("w", np.asarray(codes).astype(str))


def test_two_levels_are_one_feature_and_others_one_hot_with_a_level_for_gaps():
    x = {"flag": [True, False, None, True], "side": ["l", "r", "r", "r"], "fuel": ["oil", "gas", None, "wood"]}
    encoder, found = encoded(x)
    assert names(encoder) == [
        "flag=True",
        "flag missing",
        "side=r",
        "fuel=gas",
        "fuel=oil",
        "fuel=wood",
        "fuel missing",
    ]
    assert [feature.group for feature in encoder.features] == [0, 1, 2, 3, 3, 3, 3]
    np.testing.assert_array_equal(found.iloc[:, 3:], np.eye(4)[[1, 0, 3, 2]])
    new = applied(encoder, {"flag": ["false"], "side": ["up"], "fuel": ["coal"]})
    np.testing.assert_array_equal(new, [[0, 0, 0.75, 0, 0, 0, 0]])


def test_ordered_levels_are_their_rank_in_training():
    order, values = ["low", "middle", "high", "top"], ["high", "low", "top"]
    for column in (pd.Categorical(values, order, ordered=True), pl.Series(values, dtype=pl.Enum(order))):
        encoder, found = encoded({"size": column})
        assert found["size"].tolist() == [2, 0, 3]
        assert applied(encoder, {"size": pd.Categorical(order, order[::-1])})["size"].tolist() == [0, 1, 2, 3]


def test_codes_are_levels_on_request_and_are_known_in_any_type():
    for key in ("code", 0):
        encoder, found = encoded({"code": [7, 30, 12]}, categorical=[key])
        for new in ([7.0, 30.0, 12.0], ["7", "30", "12"], pd.Categorical([7, 30, 12])):
            pd.testing.assert_frame_equal(applied(encoder, {"code": new}), found)
    encoder, found = encoded({"zip": ["02134", "10001", "00501"]})
    assert found.shape == (3, 3)
    pd.testing.assert_frame_equal(applied(encoder, {"zip": [2134, 10001, 501]}), found)
    assert encoded({"a": [2**60 + 1, 2**60 + 2, 2**60 + 3]}, categorical=["a"])[1].shape == (3, 3)
    assert encoded({"a": pd.Categorical(["1", "2", "3"])})[1].shape == (3, 3)


def test_effects_are_those_of_a_model_of_random_effects_and_leave_out_a_rows_fold():
    random = np.random.default_rng(0)
    codes = np.repeat(np.arange(40), 6)
    y = random.normal(size=40)[codes] + random.normal(size=240)
    encoder, found = encoded({"a": words(codes)}, y, max_levels=0)
    z = pd.Series((y - y.mean()) / y.std())
    within, between = z.groupby(codes).var().mean(), 6 * z.groupby(codes).mean().var()
    prior_rows = within / ((between - within) / 6)
    expected = z.groupby(codes).transform("sum") / (6 + prior_rows)
    np.testing.assert_allclose(applied(encoder, {"a": words(codes)})["a effect"], expected)
    for row in (0, 101):
        others = folds(240) != folds(240)[row]
        own = z[others & (codes == codes[row])] - z[others].mean()
        assert found["a effect"][row] == pytest.approx(own.sum() / (len(own) + prior_rows))
    assert applied(encoder, {"a": ["new"]})["a effect"].item() == 0


def test_labels_give_an_effect_for_each_class_as_their_indicators_do():
    codes = np.arange(300) % 20
    classes = (codes + (np.arange(300) % 7 == 0)) % 3
    encoder, found = encoded({"a": words(codes)}, words(classes), max_levels=0)
    assert names(encoder) == ["a effect w0", "a effect w1", "a effect w2"]
    np.testing.assert_allclose(encoded({"a": words(codes)}, np.eye(3)[classes], max_levels=0)[1], found)
    assert names(encoded({"a": words(codes)}, classes == 1, max_levels=0)[0]) == ["a effect"]


@pytest.mark.parametrize("significance", [0.05, 2.0], ids=["tested", "kept in any case"])
def test_thousands_of_levels_stay_small_and_leak_nothing(significance, monkeypatch):
    monkeypatch.setattr("gpyx.encoding.effects._SIGNIFICANCE", significance)
    random = np.random.default_rng(0)
    x = {name: words(random.integers(3000, size=6000)) for name in "abcd"} | {"id": words(np.arange(6000))}
    y = random.normal(size=6000)
    encoder, found = encoded(x, y)
    assert found.shape[1] <= 4 * 32
    assert "id" not in {feature.column for feature in encoder.features} and "identifier" in repr(encoder)
    assert found.loc[:, found.std() > 0].corrwith(pd.Series(y)).abs().max() < 4.5 / 6000**0.5
    if significance > 1:  # the same effects without cross-fitting would give the target away
        assert (
            np.nanmax([np.cov(values, y)[0, 1] / (values.std() or 1) for values in encoder.transform(x).numpy().T])
            > 0.5
        )


def test_a_new_level_is_as_rare_as_one_that_training_had_once():
    encoder, found = encoded({"a": words([0] * 20 + [1] * 6 + [2, 2, 3, 3, 4])}, max_levels=2)
    assert names(encoder) == ["a=w0", "a=w1", "a frequency"]
    assert found.iloc[-1].tolist() == applied(encoder, {"a": ["new"]}).iloc[0].tolist()


def test_fitting_is_repeatable_and_leaves_the_global_generators_alone():
    x, y = {"a": words(np.arange(90) % 15)}, np.arange(90) % 15 + np.sin(np.arange(90))
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    assert torch.equal(gpyx.Encoder().fit_transform(x, y), gpyx.Encoder().fit_transform(x, y))
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
