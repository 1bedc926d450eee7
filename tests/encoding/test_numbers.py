import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import gpyx

from .tools import applied, encoded, names

PLAIN = {
    "uniform": lambda random, n: random.uniform(5, 9, n),
    "normal": lambda random, n: random.normal(1e6, 3, n),
    "bimodal": lambda random, n: random.normal(size=n) + 8 * (np.arange(n) % 2),
    "unequal clusters": lambda random, n: random.normal(size=n) + 12 * (np.arange(n) % 8 == 0),
    "few values": lambda random, n: random.choice([0, 1, 2, 5], n, p=[0.8, 0.1, 0.05, 0.05]),
    "rare indicator": lambda random, n: 1.0 * (np.arange(n) == 3),
}


@pytest.mark.parametrize("n", [30, 300, 30_000])
@pytest.mark.parametrize("name", PLAIN)
def test_numbers_without_long_tails_stay_as_they_are(name, n):
    x = PLAIN[name](np.random.default_rng(0), n)
    np.testing.assert_array_equal(gpyx.Encoder().fit_transform(x)[:, 0], x)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_log_normal_column_becomes_about_its_logarithm_in_any_units(sign):
    logs = 2 * np.random.default_rng(0).normal(size=2000)
    found = encoded({"a": sign * np.exp(logs), "b": 1e200 * (sign * np.exp(logs) + 7)})[1].to_numpy()
    assert sign * np.corrcoef(found[:, 0], logs)[0, 1] > 0.98
    np.testing.assert_allclose(found[:, 0], found[:, 1], atol=1e-8)


@pytest.mark.parametrize("n", [30, 1000, 200_000])
def test_a_wild_value_does_not_flatten_or_bend_the_rest(n):
    x = np.append(np.random.default_rng(0).uniform(size=n), 1e7)
    found = gpyx.Encoder().fit_transform(x)[:, 0].numpy()
    assert found[:-1].std() > 0.05 * found.std()
    assert np.corrcoef(found[:-1], x[:-1])[0, 1] > 0.98


@pytest.mark.parametrize("count", [1, 2, 6])
@pytest.mark.parametrize("code", [-999_999, 999_999])
def test_a_code_for_unknown_does_not_flatten_the_rest(code, count):
    found = gpyx.Encoder().fit_transform([*range(28), *[code] * count])[:, 0].numpy()
    assert found[:28].std() > 0.05 * found.std()


@pytest.mark.parametrize("share", [0.6, 0.97])
def test_a_column_that_is_mostly_zero_keeps_its_order_and_spreads_the_rest(share):
    random = np.random.default_rng(0)
    x = np.where(random.random(2000) < share, 0, random.lognormal(5, 2, 2000))
    found = gpyx.Encoder().fit_transform(x)[:, 0].numpy()
    np.testing.assert_array_equal(stats.rankdata(found), stats.rankdata(x))
    assert np.median(found[x > 0]) - found.min() > 0.1 * np.ptp(found)


def test_a_gap_is_the_median_and_an_indicator_that_equal_gaps_share():
    x = {"a": [1.0, None, 2.0, 6.0], "b": [4, np.nan, 5, 9], "c": [7.0, 7.0, None, 7.0], "d": [1, 2, 3, 4]}
    encoder, found = encoded(x)
    assert names(encoder) == ["a", "a missing", "b", "c missing", "d"]
    np.testing.assert_array_equal(found.iloc[1:3], [[2, 1, 5, 0, 2], [2, 0, 5, 1, 3]])
    assert applied(encoder, {"a": 1, "b": 4, "c": 7, "d": None})["d"].item() == 2.5


def test_constant_and_empty_columns_are_dropped_but_one_feature_is_left():
    encoder, found = encoded({"a": [0.1 + 0.2, 0.3], "b": [None, None], "c": ["u", "u"]})
    assert found.to_dict("list") == {"constant": [0, 0]}
    assert repr(encoder).count("dropped") == 3


def test_a_tensor_keeps_its_batch_its_device_and_its_gradient(device):
    encoder = gpyx.Encoder().fit(torch.randn(200, 2, dtype=torch.float64).mul(3).exp())
    assert names(encoder) == ["asinh(x[0])", "asinh(x[1])"]
    x = torch.rand(2, 3, 2, dtype=torch.float64, device=device, requires_grad=True)
    assert (encoder.transform(x).shape, encoder.transform(x).device.type) == ((2, 3, 2), device.type)
    assert torch.autograd.gradcheck(encoder.transform, x)


@pytest.mark.parametrize(
    "column",
    [
        pd.array([1, None, 4], dtype="Int64"),
        pd.array([1, None, 4], dtype="Float32"),
        np.ma.array([1, 99, 4], mask=[0, 1, 0]),
        [Decimal(1), pd.NA, Decimal(4)],
        np.array([1000, "NaT", 4000], dtype="m8[ms]"),
        pd.to_timedelta([1, None, 4], unit="s").as_unit("ns"),
        [datetime.timedelta(seconds=1), None, datetime.timedelta(seconds=4)],
        ["0 days 00:00:01", None, "0:00:04"],
    ],
)
def test_nullable_numbers_and_durations(column):
    np.testing.assert_array_equal(encoded({"a": column})[1], [[1, 0], [2.5, 1], [4, 0]])


def test_a_gentle_map_leaves_the_bulk_and_draws_in_a_wild_value():
    x = np.append(np.random.default_rng(0).exponential(size=400), 1e9)
    mapped = gpyx.Encoder(tails="gentle").fit_transform(x)[:, 0].numpy()
    assert np.corrcoef(x[:-1], mapped[:-1])[0, 1] > 0.99
    assert mapped[-1] < 30 * mapped[:-1].max()
    with pytest.raises(ValueError, match="tails"):
        gpyx.Encoder(tails="soft")
