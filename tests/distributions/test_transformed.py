import math

import pytest
import scipy.integrate
import scipy.stats
import torch

from gpyx.distributions import Normal, Prediction, Transformed
from gpyx.transforms import Affine, BoxCox, Log, SinhArcSinh, TanhSum, YeoJohnson

from ..suite.tools import close


def normal(mean, variance=1.0):
    return Normal(torch.tensor([mean], dtype=torch.float64), torch.tensor([variance], dtype=torch.float64))


class StudentT(Prediction):
    mean = variance = _sample = None

    def __init__(self, freedom):
        super().__init__(torch.zeros(1, dtype=torch.float64))
        self.law = scipy.stats.t(freedom)

    def _quantile(self, p):
        return torch.as_tensor(self.law.ppf(p)) + torch.zeros(1)

    def _log_prob(self, y):
        return torch.as_tensor(self.law.logpdf(y.detach()))

    def _cdf(self, y):
        return torch.as_tensor(self.law.cdf(y.detach()))


def integral(prediction, function, lower, upper):
    return scipy.integrate.quad(lambda y: function(y) * prediction.log_prob(y).exp().item(), lower, upper)[0]


def test_log_normal():
    prediction = Transformed(normal(0.0), Log())
    actual = [prediction.median, prediction.mean, prediction.variance, *prediction.interval(), prediction.log_prob(2)]
    close(torch.cat(actual), [1, 1.648721, 4.670774, 0.140863, 7.099071, -1.852312], 1e-6)
    close(prediction.cdf([-1, 0, math.inf]), [0, 0, 1])
    assert prediction.log_prob([-1, 0, math.inf]).isneginf().all()
    close(Transformed(normal(0.0, 9.0), Log()).variance, [math.expm1(9) * math.exp(9)], 1e-6)


@pytest.mark.parametrize(
    ("base", "transform"),
    [
        (normal(1.5), BoxCox(-0.5)),
        (normal(-1.0), BoxCox(0.7)),
        (normal(-9.0), BoxCox(1.0)),
        (normal(60.0), BoxCox(-1.0)),
        (normal(-0.5), YeoJohnson(3.0)),
        (normal(0.4), TanhSum()),
        (StudentT(4), BoxCox(0.5)),
    ],
)
def test_density_cdf_and_quantiles_agree(base, transform):
    prediction = Transformed(base, transform.requires_grad_(False))
    levels = torch.tensor([[1e-4], [0.1], [0.6], [0.999]], dtype=torch.float64)
    quantiles = prediction.quantile(levels)
    assert quantiles.isfinite().all()
    close(prediction.cdf(quantiles), levels)
    assert integral(prediction, lambda y: 1, quantiles[1].item(), quantiles[2].item()) == pytest.approx(0.5)
    assert not prediction.quantile([[0], [1]]).isnan().any()
    draws = prediction.sample(4000, seed=0)
    assert draws.isfinite().all()
    assert (draws <= quantiles[2]).double().mean() == pytest.approx(0.6, abs=0.03)


def test_mass_without_an_inverse_is_dropped():
    prediction = Transformed(normal(1.5), BoxCox(-0.5))
    close(prediction.cdf(1.0), [scipy.stats.norm.cdf(-1.5) / scipy.stats.norm.cdf(0.5)])
    close(prediction.quantile([[0], [1]]), [[0], [math.inf]])


@pytest.mark.parametrize(
    ("base", "transform", "lower"),
    [
        (normal(-1.0), BoxCox(0.7), 0),
        (normal(0.3, 0.5), SinhArcSinh(0.4, 0.7), -math.inf),
        (normal(0.4), TanhSum(), -math.inf),
        (StudentT(6), Affine(1.0, 2.0), -math.inf),
    ],
)
def test_moments_equal_adaptive_quadrature(base, transform, lower):
    prediction = Transformed(base, transform.requires_grad_(False))
    mean = integral(prediction, lambda y: y, lower, math.inf)
    close(prediction.mean, [mean], 1e-6)
    close(prediction.variance, [integral(prediction, lambda y: (y - mean) ** 2, lower, math.inf)], 1e-6)


@pytest.mark.parametrize(("base", "transform"), [(normal(1.5), BoxCox(-0.5)), (StudentT(4), Log())])
def test_a_moment_that_does_not_exist_points_to_the_median(base, transform):
    for name in ("mean", "variance"):
        with pytest.raises(ValueError, match=f"The {name} does not exist.*median"):
            getattr(Transformed(base, transform), name)


def test_zero_variance_and_a_remote_pole():
    close(Transformed(normal(1.0, 0.0), BoxCox(-0.5)).mean, [4.0])
    close(Transformed(normal(0.0, 0.01), BoxCox(-0.01)).mean, [math.exp(0.005)], 1e-4)
    assert Transformed(normal(-3.0, 0.0), BoxCox(1.0)).median == 0


@pytest.mark.parametrize("transform", [Log(), BoxCox(0.6), TanhSum()])
def test_gradients(transform):
    def results(mean, variance):
        prediction = Transformed(Normal(mean, variance), transform)
        return prediction.mean, prediction.variance, prediction.quantile(0.8), prediction.log_prob(2), prediction.cdf(2)

    moments = torch.tensor([[-0.5, 4.0], [0.8, 0.01]], dtype=torch.float64)
    assert torch.autograd.gradcheck(results, [row.requires_grad_() for row in moments], fast_mode=True)
