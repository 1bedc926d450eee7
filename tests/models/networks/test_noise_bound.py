from functools import partial

import pytest
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood

import gpyx
from gpyx.likelihoods import LaplaceNoiseLikelihood, ProbitLikelihood

from ...suite.tools import close, regression

KINDS = {
    "learn_frequencies": partial(gpyx.SSGP, num_frequencies=12, seed=0),
    "learn_weights": partial(gpyx.MarginalizedNetwork, num_units=24, seed=0),
}
each_kind = pytest.mark.parametrize("switch", KINDS)


def floor(model):
    return getattr(model.likelihood, "noise_covar", model.likelihood).raw_noise_constraint.lower_bound.clone()


@each_kind
def test_the_bound_is_the_noise_of_fixed_weights(switch):
    x, y = regression(50)
    fixed, bounded = (KINDS[switch](x, y, **own).fit(max_iter=15) for own in ({switch: False}, {"bound_noise": True}))
    close(floor(bounded), fixed.likelihood.noise, 1e-5)
    assert floor(bounded) <= bounded.likelihood.noise
    assert bounded.loss() < fixed.loss()


@pytest.mark.parametrize(
    "likelihood", [lambda: None, LaplaceNoiseLikelihood, lambda: GaussianLikelihood(None, Positive())]
)
@pytest.mark.usefixtures("short_starts")
def test_the_bound_is_found_once_and_is_part_of_the_state(likelihood):
    x, y = regression(40)
    model, fresh = (
        KINDS["learn_weights"](x, y, bound_noise=True, likelihood=likelihood(), seed=seed) for seed in (0, 1)
    )
    assert floor(model.fit(max_iter=0)) < 1e-3
    bound = floor(model.fit(max_iter=2))
    fresh.load_state_dict(model.state_dict(), strict=True)
    close(fresh.loss(), model.loss())
    for other in (fresh, model.condition_on(x[:2], y[:2]), model):
        start = other.loss()
        assert torch.equal(floor(other.fit(max_iter=1)), bound)
        assert other.loss() <= start


@pytest.mark.usefixtures("short_starts")
def test_the_bound_survives_casts():
    model = KINDS["learn_weights"](*regression(40), bound_noise=True).fit(max_iter=2)
    model.likelihood.noise_covar.raw_noise.data.fill_(-30)
    bound = floor(model)
    for cast in (model.float, model.double):
        close(floor(cast()), bound, 1e-6)
        close(model.likelihood.noise, bound, 1e-6)


def test_each_batch_member_has_its_own_bound_above_min_noise():
    x, y = regression(60, batch=(2,))
    y = y + torch.tensor([[0.0], [1.0]]) * torch.randn_like(y)
    model = KINDS["learn_weights"](x, y, bound_noise=True, min_noise=0.1).fit(max_iter=12)
    quiet, loud = floor(model)[:, 0] * y.var(-1, correction=0)
    assert 0.1 <= quiet < 0.12 < 0.5 < loud


@each_kind
def test_what_cannot_be_bounded_is_refused(switch):
    x, y = regression(20)
    for options, message in [
        ({"noise": 0.1}, "the noise is known"),
        ({"likelihood": FixedNoiseGaussianLikelihood(torch.ones(20))}, "FixedNoiseGaussianLikelihood learns none"),
        ({"likelihood": GaussianLikelihood(None, Interval(0.1, 1))}, "upper bound"),
        ({switch: False}, f"{switch}=False"),
    ]:
        with pytest.raises(ValueError, match=message):
            KINDS[switch](x, y, bound_noise=True, **options)
    with pytest.raises(ValueError, match="ProbitLikelihood learns none"):
        KINDS[switch](x, y > 0, bound_noise=True, likelihood=ProbitLikelihood())
    model = KINDS[switch](x, y, bound_noise=True)
    model.likelihood.requires_grad_(False)
    with pytest.raises(ValueError, match="does not require a gradient"):
        model.fit(max_iter=1)
