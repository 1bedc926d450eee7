"""Feature kernels in an unmodified ``ExactGP``, with GPyTorch's default strategy on the same kernel as the oracle."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

from ..suite.tools import ResidualKernel, StockGP, TanhKernel, Watch, close, gradients, perturb, regression


class Densified(Kernel):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x1, x2, **params):
        return self.inner.features(x1) @ self.inner.features(x2).mT


def pair(x, y, likelihood=None):
    model = perturb(StockGP(x, y, TanhKernel(), likelihood)).eval()
    return model, StockGP(x, y, Densified(model.covar_module), model.likelihood, model.mean_module).eval()


def agree(first, second):
    close(first.mean, second.mean)
    close(first.covariance_matrix, second.covariance_matrix.expand_as(first.covariance_matrix))


@pytest.mark.parametrize(
    "kernel", [lambda: ScaleKernel(TanhKernel()), lambda: TanhKernel() + ScaleKernel(TanhKernel())]
)
def test_training_rows_are_never_computed_again(kernel):
    x, y = regression(500)
    model = StockGP(x, y, kernel()).eval()
    model(x[:2])
    TanhKernel.rows_seen = 0
    assert model(x[:3]).variance.shape == (3,)
    assert model.get_fantasy_model(x[:4], y[:4])(x[:3]).variance.shape == (3,)
    assert TanhKernel.rows_seen < 30


def test_many_test_points_need_no_square_matrix():
    x, y = regression(50)
    model = StockGP(x, y, ResidualKernel()).eval()
    with Watch() as watch:
        assert model.likelihood(model(regression(3000)[0])).variance.min() > 0
    assert watch.largest < 3000 * 10


@pytest.mark.parametrize(("inputs", "targets"), [((), ()), ((), (3,)), ((3,), (3,)), ((3,), (2, 3))])
def test_batches_of_fantasies(inputs, targets):
    x, y = regression(20)
    new_x, new_y = regression(4, batch=inputs, seed=1)[0], regression(4, batch=targets, seed=2)[1]
    results = []
    for model in pair(x, y):
        model(x[:2])
        results.append(model.get_fantasy_model(new_x, new_y)(x[:5] + 0.1))
    agree(*results)


def test_fixed_noise_with_fantasies():
    x, y = regression(24)
    noise = torch.tensor([0.01, 1.0] * 12, dtype=torch.float64)
    model, oracle = pair(x[:20], y[:20], FixedNoiseGaussianLikelihood(noise[:20], learn_additional_noise=True))
    agree(model(x[:5]), oracle(x[:5]))
    _, oracle = pair(x, y, FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True))
    agree(model.get_fantasy_model(x[20:], y[20:], noise=noise[20:])(x[:5]), oracle(x[:5]))


def test_gradients_reach_test_inputs_and_on_request_the_parameters():
    x, y = regression(20)
    results = []
    for model in pair(x, y):
        new = regression(3, batch=(2,), seed=1)[0].requires_grad_()
        with gpytorch.settings.detach_test_caches(False):
            of_parameters = gradients(model(new).mean, model)
        for _ in range(2):
            posterior = model(new)
            (posterior.mean + posterior.variance).sum().backward()
        results.append(torch.cat([new.grad.flatten(), of_parameters]))
    close(*results)


@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")
def test_missing_observations_take_the_default_strategy():
    x, y = regression(20)
    y[3] = float("nan")
    with gpytorch.settings.observation_nan_policy("mask"):
        close(*(model(x[:5]).mean for model in pair(x, y)))
