import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gpyx.distributions import Normal

from ..suite.tools import close


def normal(mean=(0.0, 1.0, 2.0), variance=4.0):
    return Normal(torch.tensor(mean, dtype=torch.float64), torch.tensor(variance, dtype=torch.float64))


@given(st.floats(-50, 50), st.floats(0.01, 30), st.floats(1e-6, 1 - 1e-6), st.floats(-30, 30))
def test_equals_scipy(mean, stddev, p, z):
    ours, theirs, y = normal(mean, stddev**2), stats.norm(mean, stddev), mean + z * stddev
    close(ours.quantile(p), theirs.ppf(p))
    close(torch.stack(ours.interval(p)), np.array(theirs.interval(p)))
    close(ours.log_prob(y), theirs.logpdf(y))
    close(ours.cdf(y).log(), theirs.logcdf(y))


def test_samples_are_independent_with_the_right_moments():
    prediction = normal()
    samples = prediction.sample(100_000)
    close(samples.mean(0), prediction.mean, 0.03)
    close(samples.mT.cov(), 4 * torch.eye(3), 0.05)
    assert torch.equal(prediction.sample(2, seed=3), prediction.sample(2, seed=3))
    assert not torch.equal(prediction.sample(2), prediction.sample(2))


def test_arguments_broadcast_but_a_column_of_targets_is_squeezed():
    assert normal().quantile([[0.1], [0.9]]).shape == (2, 3)
    assert normal().log_prob(np.zeros((3, 1))).shape == (3,)


def test_zero_variance_gives_no_nan():
    prediction = normal(variance=0.0)
    close(torch.stack(prediction.interval()), [[0.0, 1.0, 2.0]] * 2)
    assert not (prediction.log_prob(1.0) + prediction.cdf(1.0)).isnan().any()


@pytest.mark.parametrize(
    ("method", "argument", "message"),
    [
        ("interval", 95, "such as 0.95"),
        ("quantile", 2, "between 0 and 1"),
        ("cdf", [0, 1], "does not broadcast"),
        ("log_prob", [0, np.nan, 1], "row 1"),
    ],
)
def test_bad_arguments(method, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(normal(), method)(argument)


@pytest.mark.parametrize("points", [3, 200])
def test_intervals_of_several_levels_at_few_and_at_many_points(points):
    mean = torch.arange(points, dtype=torch.float64)
    lower, upper = Normal(mean, torch.ones_like(mean)).interval([[0.5], [0.95]])
    close(upper - mean, torch.tensor([[0.674490], [1.959964]]).expand(2, points), 1e-6)
    close(mean - lower, upper - mean)
