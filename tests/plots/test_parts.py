"""The plots of what one family of models learns."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gpyx
from gpyx import plots
from gpyx.inducing import Frequency, Multiscale, Points
from gpyx.kernels import SparseSpectrumKernel
from gpyx.transforms import BoxCox, Log

from .drawn import band, drawn, legend_of


def test_the_spectrum_finds_a_wave_in_raw_units(ax):
    x = np.linspace(0, 100 * np.pi, 400, endpoint=False)
    features = Frequency([0.1, -0.1, 0.2], phases=[0.0, 1.5, 0.0], widths=80.0, center=150.0)
    model = gpyx.SSGP(x, 70 + 3 * np.sin(0.1 * x + 1), num_frequencies=2, noise=1e-4)
    kernel = model.kernel.base_kernel
    kernel.unit_frequencies = torch.tensor([[-0.1], [0.2]]) * x.std() * kernel.lengthscale
    assert_allclose(drawn(plots.spectrum(model, label="a", ax=ax), "a").get_data(), [[0.1, 0.2], [3, 0]], atol=1e-4)
    assert ax.get_xlabel() == "frequency (radians per unit of x)"
    plots.spectrum(gpyx.InducingGP(x, np.sin(0.1 * x), features=features), label="b", ax=ax)
    assert_allclose(drawn(ax, "b").get_xdata(), [0.1, 0.1, 0.2])


def test_the_spectrum_over_two_inputs_has_all_units_of_a_mixture(frame, ax):
    model = gpyx.NetworkMixture(*frame, num_networks=2, num_units=3, dtype=torch.float32)
    plots.spectrum(model, ax=ax)
    weights = torch.cat([member.weights for member in model.members])
    assert_allclose(ax.collections[0].get_offsets(), torch.cat([weights, -weights]), rtol=1e-5)


def test_an_unseen_input_has_no_frequency(frame, ax):
    model = gpyx.GP(*frame, ScaleKernel(SparseSpectrumKernel(3, active_dims=[1])))
    offsets = plots.spectrum(model, ax=ax).collections[0].get_offsets()
    assert not offsets[:, 0].any() and offsets[:, 1].all()


def test_knots_and_their_path(frame, ax):
    model = gpyx.InducingGP(*frame, features=Points([[100.0, 0.0]])).requires_grad_(False)
    with pytest.raises(ValueError, match="no search"):
        plots.knot_path(model)
    proposals = iter([[130.0, -1.0], [100.0, 0.0], [150.0, -1.0]])
    gpyx.select_knots(model, proposal=lambda *_: next(proposals, [100.0, 0.0]), patience=2, max_iter=1)
    plots.knots(model, ax=ax)
    assert_allclose(drawn(ax, "starting knots").get_xydata(), [[100, 0]], atol=1e-9)
    assert_allclose(drawn(ax, "added knots").get_xydata(), [[130, -1], [150, -1]])
    assert_allclose(drawn(ax, "dropped proposals").get_xdata(), 100)
    assert [(text.get_text(), round(text.xy[0])) for text in ax.texts] == [("1", 130), ("2", 150)]
    ax.clear()
    assert list(drawn(plots.knots(model, columns="depth", ax=ax), "added knots").get_ydata()) == [1, 2]
    ax.clear()
    counts, evidences = drawn(plots.knot_path(model, ax=ax), "after each knot").get_data()
    assert list(counts) == [2, 3] and evidences[0] < evidences[1]
    assert_allclose(drawn(ax, "final fit (converged)").get_xydata(), [[3, model.log_evidence().item()]])


def test_knots_go_on_top_of_a_fit(frame, ax):
    model = gpyx.InducingGP(frame[0][["depth"]], frame[1], features=Multiscale([110.0, 190.0]))
    limits = plots.fit(model, ax=ax).get_ylim()
    assert_allclose(drawn(plots.knots(model, ax=ax), "knots (1 out of view)").get_xdata(), [110, 190])
    assert (ax.get_ylim(), ax.get_ylabel()) == (limits, "yield")


def test_the_warp_as_curves_and_as_a_grid(frame, ax):
    model = gpyx.SSWIM(*frame, num_frequencies=4, depth=2)
    for layer in model.kernel.base_kernel.warp.layers:
        layer.pseudo_targets = 0.3 * torch.randn_like(layer.pseudo_targets)
    plots.warp(model, columns="slope", at={"depth": 120}, num_points=5, ax=ax)
    x = np.column_stack([np.full(5, 120), np.linspace(frame[0].slope.min(), frame[0].slope.max(), 5)])
    for index, (mean, _) in enumerate(model.warp(x)):
        assert_allclose(drawn(ax, f"after layer {index}").get_ydata(), mean[:, 1])
    assert_allclose(np.diff(band(ax), axis=0)[0], 2 * 1.959964 * model.warp(x)[-1].variance[:, 1].sqrt(), rtol=1e-6)
    ax.clear()
    plots.warp(model, layer=0, num_points=4, ax=ax)
    grid, image = (np.concatenate(drawn(ax, name).get_segments()) for name in ("no warp", "after layer 0"))
    assert_allclose(image, model.warp(grid)[0].mean)
    assert "warped depth" in plots.spectrum(model, ax=ax).get_xlabel()
    with pytest.raises(ValueError, match="from 0 to 1"):
        plots.warp(model, layer=2)


@pytest.mark.parametrize("rank", [1, 2])
def test_an_embedding_and_its_spectrum(rank, ax):
    x = np.random.default_rng(0).normal(size=(20, 3))
    model = gpyx.SSWIM(x, x[:, 0], num_frequencies=4, depth=1, projection_dims=rank)
    plots.warp(model, columns=2, at={0: 0, 1: 0}, num_points=5, ax=ax)
    line = np.linspace(x[:, 2].min(), x[:, 2].max(), 5)[:, None] * [0, 0, 1]
    assert_allclose(drawn(ax, f"w{rank - 1} after layer 0").get_ydata(), model.warp(line)[0].mean[:, -1])
    ax.clear()
    plots.warp(model, columns=[1, 2], num_points=4, ax=ax)
    assert ax.get_ylabel() == {1: "x[2]", 2: "w1"}[rank]
    assert len(ax.collections) == 1
    ax.clear()
    assert "unit of w0" in plots.spectrum(model, columns=0, ax=ax).get_xlabel()
    assert_allclose(ax.lines[0].get_xdata(), model.kernel.base_kernel.frequencies[:, 0].abs().detach())
    with pytest.raises(ValueError, match=f"from 0 to {rank - 1}"):
        plots.spectrum(model, columns=2)


def test_the_transform_of_one_output(frame, ax):
    x, y = frame
    model = gpyx.SSGP(x, pd.DataFrame({"a": y, "b": y**2}), num_frequencies=2, transform=BoxCox(0.5))
    line, curve = drawn(plots.transform(model, output="b", ax=ax), "BoxCox").get_data()
    assert_allclose(line[[0, -1]], [y.min() ** 2, y.max() ** 2])
    assert_allclose(curve, 2 * (np.sqrt(line) - 1), rtol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "g(b)")


@pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")
def test_the_nodes_of_a_bayesian_transform_are_matched_to_it(ax):
    y = np.exp(np.random.default_rng(0).normal(size=8))
    model = gpyx.BTG(np.arange(8), y, transform=BoxCox(), quadrature="qmc", num_nodes=8, drop_weight=0)
    nodes = drawn(plots.transform(model, num_points=2, ax=ax), "8 of its nodes").get_segments()
    own = drawn(ax, "BoxCox").get_ydata()
    for node, power in zip(nodes, model.nodes.values["transform.power"].flatten().tolist(), strict=True):
        z = np.sort(y) ** power / power
        assert_allclose(node[:, 1], own.mean() + own.std() * (z - z.mean()) / z.std(), atol=1e-6)
    ax.clear()
    plots.transform(gpyx.BTG(np.arange(8), y, transform=Log(), quadrature="qmc", num_nodes=2), ax=ax)
    assert legend_of(ax) == ["Log", "data"]


def test_main_effects_on_panels_or_together(frame, ax):
    model = gpyx.TAG(*frame)
    effects, panels = model.main_effects(), Figure().subplots(1, 2)
    assert list(plots.main_effects(model, columns=["slope", "depth"], ax=panels)) == list(panels)
    for panel, name in zip(panels, ["slope", "depth"], strict=True):
        x, mean, stddev = effects[name]
        assert_allclose(panel.lines[0].get_data(), [x, mean])
        assert_allclose(band(panel)[1], mean + 1.959964 * stddev, atol=1e-6)
        assert panel.get_xlabel() == name
    assert plots.main_effects(model, bounds=[[100, -3], [160, 1]], ax=ax) is ax
    assert legend_of(ax) == ["depth: 100 to 160", "slope: -3 to 1"]
    with pytest.raises(ValueError, match="each of the 1 inputs"):
        plots.main_effects(model, columns=0, ax=panels)


def test_importances_are_sorted(frame, ax):
    model = gpyx.TAAG(frame[0][["slope", "depth"]], frame[1])
    plots.importance(model, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["depth", "slope"]
    assert_allclose([bar.get_width() for bar in ax.patches], model.importance()[["depth", "slope"]])
    ax.clear()
    plots.importance(model, sobol=True, max_inputs=1, ax=ax)
    assert_allclose([bar.get_width() for bar in ax.patches], [part["depth"] for part in model.sobol_indices()])


@pytest.mark.parametrize("num_features", [None, 8])
def test_effects_on_y_itself(frame, ax, num_features):
    model = gpyx.TAG(frame[0], np.exp(frame[1]), transform=Log(), num_features=num_features)
    plots.main_effects(model, columns="slope", latent=False, num_points=5, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), model.main_effects(num_points=5, latent=False)["slope"].mean)
    assert "g(" not in ax.get_ylabel()
    ax.clear()
    plots.importance(model, sobol=True, latent=False, max_inputs=1, ax=ax)
    assert_allclose([bar.get_width() for bar in ax.patches], [part.max() for part in model.sobol_indices(latent=False)])
    assert "g(" not in ax.get_xlabel()


def test_parts_of_one_member_of_a_batch(ax):
    x = torch.rand(2, 12, 2, dtype=torch.float64)
    y = torch.stack([x.sum(-1), x[..., 0]], -1)
    model = gpyx.TAG(x, y)
    plots.importance(model, member=1, output=1, ax=ax)
    assert_allclose([bar.get_width() for bar in ax.patches], model.importance()[1, :, 1])
    plots.main_effects(model, columns=0, member=1, output=1, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), model.main_effects()[0].mean[1, :, 1])
    model = gpyx.InducingGP(x, y, features="time-frequency", num_inducing=3)
    assert_allclose(
        drawn(plots.knots(model, member=1, ax=ax), "knots").get_xydata(), model.features.centers[1].detach()
    )
    plots.spectrum(model, columns=1, member=1, output=0, label="waves", ax=ax)
    assert_allclose(drawn(ax, "waves").get_xdata(), model.features.frequencies[1, :, 1].detach().abs())
