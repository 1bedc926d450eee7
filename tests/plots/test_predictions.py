import numpy as np
import pytest
import torch
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from scipy.stats import norm

import gpyx
from gpyx import plots
from gpyx.likelihoods import GammaLikelihood, LaplaceNoiseLikelihood, PoissonLikelihood, ProbitLikelihood
from gpyx.transforms import BoxCox, Log

from .drawn import band, drawn, legend_of

MODELS = {
    "float32": lambda x, y: gpyx.GP(x, y, dtype=torch.float32),
    "SSGP": lambda x, y: gpyx.SSGP(x, y, num_frequencies=4, x_variance=0.01),
    "network": lambda x, y: gpyx.MarginalizedNetwork(x, y, num_units=4),
    "mixture": lambda x, y: gpyx.NetworkMixture(x, y, num_networks=2, num_units=4, transform=Log()),
    "inducing": lambda x, y: gpyx.InducingGP(x, y, num_inducing=4, placement="grid"),
    "SSWIM": lambda x, y: gpyx.SSWIM(x, y, num_frequencies=4),
    "BTG without a mean": lambda x, y: gpyx.BTG(x, y, transform=Log(), quadrature="qmc", num_nodes=1),
    "TAAG": gpyx.TAAG,
    "outliers": lambda x, y: gpyx.GP(x, y, likelihood=LaplaceNoiseLikelihood()),
    "gamma": lambda x, y: gpyx.GP(x, y, likelihood=GammaLikelihood()),
}


def contours(ax):
    return [child for child in ax.get_children() if isinstance(child, ContourSet)]


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_every_model_shows_its_prediction_in_raw_units(make, frame, ax):
    model = make(*frame)
    assert plots.fit(model, at={"slope": -1}, level=0.8, num_points=5, ax=ax) is ax
    x, curve = drawn(ax, "median").get_data()
    expected = model.predict(np.column_stack([x, np.full(5, -1)]))
    assert x[0] < frame[0].depth.min() and frame[0].depth.max() < x[-1] < 165
    assert_allclose(curve, expected.median, rtol=1e-6)
    assert_allclose(band(ax, "80% interval"), torch.stack(expected.interval(0.8)), rtol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("depth\n(slope = -1)", "yield")
    ax.clear()
    assert plots.surface(model, num_points=3, ax=ax) is ax
    assert ax.figure.axes[-1].get_ylabel() == "median of yield"


def test_a_slice_holds_other_inputs_at_their_medians_and_only_marks_the_rows(frame, ax):
    x, y = frame[0][:39], frame[1][:39]
    model = gpyx.GP(x, y)
    plots.fit(model, column="slope", bounds=(-2, 0), num_points=2, ax=ax)
    expected = model.predict([[x.depth.median(), -2], [x.depth.median(), 0]]).mean
    assert_allclose(drawn(ax, "median").get_ydata(), expected)
    assert_allclose(drawn(ax, "data").get_xdata(), x.slope[x.slope.between(-2, 0)])
    assert ax.get_xlabel() == "slope\n(other inputs at their medians)"


def test_many_rows_are_sampled(ax):
    x = np.linspace(0, 1, 30_000)
    plots.fit(gpyx.SSGP(x, 3 * x, num_frequencies=2), ax=ax)
    shown = drawn(ax, "2,000 of 30,000 rows").get_offsets()
    assert len(np.unique(shown[:, 0])) == 2000 and shown[:, 0].max() > 0.99
    assert_allclose(shown[:, 1], 3 * shown[:, 0])


def test_the_latent_function_goes_with_transformed_targets(frame, ax):
    x, y = frame
    plots.fit(gpyx.GP(x.depth, y, transform=BoxCox(0.5)), latent=True, ax=ax)
    assert_allclose(drawn(ax, "data").get_offsets()[:, 1], 2 * (np.sqrt(y) - 1), rtol=1e-6)
    assert ax.get_ylabel() == "g(yield)"


@pytest.mark.parametrize("make", [gpyx.GP, lambda *data, **part: gpyx.NetworkMixture(*data, num_units=3, **part)])
def test_a_classifier_shows_its_probability_and_the_doubt_about_it(make, frame, ax):
    model = make(frame[0].depth, np.where(frame[1] > 50, "wet", "dry"), likelihood=ProbitLikelihood())
    plots.fit(model, num_points=9, ax=ax)
    x, curve = drawn(ax, "probability").get_data()
    assert_allclose(curve, model.predict(x).mean)
    assert_allclose(band(ax), norm.cdf(torch.stack(model.predict(x, True).interval(0.95))), atol=1e-7)
    assert ax.get_ylabel() == "P(y = wet)"


def test_counts_are_shown_at_one_exposure(ax):
    model = gpyx.GP([0, 1, 2], [2, 8, 30], likelihood=PoissonLikelihood(), exposure=[1, 2, 10])
    plots.fit(model, num_points=4, ax=ax)
    x, curve = drawn(ax, "mean").get_data()
    assert_allclose(curve, model.predict(x, exposure=2).mean)
    assert_allclose(drawn(ax, "data").get_offsets()[:, 1], [4, 8, 6])
    assert ax.get_ylabel() == "y at an exposure of 2"


@pytest.mark.parametrize(("given", "used"), [(None, 0.2), (0, 0), (3, 3)])
def test_noise_for_each_row_gives_way_to_one_value(given, used, ax):
    model = gpyx.GP([0, 1, 2], [2, 8, 3], noise=[0.1, 0.2, 5])
    plots.fit(model, noise=given, bounds=[0, 1], num_points=2, ax=ax)
    expected = torch.stack(model.predict([0, 1], noise=used).interval(0.95))
    assert_allclose(band(ax, f"95% interval, noise variance {used}"), expected)


def test_a_heavy_tail_does_not_flatten_the_picture(ax):
    model = gpyx.GP([0, 1, 2, 3], [0.01, 5, 0.02, 3], transform=Log())
    plots.fit(model, level=0.9999, ax=ax)
    assert band(ax, "99.99% interval").max() > 1000 and 5 < ax.get_ylim()[1] < 25


def test_one_member_and_output_are_chosen(ax):
    x, y = torch.rand(2, 3, 8, 1, dtype=torch.float64), torch.rand(2, 3, 8, 2, dtype=torch.float64) + 1
    model = gpyx.GP(x, y, transform=Log())
    plots.fit(model, member=(1, 2), output=1, latent=True, num_points=4, ax=ax)
    line, curve = drawn(ax, "median").get_data()
    assert_allclose(curve, gpyx.GP(x[1, 2], y[1, 2], transform=Log()).predict(line, True).mean[:, 1])
    assert_allclose(drawn(ax, "data").get_offsets()[:, 1], model.transform(y[1, 2, :, 1]))
    with pytest.raises(ValueError, match=r"member=\(0, 0\)"):
        plots.fit(model, output=1)
    with pytest.raises(ValueError, match="output=0"):
        plots.fit(model, member=(1, 2))


def test_models_share_axes(frame, ax):
    for label in ("first", "second"):
        plots.fit(gpyx.GP(frame[0].depth, frame[1]), label=label, ax=ax)
    assert sorted(legend_of(ax)) == ["data", "first", "second"]
    assert drawn(ax, "first").get_color() != drawn(ax, "second").get_color()


def test_the_decision_boundary_is_where_the_classes_are_even(frame, ax):
    x = frame[0]
    labels = np.where(x.depth - 130 > 10 * x.slope, "wet", "dry")
    model = gpyx.GP(x, labels, likelihood=ProbitLikelihood())
    plots.surface(model, columns=["slope", "depth"], ax=ax)
    boundary = contours(ax)[1].get_paths()[0].vertices
    assert_allclose(model.predict(boundary[:, ::-1]).mean, 0.5, atol=1e-3)
    assert_allclose(drawn(ax, "wet").get_offsets(), x[labels == "wet"][["slope", "depth"]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("slope", "depth")


@pytest.mark.parametrize("statistic", ["mean", "stddev"])
def test_a_surface_has_the_height_of_its_statistic(statistic, frame, ax):
    model = gpyx.GP(*frame)
    plots.surface(model, statistic=statistic, bounds=[[0, -9], [200, 2]], num_points=2, ax=ax)
    corners = getattr(model.predict([[0, -9], [0, 2], [200, -9], [200, 2]]), statistic)
    assert_allclose([contours(ax)[0].zmin, contours(ax)[0].zmax], [corners.min(), corners.max()])


@pytest.mark.parametrize("plot", [plots.fit, plots.surface])
@pytest.mark.filterwarnings("error")
def test_one_row_can_be_drawn(plot, ax):
    plot(gpyx.GP([[1.0, 2.0]], [3.0]), ax=ax)
    assert ax.get_xlim() == (0.5, 1.5)


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.fit, {"column": "Depth"}, "Did you mean 'depth'"),
        (plots.fit, {"column": 2}, "from 0 to 1 or a name"),
        (plots.fit, {"column": [0, 1]}, "shows 1 of the inputs"),
        (plots.fit, {"at": {"depth": 1}}, "not on an axis"),
        (plots.fit, {"at": {"slope": np.nan}}, "finite"),
        (plots.fit, {"at": [1, 2]}, "must map inputs"),
        (plots.fit, {"bounds": (2, 1)}, "above 0"),
        (plots.fit, {"level": 95}, "such as 0.95"),
        (plots.fit, {"member": 0}, "one model"),
        (plots.fit, {"exposure": 2}, "does not apply"),
        (plots.fit, {"ax": [1, 2]}, "one matplotlib Axes"),
        (plots.surface, {"columns": ["depth", 0]}, "each once"),
        (plots.surface, {"bounds": (0, 1)}, "two rows"),
        (plots.surface, {"statistic": "std"}, "Did you mean 'stddev'"),
    ],
)
def test_bad_options_are_named(plot, options, message, frame):
    with pytest.raises((ValueError, TypeError), match=message):
        plot(gpyx.GP(*frame), **options)
