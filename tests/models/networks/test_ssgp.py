import gpytorch
import pytest
import torch

import gpyx
from gpyx.metrics import mnlp, rmse

from ...suite.models import GaussianContract, Variant
from ...suite.tools import TanhKernel, Watch, close, perturb, regression


class TestLearned(GaussianContract):
    has_whole_searches = True

    def make(self, x, y, **options):
        return gpyx.SSGP(x, y, num_frequencies=3, learn_frequencies=True, **options)


class TestMoreFeaturesThanRows(Variant, GaussianContract):
    def make(self, x, y, **options):
        return gpyx.SSGP(x, y, num_frequencies=50, nu=1.5, **options)


def learns(model):
    return "kernel.base_kernel.raw_unit_frequencies" in dict(model.named_parameters())


def test_starting_values_are_those_of_the_thesis():
    x, y = regression()
    model = gpyx.SSGP(x, y, num_frequencies=4, standardize=False)
    close(model.kernel.base_kernel.lengthscale[0], (x.amax(0) - x.amin(0)) / 2)
    close(model.kernel.outputscale, y.var(correction=0))
    close(model.likelihood.noise[0], y.var(correction=0) / 4)


def test_defaults_follow_the_size_of_the_data():
    assert not learns(gpyx.SSGP(*regression(500, 8)))
    assert learns(gpyx.SSGP(*regression(10_000, 8)))
    assert learns(gpyx.SSGP(*regression(500, 2), num_frequencies=5))
    assert not learns(gpyx.SSGP(*regression(500, 2), num_frequencies=200))
    assert gpyx.SSGP(*regression(100, 2), learn_frequencies=True).num_frequencies < 20


@pytest.mark.parametrize("seed", range(3))
def test_defaults_match_the_exact_gp_on_few_rows(seed):
    x, y = regression(600, 1, seed=seed)
    exact, sparse = (kind(x[:100], y[:100], seed=seed).fit().predict(x[100:]) for kind in (gpyx.GP, gpyx.SSGP))
    assert rmse(sparse, y[100:]) < 1.15 * rmse(exact, y[100:])
    assert mnlp(sparse, y[100:]) < mnlp(exact, y[100:]) + 0.25


def test_fit_finds_the_inputs_that_matter():
    x, _ = regression(400, 12)
    y = torch.sin(1.5 * x[:, 3]) * x[:, 8] + 0.1 * torch.randn(400, dtype=torch.float64)
    model = gpyx.SSGP(x, y, num_frequencies=8, learn_frequencies=True).fit(max_iter=60)
    assert set(model.frequencies.square().mean(0).topk(2).indices.tolist()) == {3, 8}


def test_frequencies_are_in_the_units_of_x():
    x = 1000 * torch.rand(200, dtype=torch.float64)
    model = gpyx.SSGP(x, torch.sin(0.02 * x) + 0.01 * torch.randn_like(x), num_frequencies=4, learn_frequencies=True)
    assert (model.fit().frequencies.abs() - 0.02).abs().min() < 1e-4


@pytest.mark.usefixtures("short_starts")
def test_fit_keeps_lengthscales_that_the_user_set_or_froze():
    x, y = regression()
    chosen, frozen = (gpyx.SSGP(x, y, num_frequencies=4) for _ in range(2))
    chosen.kernel.base_kernel.lengthscale = 0.3
    start = chosen.loss().item()
    assert chosen.fit(max_iter=2).history.losses[0] == pytest.approx(start)
    before = frozen.kernel.base_kernel.raw_lengthscale.requires_grad_(False).clone()
    assert torch.equal(frozen.fit(max_iter=2).kernel.base_kernel.raw_lengthscale, before)


def test_memory_does_not_grow_with_rows_times_features():
    x, y = regression(200_000, 1)
    model = gpyx.SSGP(x[:60_000], y[:60_000], num_frequencies=50, learn_frequencies=True)
    with Watch() as watch:
        model.loss().backward()
        prediction = model.predict(x)
    assert watch.largest < 2_000_000
    close(prediction.variance[-7:], model.predict(x[-7:]).variance, 1e-12)


def test_predicting_and_conditioning_do_not_revisit_the_training_rows():
    x, y = regression(1000)
    model = gpyx.GP(x, y, TanhKernel())
    model.predict(x[:1])
    TanhKernel.rows_seen = 0
    with Watch() as watch:
        model.predict(x[:1])
    assert watch.largest < 100
    model.condition_on(x[:3], y[:3]).predict(x[:1])
    assert TanhKernel.rows_seen < 12


@pytest.mark.filterwarnings("ignore::gpyx.PrecisionWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("factor", [1, 200])
def test_little_noise_and_long_lengthscales(dtype, factor):
    x = torch.rand(2000, dtype=torch.float64)
    model = gpyx.SSGP(x, torch.sin(6 * x), num_frequencies=12, learn_frequencies=True, noise=1e-4, dtype=dtype)
    model.kernel.base_kernel.lengthscale = factor * model.kernel.base_kernel.lengthscale
    model.loss().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    assert min(model.predict(x, latent=True).variance.min(), model.loo(latent=True).variance.min()) >= 0


@pytest.mark.usefixtures("short_starts")
def test_a_strong_signal_in_float32_gets_a_sound_fit_without_float64():
    x = torch.rand(50_000)
    y = torch.sin(6 * x) + 0.01 * torch.randn_like(x)
    model = gpyx.SSGP(x, y, num_frequencies=50, noise=1e-4, dtype=torch.float32)
    prediction = model.fit(max_iter=5).predict(x[:500], latent=True)
    assert rmse(prediction, torch.sin(6 * x[:500])) < 1e-3
    assert 0 < prediction.variance.min() <= prediction.variance.max() < 1e-5


def test_ordinary_data_stays_in_float32():
    x, y = regression(2000)
    single, double = (gpyx.SSGP(x, y, num_frequencies=10, dtype=dtype) for dtype in (torch.float32, torch.float64))
    close(single.loss(), double.loss(), 1e-4)


class TestSampledFunctions:
    def test_have_the_posteriors_moments(self):
        x, y = regression()
        model = perturb(gpyx.SSGP(x, 3 * y + 10, num_frequencies=4, mean=gpytorch.means.LinearMean(2)))
        values, posterior = model.sample_functions(40_000)(2 * x[:4]), model(2 * x[:4])
        close((values.mean(0) - posterior.mean) / posterior.stddev, torch.zeros(4), 0.03)
        close(
            values.mT.cov() / posterior.stddev.outer(posterior.stddev),
            posterior.covariance_matrix / posterior.stddev.outer(posterior.stddev),
            0.03,
        )

    def test_are_fixed_differentiable_functions(self, small_chunks):
        x, y = regression()
        model = gpyx.SSGP(x, y, num_frequencies=4)
        draws = model.sample_functions(3, seed=1)
        values = draws(x)
        close(model.sample_functions(3, seed=1)(x), values)
        assert not torch.equal(model.sample_functions(3)(x), model.sample_functions(3)(x))
        perturb(model)
        close(torch.stack([draw(x[5:9]) for draw in draws]), values[:, 5:9])
        assert torch.autograd.gradcheck(draws[1], x[:2].clone().requires_grad_())

    def test_take_batches(self):
        x, y = regression(batch=(2,))
        assert gpyx.SSGP(x, y, num_frequencies=4).sample_functions(3)(x[0, :5]).shape == (3, 2, 5)
        assert gpyx.SSGP(x[0], y.mT, num_frequencies=4).sample_functions(3)(x[:, :5]).shape == (3, 2, 5, 2)

    def test_need_features(self):
        with pytest.raises(TypeError, match="needs a feature kernel"):
            gpyx.GP(*regression()).sample_functions(1)
