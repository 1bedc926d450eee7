import importlib
import sys

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot

import gpyx
from gpyx import plots


@pytest.fixture(autouse=True)
def no_open_figures():
    pyplot.close("all")
    yield
    pyplot.close("all")


def test_a_missing_matplotlib_is_named_with_its_command(monkeypatch):
    for name in list(sys.modules):
        if name.startswith("gpyx.plots"):
            monkeypatch.delitem(sys.modules, name)
        elif name.partition(".")[0] == "matplotlib":
            monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ModuleNotFoundError, match="pip install matplotlib"):
        importlib.import_module("gpyx.plots")


def test_without_axes_a_new_figure_is_drawn_and_no_state_changes(frame):
    x, y = frame
    model = gpyx.TAG(x.rename(columns={"depth": "cost_$_in_$"}), y)
    settings, random, legacy = dict(matplotlib.rcParams), torch.get_rng_state(), np.random.get_state()[1]
    first, panels = plots.fit(model), plots.main_effects(model)
    first.figure.canvas.draw()  # which fails if the name is read as a formula
    assert panels.shape == (2,) and panels[0].figure is not first.figure
    assert dict(matplotlib.rcParams) == settings
    assert torch.equal(torch.get_rng_state(), random) and (np.random.get_state()[1] == legacy).all()


def test_given_axes_leave_pyplot_alone(frame, ax):
    plots.surface(gpyx.GP(*frame), num_points=3, ax=ax)
    assert pyplot.get_fignums() == []


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("surface", "use gpyx.plots.fit"),
        ("history", "fit first"),
        ("spectrum", "a model with frequencies"),
        ("knots", "needs an InducingGP"),
        ("knot_path", "needs an InducingGP"),
        ("warp", "needs an SSWIM"),
        ("transform", "no transform"),
        ("main_effects", "needs a TAG"),
        ("importance", "needs a TAG"),
    ],
)
def test_a_model_without_the_part_is_refused_before_a_figure_opens(name, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(plots, name)(gpyx.GP([0, 1], [1, 2]))
    assert pyplot.get_fignums() == []


@pytest.mark.parametrize("name", plots.__all__)
def test_what_is_no_model_is_refused(name):
    with pytest.raises(TypeError, match="list"):
        getattr(plots, name)([1, 2])


def test_a_model_saved_without_its_rows_needs_bounds(frame, tmp_path, ax):
    model = gpyx.SSGP(*frame, num_frequencies=3, transform=gpyx.transforms.BoxCox())
    model.save(tmp_path / "model.pt", prediction_only=True)
    loaded = gpyx.load(tmp_path / "model.pt")
    for plot, options, message in [
        (plots.fit, {}, "bounds="),
        (plots.transform, {}, "bounds="),
        (plots.fit, {"bounds": (100, 160)}, "at="),
        (plots.spectrum, {}, "without its rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(loaded, **options)
    plots.fit(loaded, bounds=(100, 160), at={"slope": 0}, num_points=2, ax=ax)
    assert np.allclose(ax.lines[0].get_ydata(), model.predict([[100, 0], [160, 0]]).median)
    assert ax.get_ylabel() == "yield"
    assert plots.transform(loaded, bounds=(40, 60), ax=ax).get_xlabel() == "yield"
    assert plots.surface(loaded, bounds=[[100, -3], [160, 1]], num_points=3, ax=ax).get_xlim() == (100, 160)
