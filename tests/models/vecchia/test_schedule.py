"""What a fit finds, and whose settings it obeys."""

import copy
from functools import cache

import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import NormalPrior, UniformPrior

import gpyx
from gpyx.kernels import SparseSpectrumKernel
from gpyx.models.vecchia import schedule
from gpyx.models.vecchia.stages import Stages
from gpyx.models.vecchia.terms import SampledTerms

from ...suite.tools import close, gradients


def uniform(n, d, seed=0):
    return torch.rand(n, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def normal(n, seed=1):
    return torch.randn(n, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def waves(x):
    return (5 * x.sum(-1)).sin() + (4 * (x[:, 0] - x[:, 2])).cos()


def scores(model, x, y):
    """The RMSE, and the coverage of 95% intervals."""
    prediction = model.predict(x)
    lower, upper = prediction.interval(0.95)
    return (prediction.mean - y).square().mean().sqrt(), ((lower < y) & (y < upper)).double().mean()


def smooth(**options):
    x = uniform(500, 3)
    return gpyx.VecchiaGP(x, waves(x) + 0.05 * normal(500), num_neighbors=5, num_prediction_neighbors=10, **options)


@cache
def _fitted():
    return smooth(seed=0).fit()


def rough(n=300, **options):
    """A draw of a Matérn-1/2 process with noise, and the kernel that drew it."""
    x, kernel = uniform(n, 2), MaternKernel(0.5).double()
    kernel.lengthscale = 0.3
    y = torch.linalg.cholesky(kernel(x).to_dense().detach() + 0.01 * torch.eye(n)) @ normal(n)
    return gpyx.VecchiaGP(x, y, num_neighbors=8, seed=0, **options), x, y


def test_frequencies_are_kept_where_they_help():
    new, plain = uniform(500, 3, 5), smooth(seed=0, global_kernel=None).fit()
    error, coverage = scores(_fitted(), new, waves(new) + 0.05 * normal(500, 6))
    assert isinstance(_fitted().global_kernel.base_kernel, SparseSpectrumKernel)
    assert error < 0.06 and error < 0.6 * scores(plain, new, waves(new))[0] and 0.92 < coverage < 0.99
    assert _fitted().history.losses[-1] == pytest.approx(_fitted().loss().item())


def test_frequencies_that_do_not_help_leave_no_trace():
    model, plain = rough()[0].fit(), rough(global_kernel="none")[0].fit()
    assert model.global_kernel is None and set(model.state_dict()) == {*plain.state_dict(), "auto_frequencies"}
    close(model.log_evidence(), plain.log_evidence(), 0.01)


def test_the_state_of_a_fitted_model_loads_into_a_new_one_and_back():
    new, x = smooth(seed=1), uniform(5, 3, 2)
    before, expected = copy.deepcopy(new.state_dict()), new.predict(x).mean
    new.load_state_dict(_fitted().state_dict())
    close(new.predict(x).variance, _fitted().predict(x).variance)
    close(new.loss(), _fitted().loss())
    new.load_state_dict(before)
    assert new.global_kernel is None
    close(new.predict(x).mean, expected)


def test_a_second_fit_goes_on_from_the_first():
    model = copy.deepcopy(_fitted())
    spectrum, before = model.global_kernel, model.loss().item()
    assert model.fit(max_iter=3).global_kernel is spectrum and model.loss() < before + 5


@pytest.mark.parametrize("last_terms", [10_000, 300])
def test_it_comes_near_the_optimum_of_the_exact_gp(last_terms, monkeypatch):
    monkeypatch.setattr(schedule, "LAST_TERMS", last_terms)
    model, x, y = rough(400, kernel=ScaleKernel(MaternKernel(0.5)), global_kernel=None)
    model.fit()
    best = gpyx.GP(x, y, ScaleKernel(MaternKernel(0.5))).fit()
    found = gpyx.GP(x, y, model.local_kernel, mean=model.mean, likelihood=model.likelihood)
    assert found.log_evidence() > best.log_evidence() - 1


def test_a_sample_of_the_terms_does_not_miss_the_outliers():
    x = uniform(1200, 2)
    y = x.sum(-1).sin() + 0.05 * normal(1200) + 2.0 * (torch.arange(1200) < 6)
    model = gpyx.VecchiaGP(x, y, global_kernel=None, num_neighbors=5, seed=0)
    model.likelihood.noise, model.local_kernel.outputscale = 0.03, 0.5
    uneven, even, whole = (
        gradients(SampledTerms(model, *counts).loss(), model) for counts in [(200, None, 1200), (200,), (1200,)]
    )
    assert (uneven - whole).norm() < 0.1 * whole.norm() < (even - whole).norm()


def test_three_inputs_that_matter_are_found_among_forty():
    x, new = uniform(600, 40), uniform(200, 40, 3)
    model = gpyx.VecchiaGP(x, waves(x[:, :3] / 2) + 0.05 * normal(600), num_neighbors=10, seed=0).fit()
    assert set(model.local_kernel.base_kernel.lengthscale[0].argsort()[:3].tolist()) == {0, 1, 2}
    assert scores(model, new, waves(new[:, :3] / 2))[0] < 0.05


def test_a_grid_with_a_constant_column_and_no_noise():
    x, new = torch.cartesian_prod(*[torch.linspace(0, 1, 18).double()] * 2, torch.ones(1).double()), uniform(200, 3)
    new[:, 2] = 1
    error, coverage = scores(gpyx.VecchiaGP(x, waves(x), num_neighbors=10, seed=0).fit(), new, waves(new))
    assert error < 0.002 and coverage > 0.9


@pytest.mark.parametrize(("repeats", "count"), [(20, 8), (100, 8), (200, 8), (100, None)])
def test_repeated_records_leave_a_variance_for_a_new_one_at_their_input(repeats, count):
    x = uniform(200, 2)
    y = waves(x[:, [0, 1, 1]] / 2) + 0.2 * normal(200)
    x, y = torch.cat([x, x[:repeats]]), torch.cat([y, y[:repeats]])
    model = gpyx.VecchiaGP(x, y, num_neighbors=count, seed=0).fit()
    assert model.predict(x[:repeats]).stddev.min() > 0.01


def test_the_variances_are_widened_to_the_errors_at_left_out_rows(monkeypatch):
    x = uniform(60, 3)
    y = waves(x / 2) + 0.1 * normal(60)
    model = gpyx.VecchiaGP(x, y, seed=0).fit()
    monkeypatch.setattr(schedule, "widen", lambda *args: None)
    plain, count = gpyx.VecchiaGP(x, y, seed=0).fit(), sum(raw.numel() for raw in model.parameters())
    wide, narrow = model.predict(x + 0.1), plain.predict(x + 0.1)
    close(wide.mean, narrow.mean, 1e-4)
    close(wide.variance / narrow.variance, torch.full_like(y, (60 + count) / (60 - count)), 0.01)


class Penalized(gpyx.VecchiaGP):
    def loss(self):
        return super().loss() + 1e5 * (self.likelihood.noise.sum() - 0.02) ** 2


@pytest.mark.parametrize("setting", ["constraint", "prior", "support", "loss", "optimiser"])
def test_widening_leaves_alone_what_the_user_has_set(setting, monkeypatch):
    def fitted():
        x = uniform(30, 3)
        model, options = (Penalized if setting == "loss" else gpyx.VecchiaGP)(x, waves(x / 3) + 0.1 * normal(30)), {}
        if setting == "constraint":
            model.local_kernel.register_constraint("raw_outputscale", Interval(0.0, 0.5).double())
        elif setting in ("prior", "support"):
            prior = NormalPrior(0.02, 1e-3) if setting == "prior" else UniformPrior(0.0009, 0.0011)
            model.likelihood.noise = 0.001
            model.likelihood.register_prior("prior", prior, lambda likelihood: likelihood.noise)
        elif setting == "optimiser":
            options["optimizer"] = lambda _: torch.optim.Adam(model.mean.parameters())
        return model.fit(max_iter=15, **options).state_dict()

    state = fitted()
    monkeypatch.setattr(schedule, "widen", lambda *args: None)
    torch.testing.assert_close(state, fitted())


@pytest.mark.parametrize("setting", ["constraints", "prior", "another base"])
def test_frequencies_join_a_default_kernel_that_the_user_has_changed(setting):
    model = smooth(seed=0)
    kernel = model.local_kernel
    if setting == "constraints":
        kernel.register_constraint("raw_outputscale", GreaterThan(0.1).double())
        kernel.base_kernel.register_constraint("raw_lengthscale", Interval(0.1, 1.5).double())
    elif setting == "prior":
        kernel.register_prior("prior", UniformPrior(0.1, 1e3), "outputscale")
    else:
        kernel.base_kernel = RBFKernel(ard_num_dims=3).double()
    assert model.fit(max_iter=8).loss() < model.history.losses[0]
    assert setting == "another base" or kernel.outputscale >= 0.1


def test_frequencies_outlast_ctrl_c_and_their_checkpoint_resumes(monkeypatch, tmp_path):
    def interrupted(*args):
        raise KeyboardInterrupt

    model, options = smooth(seed=0), {"max_iter": 8, "checkpoint": tmp_path / "fit"}
    with monkeypatch.context() as patch:
        patch.setattr(Stages, "finish", interrupted)
        model.fit(**options)
    assert model.history.stop_reason == "interrupted" and model.global_kernel is not None
    torch.testing.assert_close(model.fit(**options).state_dict(), smooth(seed=0).fit(max_iter=8).state_dict())


def test_frozen_parameters_and_known_noise_stay():
    model = smooth(seed=0, noise=0.01)
    raw = model.local_kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    before, new = raw.clone(), uniform(2, 3, 1)
    model.fit(max_iter=3)
    assert torch.equal(raw, before)
    close(model.predict(new).variance - model.predict(new, latent=True).variance, [0.01, 0.01])


def test_only_the_parameters_of_a_given_optimiser_move():
    model = smooth(seed=0).fit(max_iter=0)
    before = {name: raw.clone() for name, raw in model.named_parameters()}
    model.fit(optimizer=torch.optim.Adam(model.likelihood.parameters(), lr=0.1), max_iter=3)
    moved = [name for name, raw in model.named_parameters() if not torch.equal(raw, before[name])]
    assert moved == ["likelihood.noise_covar.raw_noise"]


def test_constraints_hold_and_a_given_global_kernel_is_learned():
    kernel = ScaleKernel(RBFKernel(lengthscale_constraint=Interval(2.0, 3.0)))
    spectrum = ScaleKernel(SparseSpectrumKernel(4, 3, seed=0))
    model = smooth(seed=0, kernel=kernel, global_kernel=spectrum)
    before = spectrum.base_kernel.raw_unit_frequencies.clone()
    model.fit(max_iter=3)
    assert model.global_kernel is spectrum and not torch.equal(spectrum.base_kernel.raw_unit_frequencies, before)
    assert 2 <= kernel.base_kernel.lengthscale <= 3


def test_plots_show_a_fitted_model():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for name in ("spectrum", "history"):
        assert getattr(gpyx.plots, name)(_fitted()).has_data()
    gpyx.plots.surface(rough(30)[0], num_points=4)
    pyplot.close("all")
