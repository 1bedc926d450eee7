import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpyx

from .tools import applied, encoded, names

HOURS = pd.date_range("2019-11-03 05:30:07", periods=300, freq="67h")
DAYS = pd.date_range("2019-11-03", periods=300, freq="3D")


def same(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_features_follow_the_local_clock_of_the_training_zone():
    local = HOURS.tz_localize("UTC").tz_convert("America/New_York")
    encoder, found = encoded({"t": local})
    day = (local.hour + local.minute / 60 + local.second / 3600) / 24
    phases = {
        "daily": day,
        "weekly": (local.day_of_week + day) / 7,
        "yearly": (local.day_of_year - 1 + day) / (365 + local.is_leap_year),
    }
    for name, phase in phases.items():
        np.testing.assert_allclose(found[f"t {name} cos"] + 1j * found[f"t {name} sin"], np.exp(2j * np.pi * phase))
    np.testing.assert_array_equal(found["t=Sat"], local.day_of_week == 5)
    np.testing.assert_allclose(found["t trend"], (HOURS - pd.Timestamp(0)) / pd.Timedelta(days=1), rtol=1e-14)
    assert [feature.group for feature in encoder.features] == [0, 1, 1, 2, 2, 3, 3, *[4] * 7]
    for other in (local.tz_convert("Asia/Kolkata"), local.tz_convert("Asia/Kolkata").astype(str), list(local)):
        same(applied(encoder, {"t": other}), found)
    in_polars = pl.Series(HOURS.to_numpy()).dt.replace_time_zone("UTC").dt.convert_time_zone("America/New_York")
    for other in (in_polars, local.astype(str), local.to_pydatetime(), local.tz_convert("dateutil/America/New_York")):
        same(encoded({"t": other})[1], found)


def test_the_clock_jumps_at_the_minute_that_summer_time_begins():
    local = pd.date_range("2021-03-27", periods=400, freq="10min", tz="Europe/London")
    np.testing.assert_allclose(
        encoded({"t": local})[1]["t daily cos"], np.cos(2 * np.pi * (local.hour + local.minute / 60) / 24), atol=1e-9
    )


@pytest.mark.parametrize(
    ("step", "count", "cycles"),
    [
        ("min", 600, []),
        ("h", 100, ["daily"]),
        ("D", 60, ["weekly"]),
        ("B", 600, ["weekly", "yearly"]),
        ("W", 150, ["yearly"]),
        ("MS", 40, ["yearly"]),
        ("QE", 20, ["yearly"]),
        ("YS", 20, []),
    ],
)
def test_only_cycles_that_the_span_and_the_resolution_support(step, count, cycles):
    encoder = gpyx.Encoder().fit({"t": pd.date_range("2001-01-01", periods=count, freq=step)})
    assert [name.split()[1] for name in names(encoder) if name.endswith("sin")] == cycles


@pytest.mark.parametrize(
    ("dates", "spelling"),
    [
        *((HOURS, each) for each in ("%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.000000000", "%m/%d/%Y %I:%M:%S %p")),
        (HOURS + pd.Timedelta(milliseconds=250), "%Y%m%dT%H%M%S.%f"),
        *((DAYS, each) for each in ("%Y/%m/%d", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", " %a, %d %b %Y")),
        *((pd.date_range("2018-01-01", periods=30, freq="MS"), each) for each in ("%b-%Y", "%Y-%m", "%B %Y")),
    ],
)
def test_text_and_real_dates_agree_in_training_and_in_prediction(dates, spelling):
    text, real = {"t": [*dates.strftime(spelling), "n/a"]}, {"t": dates.append(pd.DatetimeIndex([None]))}
    (of_text, found), (of_real, expected) = encoded(text), encoded(real)
    for each in (found, applied(of_text, real), applied(of_real, text)):
        same(each, expected)
    assert expected.iloc[-1, 1:].tolist() == [0] * (expected.shape[1] - 2) + [1]


def test_every_type_of_date_agrees():
    expected = encoded({"t": DAYS})[1]
    arrays = [DAYS.to_numpy().astype(f"M8[{unit}]") for unit in ("D", "s", "ns")]
    for column in (*arrays, list(arrays[0]), DAYS.date, DAYS.to_period("D"), pl.Series(DAYS.date.tolist())):
        same(encoded({"t": column})[1], expected)


def test_a_spelling_with_two_readings_needs_an_option_or_a_training_date_that_settles_it():
    unclear, february = {"t": ["01/02/2020", "03/02/2020"]}, {"t": ["2020-02-01", "2020-02-03"]}
    with pytest.raises(ValueError, match=r"'t'.*'01/02/2020' at row 0.*dayfirst=True"):
        gpyx.Encoder().fit(unclear)
    with pytest.raises(ValueError, match="dayfirst=True"):
        gpyx.Encoder().fit(february).transform(unclear)
    same(encoded(unclear, dayfirst=True)[1], encoded(february)[1])
    encoder = gpyx.Encoder().fit({"t": ["31/01/2020", "01/03/2020"]})
    same(applied(encoder, unclear), applied(encoder, february))
    with pytest.raises(ValueError, match=r"'t'.*with the day first.*'12/31/2020'"):
        encoder.transform({"t": ["12/31/2020"]})
    with pytest.raises(ValueError, match=r"'t'.*two digits.*date_format"):
        gpyx.Encoder().fit({"t": ["01/02/20", "03/02/20"]})
    same(encoded({"t": ["01/02/20", "03/02/20"]}, date_format="%d/%m/%y")[1], encoded(february)[1])
    encoder, found = encoded({"t": [20200201, 20200203]}, date_format={"t": "%Y%m%d"})
    same(found, applied(encoder, february))
    assert applied(encoder, {"t": [np.nan]})["t trend"].item() == found["t trend"].mean()


def test_a_zone_on_one_side_only_and_a_day_that_does_not_exist_are_refused():
    naive, zoned = {"t": DAYS}, {"t": DAYS.tz_localize("Asia/Tokyo")}
    with pytest.raises(ValueError, match=r"'t'.*had none in training"):
        gpyx.Encoder().fit(naive).transform(zoned)
    with pytest.raises(ValueError, match=r"'t'.*had Asia/Tokyo in training"):
        gpyx.Encoder().fit(zoned).transform(naive)
    with pytest.raises(ValueError, match=r"'t'.*row 1, and without one.*row 0"):
        gpyx.Encoder().fit({"t": ["2020-01-01 10:00", "2020-01-01 10:00Z"]})
    with pytest.raises(ValueError, match=r"'t'.*'2021-02-29' at row 300"):
        gpyx.Encoder().fit({"t": [*DAYS.astype(str), "2021-02-29"]})
