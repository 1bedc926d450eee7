"""Draws on a device repeat under a seed, and leave the global generators of both devices alone."""

import gpytorch
import pytest
import torch

import gpyx

from ..suite.tools import regression

X, Y = regression(8)


@pytest.mark.parametrize("kind", ["PoissonLikelihood", "OverdispersedPoissonLikelihood", "GammaLikelihood"])
def test_draws_through_a_likelihood_repeat(kind, accelerator):
    likelihood = getattr(gpyx.likelihoods, kind)()
    prediction = gpyx.GP(X, (9 * Y.exp()).ceil(), likelihood=likelihood, device=accelerator).predict(X)
    generators = torch.get_device_module(accelerator), torch
    first = prediction.sample(5, seed=1)
    torch.rand(1, device=accelerator)
    before = [generator.get_rng_state() for generator in generators]
    assert torch.equal(prediction.sample(5, seed=1), first)
    assert not torch.equal(prediction.sample(5, seed=2), first)
    assert all(map(torch.equal, before, [generator.get_rng_state() for generator in generators]))


def test_loading_under_a_default_device_draws_nothing_there(tmp_path, accelerator):
    gpyx.GP(X, Y, mean=gpytorch.means.LinearMean(2)).save(tmp_path / "model")
    before = torch.get_device_module(accelerator).get_rng_state()
    with accelerator:
        gpyx.load(tmp_path / "model", device=accelerator)
    assert torch.equal(torch.get_device_module(accelerator).get_rng_state(), before)
