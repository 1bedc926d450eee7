import copy
import math

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import UniformPrior
from scipy import integrate, stats

import gpyx
from gpyx._random import RandomStream
from gpyx.inducing import Points
from gpyx.knots import KnotSearch, search
from gpyx.knots.proposals import PROPOSALS, expected_improvement
from gpyx.likelihoods import LogitLikelihood, PoissonLikelihood, ProbitLikelihood
from gpyx.metrics import aukl, rmse

from ..suite.tools import close, perturb, regression

QUICK = {"max_iter": 5, "proposal": "random"}


@pytest.mark.parametrize(
    "case", ["vfe", "dtc", "sor", "fitc", "streamed fitc", "known noise", "columns", "matern", "ep", "laplace"]
)
def test_gains_equal_the_evidence_of_larger_models(case, request):
    x, y = regression(30)
    if case in ("vfe", "streamed fitc"):
        request.getfixturevalue("small_chunks")
    y = {"ep": y > 0, "laplace": y.exp().round(), "columns": torch.stack([y, y.square()], -1)}.get(case, y)
    options = {
        "known noise": {"noise": [0.05, 1.0] * 15},
        "columns": {},
        "matern": {"kernel": MaternKernel()},
        "ep": {"likelihood": ProbitLikelihood(), "inference": "ep"},
        "laplace": {"likelihood": PoissonLikelihood(), "inference": "laplace"},
    }.get(case, {"approximation": case.split()[-1]})
    model = perturb(gpyx.InducingGP(x, y, num_inducing=3, standardize=False, **options))
    candidates, expected = x[:3] + 0.1, []
    with torch.no_grad():
        for candidate in candidates:
            larger = copy.deepcopy(model)
            larger.kernel.inducing._replace(torch.cat([model.inducing_points, candidate[None]]))
            expected.append(larger.log_evidence() - model.log_evidence())
        gain = model._knot_gain()
        close(gain(candidates), torch.stack(expected), 1e-6)
        close(gain(candidates[:1]), expected[0][None], 1e-6)
        close(gain(model.inducing_points), torch.zeros(3), 1e-6)


def test_expected_improvement():
    expected = integrate.quad(lambda w: (w - 1) * stats.norm.pdf(w, 0.3, 2), 1, math.inf)[0]
    close(expected_improvement(*torch.tensor([0.3, 2.0, 1.0], dtype=torch.float64)), expected)


def test_bayes_comes_nearer_a_peak_than_random_with_as_many_candidates():
    x, best = regression(500)[0], {}
    for name, propose in PROPOSALS.items():
        scored = []

        def gain(candidates, scored=scored):
            scored.extend(candidates)
            return (-(candidates - 1).square().sum(-1)).exp()

        options = {"count": 20, "lengthscale": x.new_ones(1, 1)}
        knots = [propose(x, -x.new_ones(1, 2), gain, random=RandomStream(seed), **options) for seed in range(5)]
        assert len(scored) == 100
        best[name] = gain(torch.stack(knots)).mean()
    assert best["bayes"] > max(0.95, best["random"])


@pytest.mark.parametrize(("approximation", "tol"), [("vfe", None), ("fitc", 0.1), ("fitc", None)])
def test_history_and_state(approximation, tol):
    x, y = regression(40)
    x = 100 * x + 1000
    model = gpyx.InducingGP(x, y, ScaleKernel(RBFKernel()), num_inducing=2, approximation=approximation, seed=0)
    start, before, state = model.inducing_points, model.log_evidence().item(), torch.get_rng_state()
    assert gpyx.select_knots(model, max_knots=5, tol=tol, max_iter=5, num_candidates=6) is model
    rounds = model.history.rounds
    evidence = [before, *(entry.log_evidence for entry in rounds), model.log_evidence().item() + 1e-9]
    assert evidence == sorted(evidence) or (approximation, tol) == ("fitc", None)
    close(model.loss(), model.history.losses[-1])
    assert (model.num_inducing, model.history.stop_reason) == (5, "max_knots")
    close(model.inducing_points, torch.cat([start, torch.stack([entry.knot for entry in rounds if entry.kept])]))
    assert torch.equal(state, torch.get_rng_state())
    fresh = gpyx.InducingGP(x, y, ScaleKernel(RBFKernel()), num_inducing="auto", approximation=approximation)
    fresh.kernel.inducing._replace(start)
    fresh.load_state_dict(model.state_dict(), strict=True)
    close(fresh.predict(x).mean, model.predict(x).mean)
    fresh.loss().backward()


@pytest.mark.parametrize("case", ["known noise", "columns", "sampled"])
def test_the_charge_is_the_penalty_of_vfe(case, monkeypatch):
    x, y = regression(30)
    if case == "sampled":  # from rows that are all alike, so that any sample stands for them exactly
        monkeypatch.setattr("gpyx.data.rows.SAMPLE_ROWS", 10)
        x = x[:1].expand(30, -1)
    y = torch.stack([y, y.square()], -1) if case == "columns" else y
    noise = [0.05, 1.0] * 15 if case == "known noise" else None

    def build(approximation, knots):
        options = {"features": Points(knots), "approximation": approximation, "noise": noise, "standardize": False}
        return gpyx.InducingGP(x, y, ScaleKernel(RBFKernel()), **options)

    def penalty(knots):
        return build("dtc", knots).log_evidence() - build("vfe", knots).log_evidence()

    knots = regression(9)[0][:5] + 0.3
    charge = build("fitc", knots[:3])._charge_for_residual()
    close(charge(), penalty(knots[:3]), 1e-6)
    close(charge.gain()(knots[3:]), torch.stack([charge() - penalty(knots[[0, 1, 2, new]]) for new in (3, 4)]), 1e-6)


def bananas(n):
    """One class along a noisy arc, and the other along two that curl round its ends."""
    random = torch.Generator().manual_seed(0)
    arc, angle = torch.arange(n) % 3, math.pi * torch.rand(n, generator=random, dtype=torch.float64)
    x = torch.stack([angle.cos() + arc, (1 - 2 * (arc % 2)) * (angle.sin() - 0.25)], -1)
    return x + 0.25 * torch.randn(n, 2, generator=random, dtype=x.dtype), arc == 1


def test_fitc_comes_near_the_exact_classifier():
    x, y = bananas(800)
    exact, sparse = (
        cls(x[:200], y[:200], ScaleKernel(RBFKernel()), likelihood=LogitLikelihood(), inference="laplace", **options)
        for cls, options in [(gpyx.GP, {}), (gpyx.InducingGP, {"num_inducing": "auto", "seed": 0})]
    )
    assert aukl(sparse.fit().predict(x[200:], latent=True), exact.fit().predict(x[200:], latent=True)) < 0.06
    assert sparse.num_inducing <= 50


def test_fitc_stops_by_itself_on_a_sine_and_a_given_tol_judges_the_evidence_alone():
    x = torch.linspace(0, 10, 60, dtype=torch.float64)
    y = x.sin() + 0.1 * torch.randn(60, dtype=x.dtype)
    default, given = (
        gpyx.select_knots(gpyx.InducingGP(x, y, num_inducing=3, approximation="fitc", seed=0), tol=tol, patience=2)
        for tol in (None, 2.0)
    )
    assert default.history.converged
    assert given.num_inducing < default.num_inducing < 15
    assert aukl(default.predict(x, latent=True), gpyx.GP(x, y).fit().predict(x, latent=True)) < 0.06
    kept = torch.tensor([entry.log_evidence for entry in given.history.rounds if entry.kept])
    assert (kept.diff() > 2).all()
    knots = default.inducing_points
    close(gpyx.select_knots(default, patience=1).inducing_points[: len(knots)], knots)


@pytest.mark.parametrize("approximation", ["vfe", "fitc"])
def test_the_loss_of_a_subclass_decides_which_knots_are_kept(approximation):
    class Thrifty(gpyx.InducingGP):
        def loss(self):
            return super().loss() + 1e4 * max(self.num_inducing - 3, 0)

    model = Thrifty(*regression(40), num_inducing=2, approximation=approximation, seed=0)
    assert gpyx.select_knots(model, patience=2, **QUICK).num_inducing == 3


@pytest.mark.parametrize("bound", ["constraint", "no transform", "prior"])
def test_the_search_keeps_within_bounds(bound):
    x = torch.linspace(-2, 2, 60, dtype=torch.float64)
    kernel = ScaleKernel(RBFKernel())
    model = gpyx.InducingGP(x, torch.sin(4 * x), kernel, features=Points([-0.5, 0.5]), noise=0.01, standardize=False)
    base, points = kernel.base_kernel, model.kernel.inducing
    if bound == "prior":
        base.register_prior("bounds", UniformPrior(1.0, 3.0), "lengthscale")
        points.register_prior("bounds", UniformPrior(-1.0, 1.0), "z")
    else:
        options = {"transform": None} if bound == "no transform" else {}
        base.register_constraint("raw_lengthscale", Interval(1.0, 3.0, **options))
        points.register_constraint("raw_z", Interval(-1.0, 1.0, **options))
    base.lengthscale, points.z = 2.0, [[-0.5], [0.5]]
    knots = gpyx.select_knots(model, max_knots=4, **QUICK).inducing_points
    close(knots[:2, 0], [-0.5, 0.5])
    assert 1 <= base.lengthscale <= 3
    assert knots.abs().max() <= 1


def test_only_the_parameters_of_the_optimizer_move():
    model = gpyx.InducingGP(*regression(40), num_inducing=2, approximation="fitc", seed=0)
    before = {raw: raw.clone() for raw in (*model.kernel.base_kernel.parameters(), *model.mean.parameters())}
    knots = model.inducing_points
    gpyx.select_knots(model, max_knots=4, optimizer=lambda _: torch.optim.Adam(model.likelihood.parameters()), **QUICK)
    assert all(torch.equal(raw, value) for raw, value in before.items())
    close(model.inducing_points[:2], knots)
    assert model.num_inducing == 4
    assert all(raw.requires_grad for raw in model.parameters())


def test_one_unlucky_round_does_not_end_the_search():
    x, y = regression(40, 1)
    calls = []

    def propose(rows, knots, gain):
        calls.append(len(knots))
        return 1e4 if len(calls) != 3 else rows[gain(rows).argmax()]

    kernel = RBFKernel().requires_grad_(False)
    model = gpyx.InducingGP(x, y, kernel, features=Points([0.0], learn=False), noise=0.04)
    gpyx.select_knots(model, proposal=propose, patience=3)
    assert [entry.kept for entry in model.history.rounds] == [False, False, True, False, False, False]
    assert (model.num_inducing, model.history.stop_reason) == (2, "converged")


def test_short_lengthscales_are_found_from_one_corner():
    x = torch.linspace(0, 10, 150, dtype=torch.float64)
    truth = torch.sin(4 * x)
    y = truth + 0.2 * torch.randn(150, dtype=x.dtype)
    model = gpyx.InducingGP(x, y, features=Points([0.0, 0.1, 0.2]), seed=0)
    gpyx.select_knots(model, proposal="random", tol=2.0, patience=2, max_iter=15)
    assert rmse(model.predict(x), truth) < 0.12


def test_refining_moves_all_knots_and_raises_the_evidence():
    x, y = regression(40)
    plain, refined = (
        gpyx.select_knots(gpyx.InducingGP(x, y, num_inducing=2, seed=0), max_knots=3, refine=refine, **QUICK)
        for refine in (False, True)
    )
    assert refined.log_evidence() > plain.log_evidence()
    assert (refined.inducing_points != plain.inducing_points).all()


def test_auto_warns_at_the_default_limit(monkeypatch):
    monkeypatch.setattr(search, "_MAX_KNOTS", 6)
    x, _ = regression(60)
    model = gpyx.InducingGP(x, (2 * x).sin().prod(-1), num_inducing="auto", noise=0.01, seed=0)
    with pytest.warns(gpyx.ConvergenceWarning, match="max_knots"):
        assert model.fit(max_iter=5).num_inducing == 6


@pytest.mark.parametrize("inference", ["ep", "laplace"])
def test_labels(inference):
    x, y = regression(40)
    options = KnotSearch(max_knots=3, num_starting=2, proposal="random", num_candidates=4, tol=0)
    model = gpyx.InducingGP(x, y > 0, num_inducing=options, likelihood=ProbitLikelihood(), inference=inference, seed=0)
    before = model.log_evidence()
    assert model.fit(max_iter=3).log_evidence() > before
    assert (model.num_inducing, model.approximation) == (3, "fitc")


def test_an_interrupt_leaves_the_best_model():
    def propose(rows, knots, gain):
        if len(knots) == 3:
            raise KeyboardInterrupt
        return rows[gain(rows).argmax()]

    model = gpyx.select_knots(gpyx.InducingGP(*regression(30), num_inducing=2), proposal=propose, max_iter=3)
    assert (model.num_inducing, model.history.stop_reason) == (3, "interrupted")
    close(model.loss(), model.history.losses[-1])


def test_what_cannot_be_searched_is_named():
    x, y = regression(20)
    model = gpyx.InducingGP(x, y, num_inducing=4)
    for call, message in [
        (lambda: gpyx.select_knots(gpyx.GP(x, y)), "needs an InducingGP"),
        (lambda: gpyx.InducingGP(x, y, num_inducing="auto", features="frequency"), "Frequency"),
        (lambda: gpyx.InducingGP(*regression(9, batch=(2,)), num_inducing="auto"), "batch"),
        (lambda: gpyx.select_knots(model, max_knots=3), "starts with 4"),
        (lambda: gpyx.select_knots(model, proposal="bayse"), "Did you mean 'bayes'"),
        (lambda: gpyx.select_knots(model, tol=-1), "tol"),
        (lambda: gpyx.select_knots(model, proposal=lambda *_: [1.0] * 3, max_iter=1), "2 columns"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert model.num_inducing == 4
