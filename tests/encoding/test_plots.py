import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import num2date
from matplotlib.figure import Figure

import gpyx
from gpyx import plots

from .tools import shops

AT = {"area": 50.0, "stock": 30.0, "town": "t3", "format": "kiosk", "late": True, "opened": "2020-02-01"}


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def model():
    return gpyx.InducingGP(*shops(), num_inducing=48, encoder=gpyx.Encoder(), seed=0)


def without(*columns):
    return {key: value for key, value in AT.items() if key not in columns}


@pytest.mark.parametrize(
    ("column", "bounds"), [("area", None), ("stock", (1, 900)), ("opened", ("2019-03-01", "2019-04-02 07:00"))]
)
def test_a_curve_is_the_prediction_at_raw_values(model, column, bounds, ax):
    plots.fit(model, column=column, at=without(column), bounds=bounds, num_points=9, ax=ax)
    line, curve = ax.lines[0].get_data()
    raw = [moment.replace(tzinfo=None) for moment in num2date(line)] if column == "opened" else line
    np.testing.assert_allclose(curve, model.predict(pd.DataFrame(without(column) | {column: raw})).median)
    assert ax.get_xlabel().startswith(f"{column}\n")
    if column == "stock":
        assert ax.get_xlim() == pytest.approx(bounds)


def test_a_category_has_a_point_for_each_level_and_is_otherwise_held_at_its_commonest(model, ax):
    plots.fit(model, column="format", at=without("format"), ax=ax)
    levels = [label.get_text() for label in ax.get_xticklabels()]
    expected = model.predict(pd.DataFrame(without("format") | {"format": levels})).median
    assert levels == ["kiosk", "mall", "street"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    ax.clear()
    plots.fit(model, column="late", at=without("late", "format"), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata()[1], expected[1])


def test_surfaces_and_knots_are_in_raw_units(model, ax):
    plots.surface(model, bounds=[[30, 1], [80, 900]], num_points=4, ax=ax)
    assert (ax.get_xlabel().split()[0], ax.get_ylabel()) == ("area", "stock")
    assert ax.get_ylim() == pytest.approx((1, 900))
    ax.clear()
    plots.knots(model, columns="stock", ax=ax)
    np.testing.assert_allclose(np.sort(ax.lines[1].get_xdata()), np.sort(shops()[0].stock), rtol=1e-6)


def test_the_plots_of_other_families_name_the_features(ax):
    x, y = shops()
    x = x[["stock", "format"]]
    additive = gpyx.TAG(x, y, encoder=gpyx.Encoder())
    plots.main_effects(additive, columns="stock", num_points=5, ax=ax)
    assert ax.lines[0].get_xdata()[[0, -1]] == pytest.approx([x.stock.min(), x.stock.max()])
    assert "format=mall" in [label.get_text() for label in plots.importance(additive, ax=ax).get_yticklabels()]
    warped = gpyx.SSWIM(x, y, num_frequencies=3, num_warp_frequencies=2, depth=1, encoder=gpyx.Encoder())
    for plot in (plots.warp, plots.spectrum):
        assert "asinh(stock)" in plot(warped, columns="stock", ax=Figure().add_subplot()).get_xlabel()


def test_a_column_that_cannot_be_shown_is_named(ax):
    x, y = shops()
    model = gpyx.GP(x.assign(country="here"), y, encoder=gpyx.Encoder())
    with pytest.raises(ValueError, match=r"does not use the column 'country' \(dropped: constant"):
        plots.fit(model, column="country", ax=ax)
    with pytest.raises(ValueError, match="Did you mean 'stock'"):
        plots.fit(model, column="stok", ax=ax)
    with pytest.raises(ValueError, match="not on an axis"):
        plots.fit(model, column="opened", at={"opened": "2020-01-01"}, ax=ax)
