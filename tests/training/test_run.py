import math
import sys

import gpytorch
import pytest
import torch
from linear_operator.utils.errors import NotPSDError

import gpyx
from gpyx.training import Run

from ..suite.tools import regression


class Bowl(torch.nn.Module):
    """A loss with its minimum at 5, which has no answer beyond ``edge``."""

    def __init__(self, edge=math.inf, fault="raise"):
        super().__init__()
        self.position = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.edge, self.fault, self.calls = edge, fault, 0

    def loss(self):
        self.calls += 1
        if self.position > self.edge and self.fault == "raise":
            raise gpyx.NumericalError
        if self.position > self.edge and self.fault == "linear_operator":
            raise NotPSDError
        return (self.position - 5).cosh().log() * (math.nan if self.position > self.edge else 1)


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
@pytest.mark.parametrize("fault", ["raise", "nan", "linear_operator"])
@pytest.mark.parametrize("edge", [3.0, 5.5])
def test_steps_without_a_finite_loss_are_rejected(optimizer, fault, edge):
    bowl, run = Bowl(edge, fault), Run(400, optimizer)
    assert run.minimize(bowl) == bowl.loss().item() <= min(run.history.losses)
    assert min(edge, 5) - 0.1 < bowl.position.item() <= edge
    assert all(map(math.isfinite, run.history.losses))


def test_lbfgs_evaluates_no_point_twice():
    model, points = gpyx.GP(*regression()), []
    loss = model.loss
    model.loss = lambda: points.append(tuple(torch.cat([p.flatten() for p in model.parameters()]).tolist())) or loss()
    Run(8).minimize(model)  # short of the optimum, where steps are lost in rounding
    assert 8 < len(points) == len(set(points))


def test_a_diverging_optimiser_leaves_the_best_state():
    model = gpyx.GP(*regression()).fit(max_iter=0)
    start = model.loss().item()
    with pytest.warns(gpyx.ConvergenceWarning, match="no finite loss"):
        model.fit(optimizer=lambda parameters: torch.optim.SGD(parameters, lr=1e9))
    assert model.history.stop_reason == "failed"
    assert model.loss().item() <= start


@pytest.mark.parametrize(
    "choice",
    [
        lambda model: torch.optim.Adam,
        lambda model: torch.optim.LBFGS,
        lambda model: torch.optim.RMSprop(model.parameters(), lr=0.02),
        lambda model: torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe"),
        lambda model: lambda parameters: torch.optim.SGD(parameters, lr=1e-3),
    ],
)
def test_any_torch_optimiser(choice):
    model = gpyx.SSGP(*regression(), num_frequencies=3)
    losses = model.fit(max_iter=5, optimizer=choice(model)).history.losses
    assert model.loss().item() == pytest.approx(min(losses))
    assert losses[-1] < losses[0]


def test_history_tells_why_it_stopped():
    model = gpyx.GP(*regression())
    assert model.history.stop_reason == "not fitted"
    assert (model.fit(max_iter=2).history.stop_reason, len(model.history.losses)) == ("max_iter", 3)
    assert model.fit().history.converged


def test_running_out_of_the_default_iterations_warns(monkeypatch):
    monkeypatch.setattr(gpyx.GP, "_default_max_iter", 2)
    with pytest.warns(gpyx.ConvergenceWarning, match="Call fit again"):
        gpyx.GP(*regression(), gpytorch.kernels.RBFKernel()).fit()  # the default kernel would start at its optimum


def test_ctrl_c_leaves_the_best_model(monkeypatch):
    x, y = regression()
    model, loss, seen = gpyx.GP(x, y), gpyx.GP.loss, []

    def interrupted(self):
        if len(seen) == 4:
            raise KeyboardInterrupt
        seen.append(loss(self))
        return seen[-1]

    with monkeypatch.context() as patch:
        patch.setattr(gpyx.GP, "loss", interrupted)
        assert model.fit().history.stop_reason == "interrupted"
    assert model.loss() == min(seen)
    assert model.predict(x).mean.isfinite().all()


def test_frozen_parameters_stay_and_thaw():
    model = gpyx.GP(*regression())
    noise = model.likelihood.noise.item()
    Run(5).minimize(model, frozen=model.likelihood.parameters())
    assert model.likelihood.noise.item() == noise
    assert model.likelihood.raw_noise.requires_grad
    assert model.requires_grad_(False).fit().history.converged


def test_an_old_gradient_moves_no_frozen_parameter():
    model = gpyx.GP(*regression())
    noise = model.likelihood.noise.item()
    model.loss().backward()
    Run(2, torch.optim.Adam(model.parameters())).minimize(model, frozen=model.likelihood.parameters())
    assert model.likelihood.noise.item() == noise


def test_a_loss_that_ignores_every_trainable_parameter_has_converged():
    model = gpyx.GP(*regression()).requires_grad_(False)
    model.unused = torch.nn.Parameter(torch.zeros(1))
    assert model.fit().history.converged


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_progress_bar(progress, terminal, shown, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    gpyx.GP(*regression()).fit(max_iter=2, progress=progress)
    assert ("fit:" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "Adam"}, "Did you mean 'adam'"),
        ({"max_iter": -1}, "max_iter"),
        ({"optimizer": torch.optim.Adam(Bowl().parameters())}, "none of this model's parameters"),
    ],
)
def test_bad_options_change_nothing(options, message):
    model = gpyx.SSGP(*regression(), num_frequencies=3)
    start = model.loss()
    with pytest.raises(ValueError, match=message):
        model.fit(**options)
    assert model.loss() == start
