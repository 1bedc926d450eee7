"""Iterations that run ahead of their tests on an accelerator, against those that test every step."""

import gpytorch
import pytest
import torch

import gpyx
from gpyx.inference import EP, Laplace, ahead, ep, laplace
from gpyx.likelihoods import LaplaceNoiseLikelihood, LogitLikelihood, PoissonLikelihood, ProbitLikelihood
from gpyx.linalg import DenseCovariance, FeatureMap, LowRankCovariance, NaturalSites
from gpyx.linalg.features import given_features
from gpyx.training.run import Run

from ..suite.device import counting
from ..suite.tools import close, regression


def calls_of(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls


@pytest.mark.parametrize(("inference", "module", "step"), [("ep", ep, "_sweep"), ("laplace", laplace, "_newton")])
@pytest.mark.parametrize(
    ("kind", "options", "launches"),
    [
        (gpyx.GP, {}, 125),
        (gpyx.InducingGP, {"num_inducing": 6, "seed": 0}, 125),
        (gpyx.SSGP, {"num_frequencies": 3, "seed": 0, "dtype": torch.float32}, 145),
    ],
)
def test_a_step_takes_under_one_wait(kind, options, launches, inference, module, step, accelerator, monkeypatch):
    x, f = regression(60)
    calls = calls_of(monkeypatch, module, step)
    host, moved = (kind(x, f > 0, likelihood=ProbitLikelihood(), inference=inference, **options) for _ in range(2))
    moved.to(accelerator)
    calls.clear()
    with torch.no_grad():
        expected, needed = host.loss(), len(calls)
        with counting() as work:
            loss = moved.loss()
    assert loss.item() == expected.item()
    assert work.waits < needed <= len(calls) - needed <= needed + 2
    assert work.launches < launches * (len(calls) - needed)


def hard(name, **options):
    x, f = regression(40)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    noise = LaplaceNoiseLikelihood()
    kernel.outputscale, kernel.base_kernel.lengthscale, noise.noise = 10.0, 2.0, 0.01
    y, likelihood = (
        (f + 4.0 * (torch.arange(40) % 9 == 3), noise) if name == "ep" else ((6 + f).exp().floor(), PoissonLikelihood())
    )
    return gpyx.GP(x, y, kernel, mean=gpytorch.means.ZeroMean(), likelihood=likelihood, **options)


def run_ahead_on_the_cpu(monkeypatch):
    for module in (ahead, laplace):
        monkeypatch.setattr(module, "waits_are_costly", lambda problem: True)


@pytest.mark.parametrize(
    ("name", "module", "remedy"), [("ep", ep.Anderson, "forget"), ("laplace", laplace, "_shortened")]
)
def test_rejected_steps_leave_the_same_iterates(name, module, remedy, monkeypatch):
    remedies = calls_of(monkeypatch, module, remedy)
    expected, count = hard(name).loss(), len(remedies)
    run_ahead_on_the_cpu(monkeypatch)
    assert hard(name).loss() == expected
    assert len(remedies) == 2 * count > 0


@pytest.mark.parametrize(("name", "inference"), [("ep", EP(max_sweeps=1)), ("laplace", Laplace(max_steps=1))])
def test_too_few_steps_are_reported_alike(name, inference, monkeypatch):
    with pytest.warns(gpyx.ConvergenceWarning) as caught:
        expected = hard(name, inference=inference).loss()
        run_ahead_on_the_cpu(monkeypatch)
        assert hard(name, inference=inference).loss() == expected
    assert str(caught[0].message) == str(caught[1].message)


def test_a_sweep_without_a_posterior_is_taken_again_with_its_checks(monkeypatch):
    def spoiled(sites, at):
        seen.append(sites)
        return sites - 1e3 if len(seen) > 1 and torch.equal(sites, seen[1]) else original(sites, at)

    x, f = regression(40)
    first, second = (gpyx.GP(x, f > 0, likelihood=ProbitLikelihood()) for _ in range(2))
    expected, original, seen = first.loss(), ep._without_negative_precision, []
    monkeypatch.setattr(ep, "_without_negative_precision", spoiled)
    sweeps = calls_of(monkeypatch, ep, "_sweep")
    run_ahead_on_the_cpu(monkeypatch)
    close(second.loss(), expected, 1e-8)
    assert sum(checked for *_, checked in sweeps) == 1


@pytest.mark.parametrize("name", ["ep", "laplace"])
def test_a_covariance_without_a_factor_raises_its_own_error(name, monkeypatch):
    model = hard(name)
    monkeypatch.setattr(DenseCovariance, "matrix", lambda self: torch.full((40, 40), torch.nan))
    run_ahead_on_the_cpu(monkeypatch)
    with pytest.raises(gpyx.NumericalError, match="holds NaN"):
        model.loss()


@pytest.mark.parametrize("dense", [True, False])
def test_improper_sites_give_nan_unchecked_and_an_error_checked(dense):
    x, _ = regression(10)
    low_rank = LowRankCovariance(FeatureMap(given_features), (x,))
    solve = (DenseCovariance(lambda x: x @ x.mT, x) if dense else low_rank).solver()
    sites = NaturalSites(x.new_full((10, 1), -5.0), x.new_zeros(10, 1))
    assert solve(sites, False).logdet.isnan()
    with pytest.raises(gpyx.NumericalError):
        solve(sites)


@pytest.mark.parametrize("counts", [False, True])
def test_a_sweep_by_quadrature_takes_under_one_wait(counts, accelerator, monkeypatch):
    x, f = regression(30)
    y, kind = ((2 + f).exp().floor(), PoissonLikelihood) if counts else (f > 0, LogitLikelihood)
    host, moved = (gpyx.SSGP(x, y, likelihood=kind(), inference="ep", num_frequencies=3, seed=0) for _ in range(2))
    moved.to(accelerator)
    calls = calls_of(monkeypatch, ep, "_sweep")
    with torch.no_grad():
        expected, needed = host.loss(), len(calls)
        with counting() as work:
            loss = moved.loss()
    close(loss.cpu(), expected, 1e-10)
    assert work.waits < needed
    assert work.uploads <= 5  # each table of nodes or edges, once for good


def test_a_sweep_that_misses_a_peak_is_taken_again_and_the_next_get_more_steps(monkeypatch):
    expected = hard("laplace", inference="ep").loss()
    run_ahead_on_the_cpu(monkeypatch)
    monkeypatch.setattr(ep, "_FIRST_PEAK_STEPS", 1)
    sweeps = calls_of(monkeypatch, ep, "_sweep")
    close(hard("laplace", inference="ep").loss(), expected, 1e-10)
    assert 1 <= sum(checked for *_, checked in sweeps) <= 4


def test_an_iteration_of_lbfgs_on_float32_ep_takes_at_most_ten_waits(accelerator):
    x, f = regression(40)
    kernel = gpyx.kernels.InducingFeatureKernel(gpytorch.kernels.RBFKernel(), gpyx.inducing.Points(x[:5]))
    model = gpyx.GP(x, f > 0, kernel, likelihood=ProbitLikelihood(), dtype=torch.float32, device=accelerator)
    with counting() as work:
        Run(4).minimize(model)
    assert work.waits <= 10 * 4
    assert sum(count for site, count in work.waited.items() if site.startswith("gpyx.models.gp:")) == 1  # at the start
