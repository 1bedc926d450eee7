"""Dimensionality reduction and export, for every model with input weights."""

from functools import partial

import gpytorch
import pytest
import torch

import gpyx

from ...suite.tools import close, perturb, regression

KINDS = {
    "ssgp": partial(gpyx.SSGP, num_frequencies=5, seed=0),
    "cos": partial(gpyx.MarginalizedNetwork, num_units=8, seed=0),
    "erf": partial(gpyx.MarginalizedNetwork, num_units=8, activation="erf", seed=0),
    "mixture": partial(gpyx.NetworkMixture, num_networks=2, num_units=4, seed=0),
}
each_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def data(**options):
    x, y = regression(30, 3, **options)
    return x * torch.tensor([1.0, 100.0, 0.1]) + 7, 3 * y + 20


@each_kind
@pytest.mark.parametrize("options", [{}, {"batch": (2,)}])
@pytest.mark.parametrize("standardize", [True, False])
def test_keeping_every_direction_changes_nothing(make, options, standardize):
    x, y = data(**options)
    model = perturb(make(x, y, standardize=standardize))
    reduced, z = model.reduce(3), x @ model.projection().mT
    close(reduced.log_evidence(), model.log_evidence())
    close(reduced.predict(z).mean, model.predict(x).mean)
    close(reduced.predict(z).variance, model.predict(x).variance)


@each_kind
@pytest.mark.usefixtures("short_starts")
def test_a_reduced_model_is_a_model_of_its_own(make):
    x, y = data()
    model = make(x, y, bound_noise=True).fit(max_iter=3)
    reduced, z, before = model.reduce(2), x @ model.projection(2).mT, model.loss()
    fresh, start = make(z, y, bound_noise=True), reduced.loss()
    fresh.load_state_dict(reduced.state_dict())
    close(fresh.loss(), start)
    assert reduced.fit(max_iter=3).loss() < start
    close(model.loss(), before)


def test_the_reduced_weights_are_the_nearest_of_their_rank():
    x, y = data()
    model, scale = perturb(KINDS["cos"](x, y)), x.std(0, correction=0)
    left, values, right = torch.linalg.svd(model.weights * scale, full_matrices=False)
    close(model.singular_values(), values)
    close(model.reduce(2).weights @ model.projection(2) * scale, left[:, :2] * values[:2] @ right[:2])


def test_reducing_to_a_learned_projection_loses_nothing():
    x, y = data()
    model = perturb(KINDS["erf"](x, y, projection_dims=1))
    for rank in (1, 2):
        close(model.reduce(rank).predict(x @ model.projection(rank).mT).mean, model.predict(x).mean, 1e-6)


@pytest.mark.parametrize("make", [KINDS["ssgp"], KINDS["mixture"]])
def test_weighting_by_the_output_shows_the_direction_that_matters(make):
    x, _ = regression(200, 3)
    y = torch.sin(x[:, 0] + x[:, 1]) + 0.02 * torch.randn(200, dtype=torch.float64)
    model = make(x, y).fit(max_iter=40)
    (direction,) = model.projection(1, weighted=True)
    close(direction / direction[0], [1, 1, 0], 0.05)
    first, second, _ = model.singular_values(weighted=True)
    assert second < 0.2 * first
    close(model.reduce(1, weighted=True).predict(x @ direction).mean, y, 0.25)


@each_kind
@pytest.mark.parametrize("columns", [1, 2])
def test_the_exported_network_gives_the_mean(make, columns):
    x, y = data()
    model = perturb(make(x, torch.stack([y, -5 * y.flip(0)], -1)[:, :columns]))
    state = torch.get_rng_state()
    network, expected = model.to_sequential(), model.predict(x + 0.1).mean.view(30, columns)
    assert type(network) is torch.nn.Sequential
    assert torch.equal(state, torch.get_rng_state())
    perturb(model)
    close(network(x + 0.1), expected)
    close(torch.fx.symbolic_trace(network)(x + 0.1), expected)
    assert model.float().to_sequential()(x.float()).dtype == torch.float32


@each_kind
def test_what_cannot_be_done_is_refused(make):
    x, y = data()
    with pytest.raises(ValueError, match="at most 3"):
        make(x, y).reduce(4)
    with pytest.raises(ValueError, match="not a batch"):
        make(*data(batch=(2,))).to_sequential()
    linear = make(x, y, mean=gpytorch.means.LinearMean(3))
    for action in (linear.to_sequential, partial(linear.reduce, 1)):
        with pytest.raises(TypeError, match="constant or zero mean"):
            action()
