import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from gpyx.distributions.node_transform import NodeTransform
from gpyx.distributions.student import StudentT, t_cdf, t_log_density, t_quantile
from gpyx.distributions.student_mixture import StudentMixture
from gpyx.transforms import BoxCox

from ..suite.tools import close


@pytest.mark.parametrize("freedom", [1, 2, 5, 29, 199, 100_000])
def test_cdf_density_and_quantile_match_scipy_far_into_the_tail(freedom, device):
    p = np.concatenate([np.logspace(-40, -1, 50), np.linspace(0.1, 0.999, 50)])
    t = torch.tensor(stats.t.ppf(p, freedom), device=device)
    exact = torch.tensor(stats.t.cdf(t.cpu(), freedom), device=device)
    close(t_cdf(t, freedom) / exact, np.ones(100), 1e-9)
    close(t_log_density(t, freedom), stats.t.logpdf(t.cpu(), freedom))
    close(t_quantile(exact, freedom), t)
    ends = t.new_tensor([-math.inf, 0, math.inf])
    close(t_cdf(ends, freedom), [0, 0.5, 1], 1e-15)
    close(t_quantile(t.new_tensor([0, 0.5, 1]), freedom), ends)


def test_gradients_and_samples():
    t = torch.tensor([-3.0, 0.0, 0.7], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda t: (t_cdf(t, 4), t_quantile(t.sigmoid(), 4)), t)
    draws = StudentT(torch.ones(1).double(), 2 * torch.ones(1).double(), 3).sample(5000, seed=0)[:, 0]
    assert stats.kstest(draws, stats.t(3, 1, 2).cdf).pvalue > 0.01


LOCATIONS, SCALES = np.array([[0.2, 1.0], [0.5, 1.4], [0.0, 0.7]]), np.array([0.5, 0.8, 0.3])


def mixture(weights, powers, freedom=6):
    transform = None
    if powers is not None:
        raws = {"raw_power": torch.tensor(powers, dtype=torch.float64)}
        transform = NodeTransform(BoxCox(), raws, torch.Size(), torch.arange(3).view(3, 1, 1))
    location = torch.tensor(LOCATIONS).unsqueeze(-1)
    scale, weights = (torch.tensor(part, dtype=torch.float64).view(3, 1, 1) for part in (SCALES, weights))
    error = torch.zeros(1, 1, dtype=torch.float64)
    return StudentMixture(
        location, scale.expand(3, 2, 1), freedom, weights, transform, cdf_error=error, dtype=torch.float64
    )


def scipy_cdf(y, point, weights, powers):
    powers, base = np.array(powers), stats.t(6, LOCATIONS[:, point], SCALES)
    below, above = (np.where(side * powers > 0, cut(-1 / powers), 0) for side, cut in ((1, base.cdf), (-1, base.sf)))
    return weights @ ((base.cdf((y**powers - 1) / powers) - below) / (1 - below - above))


@pytest.mark.parametrize("weights", [[0.5, 0.3, 0.2], [0.995, 0.004, 0.001], [0.8, 0.3, -0.1]])
def test_the_mixture_agrees_with_scipy_where_mass_has_no_inverse(weights):
    powers = [0.6, -0.5, 0.01]
    prediction = mixture(weights, powers)
    for p in (0.001, 0.025, 0.5, 0.975):
        roots = [
            optimize.brentq(lambda y, i=i, p=p: scipy_cdf(y, i, np.array(weights), powers) - p, 1e-12, 1e9, maxiter=500)
            for i in range(2)
        ]
        close(prediction.quantile(p), roots)
        close(prediction.cdf(roots), [p, p])
        lower, upper, _ = prediction._chunks[0].bracket(torch.full((2, 1), p, dtype=torch.float64))
        assert (lower[:, 0].numpy() <= roots).all() and (roots <= upper[:, 0].numpy()).all()
    close(prediction.quantile([[0.0], [1.0]]), [[0, 0], [math.inf, math.inf]])
    close(prediction.log_prob(2.0).exp(), (prediction.cdf(2 + 1e-6) - prediction.cdf(2 - 1e-6)) / 2e-6, 1e-7)
    levels = prediction.cdf(prediction.sample(2000, seed=0))
    assert stats.kstest(levels.flatten(), "uniform").pvalue > 0.01


def test_a_heavy_component_narrows_the_bracket():
    lower, upper, quantiles = mixture([0.99, 0.005, 0.005], None)._chunks[0].bracket(torch.full((2, 1), 0.5).double())
    assert (upper - lower < 0.05 * (quantiles.amax(0) - quantiles.amin(0))).all()


def test_moments_exist_only_where_the_tail_is_light_enough():
    weights = np.array([0.5, 0.3, 0.2])
    plain = mixture(weights, None)
    close(plain.mean, weights @ LOCATIONS)
    close(plain.variance, weights @ (LOCATIONS**2 + 1.5 * SCALES[:, None] ** 2) - (weights @ LOCATIONS) ** 2)
    quarter = mixture(weights, [0.3] * 3)  # y grows like the power 3.3 of a score with six degrees of freedom
    grid = torch.logspace(-12, 12, 4001, dtype=torch.float64)[:, None]
    close(quarter.mean, torch.trapezoid(grid**2 * quarter.log_prob(grid).exp(), grid.log(), dim=0), 1e-3)
    for prediction, name in [
        (quarter, "variance"),
        (mixture(weights, [1.0, 0.0, 1.0], freedom=500), "mean"),
        (mixture(weights, [1.0, -0.1, 1.0], freedom=500), "mean"),
        (mixture(weights, None, freedom=2), "variance"),
        (mixture(weights, None, freedom=1), "mean"),
    ]:
        with pytest.raises(ValueError, match=f"{name} does not exist.*median"):
            getattr(prediction, name)
