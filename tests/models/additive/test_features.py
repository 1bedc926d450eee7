"""TAG and TAAG through features."""

import gpytorch
import numpy as np
import pytest
import torch

import gpyx
from gpyx.experiments.problems.generators import simulator
from gpyx.kernels.additive_features import _spread_knots
from gpyx.metrics import coverage, median_rmse
from gpyx.models.additive import schedule

from ...suite.models import BatchContract, GaussianContract, ModelContract, Variant
from ...suite.tools import close, dense_log_evidence, perturb, regression


class TestTAG(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.TAG(x, y, transform=None, num_features=6, **options)


class TestTAAG(Variant, ModelContract, BatchContract):
    def make(self, x, y, **options):
        return gpyx.TAAG(x, y, num_features=9, **options)


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr(schedule, "_PILOT_ROWS", 40)
    monkeypatch.setattr(schedule, "_SAMPLE_ROWS", 80)


@pytest.mark.parametrize("nu", [None, 0.5, 2.5])
def test_the_evidence_is_the_bound_of_titsias(nu, device, small_chunks):
    x, y = regression(20, device=device)
    model = perturb(gpyx.TAAG(x, y, nu=nu, num_features=11, transform=None, standardize=False))
    kernel, stock = model.kernel.base_kernel, gpytorch.kernels

    def projected(lengthscale, rows, inducing):
        exact = (stock.RBFKernel() if nu is None else stock.MaternKernel(nu)).to(x)
        exact.lengthscale = 1.0

        def product(a, b):
            pairs = zip((a / lengthscale).mT, (b / lengthscale).mT, strict=True)
            return torch.stack([exact(*pair).to_dense() for pair in pairs]).prod(0)

        return product(rows, inducing) @ torch.linalg.solve(product(inducing, inducing), product(inducing, rows))

    lines = sum(
        kernel.weights[k] * projected(kernel.lengthscale[0, k], x[:, [k]], kernel.knots[k, :, None]) for k in range(2)
    )
    q = lines.lerp(projected(kernel.interaction_lengthscale, x, kernel.points), kernel.interaction)
    signal, noise = model.kernel.outputscale, model.likelihood.noise
    bound = dense_log_evidence(signal * q, noise, y - model.mean(x)) - signal * (1 - q.diagonal()).sum() / 2 / noise[0]
    close(model.log_evidence(), bound, 1e-6)


@pytest.mark.parametrize("kind", [gpyx.TAG, gpyx.TAAG])
def test_with_a_knot_and_a_point_at_every_row_it_is_the_exact_model(kind):
    x, y = regression(12)
    options = {"nu": 1.5} | ({"nugget": True} if kind is gpyx.TAAG else {})
    exact, sparse = perturb(kind(x, y, **options)), kind(x, y, num_features=48, **options)
    assert sparse.load_state_dict(exact.state_dict(), strict=False).unexpected_keys == []
    close(sparse.log_evidence(), exact.log_evidence(), 1e-6)
    close(sparse(x + 0.3).covariance_matrix, exact(x + 0.3).covariance_matrix, 1e-6)
    close(sparse.loo().median, exact.loo().median, 1e-6)
    close(sparse.sobol_indices().total, exact.sobol_indices().total, 1e-6)
    close(sparse.main_effects()[1].stddev, exact.main_effects()[1].stddev, 1e-6)


def test_many_noisy_rows_beat_the_exact_model_on_few(monkeypatch):
    monkeypatch.setattr(schedule, "_SAMPLE_ROWS", 600)
    monkeypatch.setattr(gpyx.models.pilot, "_ROWS", 200)
    random = np.random.default_rng(0)
    data = simulator(random, function="borehole", design="sobol", rows=3000, test_rows=300)
    x, new, truth, noise = data["x_train"], data["x_test"], data["y_test"], 0.01 * data["y_train"].std()
    y = data["y_train"] + noise * random.standard_normal(3000)
    many, few = gpyx.TAAG(x, y, nugget=True, num_features=160).fit(), gpyx.TAAG(x[:150], y[:150], nugget=True).fit()
    assert median_rmse(many.predict(new), truth) < 0.5 * median_rmse(few.predict(new), truth)
    assert 0.9 < coverage(many.predict(new), truth + noise * random.standard_normal(300)) < 0.99


def test_without_a_nugget_the_noise_takes_up_what_the_features_miss(small_samples):
    data = simulator(np.random.default_rng(0), function="interacting_waves", design="sobol", rows=200, test_rows=200)
    model = gpyx.TAAG(data["x_train"], data["y_train"], num_features=48).fit(max_iter=30)
    prediction = model.predict(data["x_test"])
    assert median_rmse(prediction, data["y_test"]) < 0.01 * data["y_test"].std()
    assert coverage(prediction, data["y_test"]) > 0.9
    assert model.variance_factor == 1
    assert not gpyx.TAAG(*regression(9), nugget=0.1, num_features=8).likelihood.raw_noise.requires_grad


@pytest.mark.filterwarnings("ignore::gpyx.PrecisionWarning")
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"dtype": torch.float32},
        lambda: {"noise": [0.03, 0.05] * 75},
        lambda: {"shortcut": True, "refine": False, "nu": 2.5},
        lambda: {"likelihood": gpyx.likelihoods.LaplaceNoiseLikelihood()},
    ],
)
def test_other_parts_fit_on_samples_of_the_rows(options, small_samples):
    x, y = regression(150)
    model = gpyx.TAAG(x, y, num_features=40, transform=None, **options()).fit(max_iter=10)
    assert (model.loo(latent=True).mean - y).std() < 0.3
    assert model.main_effects()[0].stddev.isfinite().all()
    assert model.importance().dtype == model.dtype


def test_the_loss_of_a_subclass_keeps_all_its_rows_in_the_stages_on_a_sample(small_samples):
    x, y = regression(100)

    class Weighted(gpyx.TAAG):
        def loss(self):
            return super().loss() + self.mean(self._rows.x).square() @ y.abs()

    model = Weighted(x, y, num_features=12).fit(max_iter=2)
    assert "log_evidence" not in vars(model)


@pytest.mark.usefixtures("short_starts")
def test_a_memory_map_stays_on_disk_and_gives_the_same_fit(tmp_path, small_samples):
    x, y = (table.numpy() for table in regression(120))
    np.save(tmp_path / "x.npy", x)
    models = [gpyx.TAAG(each, y, num_features=12) for each in (np.load(tmp_path / "x.npy", mmap_mode="r"), x)]
    close(*(model.fit(max_iter=2).sobol_indices().total for model in models), 1e-5)
    assert "_stored" not in vars(models[0]._rows)


def test_a_model_without_its_rows_still_reports_its_effects(tmp_path):
    model = perturb(gpyx.TAAG(*regression(30), num_features=12))
    model.save(tmp_path / "model", prediction_only=True)
    loaded = gpyx.load(tmp_path / "model")
    for latent in (True, False):
        close(loaded.sobol_indices(latent=latent).total, model.sobol_indices(latent=latent).total)
        close(loaded.main_effects(latent=latent)[1].stddev, model.main_effects(latent=latent)[1].stddev)


def test_knots_serve_the_crowd_a_wild_value_and_few_levels():
    knots = _spread_knots(np.r_[np.linspace(0, 1, 100), 1000], 10)
    assert (knots[0], knots[-1], (knots <= 1).sum()) == (0, 1000, 5)
    assert set(_spread_knots(np.array([0.0, 1, 1, 5, 0]), 4)) == {0, 1, 5}


def test_refusals():
    x, y = regression(12)
    with pytest.raises(ValueError, match="num_features must be at least 8"):
        gpyx.TAAG(x, y, num_features=7)
    with pytest.raises(TypeError, match="num_features must be a whole number"):
        gpyx.TAG(x, y, num_features=10.0)
    with pytest.raises(ValueError, match="cannot interpolate"):
        gpyx.TAG(x, y, num_features=10, noise=0.0)
