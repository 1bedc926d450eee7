import torch

from gpyx.linalg import DenseCovariance
from gpyx.linalg.trend import fit_trend

from ..suite.tools import close, regression

X, Y = regression(6)
NOISE = torch.tensor([[0.1]], dtype=torch.float64)


def fit(lengthscale, values, scale=1.0):
    covariance = DenseCovariance(lambda x: scale * (-(x[:, None] - x).square().sum(-1) / lengthscale).exp(), X)
    return fit_trend(covariance, X, values, NOISE)


def test_first_and_second_derivatives():
    def terms(lengthscale, values):
        trend = fit(lengthscale, values)
        return trend.quadratic, trend.logdet, trend.coefficients

    inputs = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), Y[:, None].clone().requires_grad_()
    assert torch.autograd.gradcheck(terms, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(terms, inputs, fast_mode=True)


def test_a_member_without_a_factor_is_marked_and_spoils_no_other():
    scale = torch.tensor([1.0, -1.0], dtype=torch.float64).view(2, 1, 1).requires_grad_()
    both = fit(2.0, Y.expand(2, -1).unsqueeze(-1), scale)
    assert both.failed.tolist() == [False, True]
    close(both.quadratic[0], fit(2.0, Y[:, None]).quadratic)
    assert torch.autograd.grad(both.logdet.sum(), scale)[0][0].isfinite().all()
