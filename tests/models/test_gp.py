import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import gpyx

from ..suite.models import GaussianContract, Variant, same
from ..suite.tools import ResidualKernel, TanhKernel, close, dense_log_evidence, dense_posterior, perturb, regression


class TestDense(GaussianContract):
    has_whole_searches = True

    def make(self, x, y, **options):
        return gpyx.GP(x, y, **options)


class TestWithAResidualDiagonal(Variant, GaussianContract):
    def make(self, x, y, **options):
        num_dims = 1 if np.ndim(x) == 1 else np.shape(x)[-1]
        return gpyx.GP(x, y, ScaleKernel(ResidualKernel(num_dims)), **options)


KERNELS = pytest.mark.parametrize("kernel", [MaternKernel, TanhKernel, ResidualKernel])


def test_equals_scikit_learn():
    x, y = regression(30)
    model = perturb(gpyx.GP(x, y, mean=gpytorch.means.ZeroMean(), standardize=False))
    lengthscale = model.kernel.base_kernel.lengthscale[0].detach().numpy()
    kernel = model.kernel.outputscale.item() * kernels.RBF(lengthscale) + kernels.WhiteKernel(
        model.likelihood.noise.item()
    )
    other = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(x.numpy(), y.numpy())
    mean, stddev = other.predict(x.numpy() + 0.3, return_std=True)
    close(model.log_evidence(), other.log_marginal_likelihood_value_)
    close(model.predict(x + 0.3).mean, mean)
    close(model.predict(x + 0.3).stddev, stddev)


@KERNELS
@pytest.mark.parametrize("noise", [[0.01, 1.0] * 10, 0.3])
def test_known_noise_equals_dense_algebra_in_raw_units(kernel, noise, small_chunks):
    x, y = regression(20)
    x, y, noise = 7 * x + 3, 5 * y - 2, torch.tensor(noise, dtype=torch.float64)
    model = perturb(gpyx.GP(x, y, kernel(), noise=noise))
    both = torch.cat([x, x[:4], x[:4] + 0.5])  # four test rows repeat training rows
    prior = model.prior(both)
    close(
        prior.covariance_matrix,
        y.var(correction=0) * model.kernel((both - x.mean(0)) / x.std(0, correction=0)).to_dense(),
    )
    residual = y - prior.mean[:20]
    close(model.log_evidence(), dense_log_evidence(prior.covariance_matrix[:20, :20], noise, residual))
    mean, covariance = dense_posterior(prior.covariance_matrix, noise, residual)
    close(model(both[20:]).mean, mean + prior.mean[20:])
    close(model(both[20:]).covariance_matrix, covariance)
    close(model.loo().variance, model.loo(latent=True).variance + noise)


def test_known_noise_of_new_rows():
    x, y = regression(20)
    model = gpyx.GP(x[:15], y[:15], TanhKernel(), noise=0.1)
    close(model.predict(x).variance, model.predict(x, latent=True).variance + 0.1)
    whole = gpyx.GP(x, y, TanhKernel(), noise=[0.1] * 15 + [0.7] * 5)
    whole.load_state_dict(model.state_dict())
    same(model.condition_on(x[15:], y[15:], noise=0.7).predict(x, noise=0.2), whole.predict(x, noise=0.2))
    with pytest.raises(ValueError, match="noise="):
        whole.condition_on(x, y)
    with pytest.raises(ValueError, match="learns its noise"):
        gpyx.GP(x, y).condition_on(x, y, noise=0.1)


def test_a_dense_model_interpolates_and_a_low_rank_one_says_that_it_cannot():
    x, y = regression(10)
    close(gpyx.GP(x, y, MaternKernel(), noise=0).predict(x).mean, y, 1e-6)
    with pytest.raises(ValueError, match="cannot interpolate"):
        gpyx.GP(x, y, TanhKernel(), noise=0)


def test_a_fixed_noise_likelihood_holds_standardised_noise():
    x, y = regression(10)
    noise = torch.linspace(0.1, 1, 10, dtype=torch.float64)
    model = gpyx.GP(x, y, likelihood=FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True))
    total = (noise + model.likelihood.second_noise) * y.var(correction=0)
    close(model.log_evidence(), gpyx.GP(x, y, noise=total).log_evidence())


@KERNELS
def test_columns_of_y_are_independent_given_the_shared_parts(kernel):
    x, y = regression(20)
    y, kernel = torch.stack([y, 100 * y.flip(0) + 7], -1), kernel()
    model, alone = gpyx.GP(x, y, kernel), [gpyx.GP(x, column, kernel) for column in y.mT]
    close(model.log_evidence(), sum(member.log_evidence() for member in alone))
    close(model.predict(x[:3]).variance, torch.stack([member.predict(x[:3]).variance for member in alone], -1))
    close(model.loo().mean, torch.stack([member.loo().mean for member in alone], -1))
    close(model(x[:3]).covariance_matrix[1::2, 1::2], alone[1](x[:3]).covariance_matrix)
    assert model.fit(max_iter=3).condition_on(x[:2], y[:2]).predict(x[:3]).sample(4).shape == (4, 3, 2)


@KERNELS
def test_batches_of_test_inputs(kernel):
    model, new = gpyx.GP(*regression(20), kernel()), regression(4, batch=(2, 3), seed=1)[0]
    close(model.predict(new).variance[1, 2], model.predict(new[1, 2]).variance)
    close(model(new).covariance_matrix[1, 2], model(new[1, 2]).covariance_matrix)
    assert model(new).rsample(torch.Size([5])).shape == (5, 2, 3, 4)


def test_parts_are_used_and_keep_their_values():
    kernel, likelihood = RBFKernel().initialize(lengthscale=0.5), GaussianLikelihood().initialize(noise=0.25)
    model = gpyx.GP(*regression(), kernel, likelihood=likelihood).fit(max_iter=0)
    assert model.kernel is kernel and model.likelihood is likelihood
    assert (kernel.lengthscale.item(), likelihood.noise.item()) == pytest.approx((0.5, 0.25))


def test_setters_optimisers_and_new_parts_reach_the_next_prediction():
    x, y = regression()
    model = gpyx.GP(x, y)

    def step():
        model.loss().backward()
        torch.optim.SGD(model.parameters(), lr=0.01).step()

    for change in [
        lambda: model.initialize(**{"likelihood.noise": 0.9}),
        step,
        lambda: setattr(model, "kernel", MaternKernel(2.5).double()),
        lambda: setattr(model.kernel, "nu", 0.5),
    ]:
        model.predict(x)
        change()
        same(model.predict(x), gpyx.GP(x, y, model.kernel, mean=model.mean, likelihood=model.likelihood).predict(x))


def test_a_cache_made_in_inference_mode_still_gives_gradients():
    x, y = regression()
    model = gpyx.GP(x, y, TanhKernel())
    with torch.inference_mode():
        model.predict(x)
    point = x[:1].clone().requires_grad_()
    assert torch.autograd.grad(model.predict(point).variance.sum(), point)[0].abs().sum() > 0


def test_the_loss_adds_the_priors_to_the_evidence():
    prior = gpytorch.priors.GammaPrior(2.0, 3.0)
    model = gpyx.GP(*regression(), RBFKernel(lengthscale_prior=prior))
    close(model.loss(), -model.log_evidence() - prior.log_prob(model.kernel.lengthscale).sum())


@pytest.mark.filterwarnings("ignore::gpyx.GpyxWarning")
def test_the_noise_floor_follows_the_precision():
    x = torch.linspace(0, 3, 30, dtype=torch.float64)
    model = gpyx.GP(x, x.sin()).fit()
    assert 1e-8 <= model.likelihood.noise.item() < 1e-7
    assert 1e-4 <= model.float().likelihood.noise.item() < 2e-4


def test_fit_finds_a_signal_far_finer_than_the_starting_lengthscale():
    x = torch.linspace(0, 1, 150, dtype=torch.float64)
    model = gpyx.GP(x, torch.sin(80 * x) + 0.1 * torch.randn_like(x)).fit()
    assert gpyx.metrics.rmse(model.predict(x), torch.sin(80 * x)) < 0.1


def test_fit_does_not_stall_where_many_inputs_leave_all_rows_uncorrelated():
    x, _ = regression(250, 80)
    y = x[:, 0].square() + x[:, 1].square()
    assert gpyx.metrics.nmse(gpyx.GP(x[:200], y[:200]).fit(max_iter=60).predict(x[200:]), y[200:]) < 0.1


def test_a_large_offset_survives_float32():
    x, y = regression()
    close(gpyx.GP(x + 1e9, y, dtype=torch.float32).predict(x + 1e9).mean, gpyx.GP(x, y).predict(x).mean, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": [0.1] * 3}, "noise must be one number, or one for each row"),
        ({"noise": [0.1] * 29 + [-1.0]}, "noise must be .* row 29"),
        ({"noise": 0.1, "min_noise": 0.1}, "Give one"),
        ({"noise": 0.1, "likelihood": GaussianLikelihood()}, "Give one"),
        ({"min_noise": 0}, "min_noise must be"),
        ({"dtype": torch.int64}, "dtype must be"),
        ({"mean": 0.0}, "mean must be"),
        ({"likelihood": "probit"}, "likelihood must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options_raise_before_anything_changes(options, message):
    kernel = RBFKernel()
    with pytest.raises((ValueError, TypeError), match=message):
        gpyx.GP(*regression(), kernel, **options)
    assert kernel.dtype == torch.float32


def test_a_model_prints():
    assert "GreaterThan(1.000E-08)" in repr(gpyx.GP(*regression()).likelihood)


def test_nan_is_never_an_answer():
    x, y = regression()
    model = gpyx.GP(x, y, TanhKernel())
    model.mean.raw_constant.data.fill_(float("nan"))
    for ask in (model.log_evidence, model.loo, model.fit, lambda: model.predict(x), lambda: model(x)):
        with pytest.raises(gpyx.NumericalError):
            ask()


def test_a_whole_number_setting_that_changes_is_noticed():
    x, y = regression(8)
    model, fresh = (gpyx.GP(x, y, gpytorch.kernels.PolynomialKernel(power)) for power in (2, 3))
    model.predict(x)
    model.kernel.power = 3
    close(model.predict(x).mean, fresh.predict(x).mean)
