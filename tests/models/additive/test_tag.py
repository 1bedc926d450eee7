import numpy as np
import pytest
import scipy.optimize
import torch
from gpytorch.likelihoods import StudentTLikelihood

import gpyx
from gpyx.experiments.problems.generators import simulator
from gpyx.metrics import coverage, interval_score, median_rmse
from gpyx.models.additive.algorithms import simplex_least_squares
from gpyx.models.additive.splines import AdditiveSplines
from gpyx.transforms import BoxCox, Log, SinhArcSinh, YeoJohnson

from ...suite.models import BatchContract, GaussianContract, ModelContract
from ...suite.tools import close, regression


class TestTAG(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.TAG(x, y, transform=None, **options)


class TestTAAG(ModelContract, BatchContract):
    has_whole_searches = True

    def make(self, x, y, **options):
        return gpyx.TAAG(x, y, nugget=True, **options)


def design(function, **options):
    data = simulator(np.random.default_rng(0), function=function, design="sobol", test_rows=200, **options)
    return [data[name] for name in ("x_train", "y_train", "x_test", "y_test")]


@pytest.mark.parametrize("spread", [0.1, 3.0])
def test_the_quadratic_programme_equals_scipy(spread):
    columns, target = torch.randn(2, 12, 5, dtype=torch.float64), spread * torch.randn(2, 12, dtype=torch.float64)
    for weights, a, b in zip(simplex_least_squares(columns, target), columns.numpy(), target.numpy(), strict=True):
        on_simplex = {"bounds": [(0, 1)] * 5, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
        found = scipy.optimize.minimize(
            lambda w, a=a, b=b: ((b - a @ w) ** 2).sum(), [0.2] * 5, tol=1e-12, **on_simplex
        )
        close(weights, found.x, 1e-5)


def test_splines_find_the_shares_and_the_noise():
    x = torch.rand(200, 3, dtype=torch.float64)
    parts = torch.stack([torch.sin(7 * x[:, 0]), 2 * x[:, 1], 0 * x[:, 2]], -1)
    z = parts.sum(-1, keepdim=True) + 0.1 * torch.randn(200, 1, dtype=torch.float64)
    splines = AdditiveSplines(x)
    fit = splines.fit(z, 15)
    close(splines.shares(fit), parts.var(0) / parts.var(0).sum(), 0.02)
    assert fit.unexplained.item() == pytest.approx(0.01 / z.var().item(), rel=0.3)


@pytest.mark.parametrize("refine", [False, True])
def test_importance_is_not_confused_with_wiggliness(refine):
    x, y, _, _ = design("exponential_waves")
    model = gpyx.TAG(x, y, refine=refine).fit()
    assert abs(model.transform.power) < (0.02 if refine else 1e-9)
    close(model.importance(bounds=[[0, 0], [1, 1]]), [0.76, 0.24], 0.01)
    first, second = model.kernel.base_kernel.lengthscale[0]
    assert first > second
    assert model.interaction() == 0


def test_taag_interpolates_and_beats_a_gp(monkeypatch):
    monkeypatch.setattr("gpyx.models.additive.calibration._ENOUGH_HELD_OUT", 12)  # the borehole test fits every fold
    x, y, new, held_out = design("interacting_waves")
    model = gpyx.TAAG(x, y).fit()
    close(model.predict(x).median, y, 1e-3)
    ours, plain = model.predict(new), gpyx.GP(x, y).fit().predict(new)
    assert median_rmse(ours, held_out) < 0.5 * median_rmse(plain, held_out)
    assert interval_score(ours, held_out) < interval_score(plain, held_out)
    model.variance_factor.fill_(1)
    assert coverage(ours, held_out) > coverage(model.predict(new), held_out) + 0.15


@pytest.mark.usefixtures("short_starts")
def test_no_fold_of_the_calibration_starts_from_parameters_that_saw_its_rows(monkeypatch):
    monkeypatch.setattr("gpyx.models.additive.calibration._ENOUGH_HELD_OUT", 5)  # every fold
    starts = []

    class Watched(gpyx.TAAG):
        def _last_stage(self, run, label="fit"):
            if label == "calibrate":
                starts.append(torch.nn.utils.parameters_to_vector(self.parameters()).detach())
            super()._last_stage(run, label)

    x, y, _, _ = design("interacting_waves", rows=5)
    model = Watched(x, y).fit(max_iter=2)
    for raw in filter(lambda raw: raw.requires_grad, model.parameters()):
        raw.data += 0.5 * torch.randn_like(raw)
    model.fit(max_iter=2)
    close(torch.stack(starts[:5]), torch.stack(starts[5:]), 1e-6)


def test_the_intervals_of_taag_hold_on_the_borehole_function():
    data = simulator(np.random.default_rng(0), function="borehole", test_rows=500)
    prediction = gpyx.TAAG(data["x_train"], data["y_train"]).fit().predict(data["x_test"])
    assert 0.9 <= coverage(prediction, data["y_test"]) <= 0.99


@pytest.mark.usefixtures("two_folds")
def test_the_variance_factor_scales_every_posterior_variance_and_no_mean(tmp_path):
    x, y = regression(8, batch=(2,))
    model, factor = gpyx.TAAG(x, y, transform=None), torch.tensor([1.0, 9.0], dtype=torch.float64)

    def moments():
        effect = model.main_effects(num_points=3)[0]
        parts = model.predict(x + 0.3), model.loo(), model(x + 0.3), effect
        return [torch.cat([getattr(part, name) for part in parts], -1) for name in ("mean", "stddev")]

    (mean, stddev), evidence = moments(), model.log_evidence()
    model.variance_factor.copy_(factor)
    close(torch.stack(moments()), torch.stack([mean, factor.sqrt()[:, None] * stddev]), 1e-6)
    close(model.log_evidence(), evidence)
    model.save(tmp_path / "model")
    close(gpyx.load(tmp_path / "model").predict(x + 0.3).stddev, model.predict(x + 0.3).stddev)
    assert (model.fit(max_iter=1).variance_factor != factor).all()
    model.variance_factor.fill_(0.5)
    with pytest.raises(ValueError, match="variance_factor must be finite and at least 1"):
        model.predict(x)


@pytest.mark.parametrize(("rows", "options"), [(8, {"calibrate": False}), (8, {"nugget": True}), (4, {"nugget": 0})])
@pytest.mark.usefixtures("short_starts")
def test_no_calibration_if_declined_with_noise_or_on_too_few_rows(rows, options):
    assert gpyx.TAAG(*regression(rows), transform=None, **options).fit(max_iter=1).variance_factor == 1


def test_a_nugget_is_learned_or_fixed():
    x, y = regression(60)
    model = gpyx.TAAG(x, y, nugget=True, transform=None).fit(max_iter=30)
    assert (model.predict(x).variance - model.predict(x, latent=True).variance).mean() == pytest.approx(0.04, rel=0.5)
    close(gpyx.TAAG(x, y, nugget=0.1).fit(max_iter=2).likelihood.noise, [0.1])
    with pytest.raises(ValueError, match="nugget= and noise="):
        gpyx.TAAG(x, y, nugget=0.1, noise=0.1)


def test_the_shortcut_ties_the_lengthscales():
    x, y, new, held_out = design("sobol_g", dims=4)
    model = gpyx.TAAG(x, y, shortcut=True, refine=False, calibrate=False).fit()
    ratios = model.kernel.base_kernel.interaction_lengthscale / model.kernel.base_kernel.lengthscale
    close(ratios, ratios[0, 0].expand(1, 4))
    assert median_rmse(model.predict(new), held_out) < 0.5 * held_out.std()


@pytest.mark.usefixtures("two_folds")
def test_the_default_transform_suits_the_targets():
    x, y = regression(12)
    assert isinstance(gpyx.TAG(x, y.exp()).transform, BoxCox)
    assert isinstance(gpyx.TAG(x, y.clamp_min(0)).transform, YeoJohnson)
    assert gpyx.TAG(x, y, noise=0.1).transform is None
    close(gpyx.TAAG(x, 0 * y + 3).fit(max_iter=3).predict(x).median, [3.0] * 12, 1e-4)
    with pytest.raises(TypeError, match="builds its own kernel"):
        gpyx.TAG(x, y, kernel=None)


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"transform": SinhArcSinh(), "nu": 2.5},
        lambda: {"transform": Log(), "standardize": False},
        lambda: {"dtype": torch.float32},
    ],
)
@pytest.mark.usefixtures("two_folds")
def test_other_parts_fit_too(options):
    x, y, new, held_out = design("interacting_waves")
    model = gpyx.TAAG(x, y, calibrate="dtype" in options(), **options()).fit(max_iter=10)
    assert median_rmse(model.predict(new), held_out) < 0.15 * held_out.std()
    assert all(parameter.dtype == model.dtype for parameter in model.parameters())
    assert model.main_effects()[0].stddev.isfinite().all()


def test_main_effects_under_student_t_noise():
    x, y = regression(15, 1)
    model = gpyx.TAG(x, y.index_fill(0, torch.tensor(3), 9.0), transform=YeoJohnson(), likelihood=StudentTLikelihood())
    nodes, weights = (torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(20))
    joint, contrast = model(2 * nodes), torch.eye(20) - weights / 2
    effect = model.main_effects(2 * nodes, bounds=[-2, 2])[0]
    close(effect.mean, contrast @ joint.mean)
    close(effect.stddev.square(), (contrast @ joint.covariance_matrix @ contrast.mT).diagonal())


@pytest.mark.usefixtures("short_starts")
def test_frozen_and_given_values_are_kept():
    x, y, _, _ = design("interacting_waves")
    model = gpyx.TAAG(x, y, transform=BoxCox(0.5, learn=False), calibrate=False)
    kernel = model.kernel.base_kernel
    kernel.raw_weights.requires_grad_(False)
    model.fit(max_iter=3)
    close(kernel.weights, [0.5, 0.5])
    assert model.transform.power == 0.5


def test_a_variance_factor_is_refused_with_known_noise():
    x, y = regression(6)
    model = gpyx.TAAG(x, y, noise=0.01)
    model.variance_factor.fill_(2)
    with pytest.raises(ValueError, match="it must be 1"):
        model.predict(x)
