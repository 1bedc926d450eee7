"""One minimisation, an iteration at a time: when it stops, and the state from which it can go on."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

from .._files import on_device
from .bounds import Bounds
from .history import StopReason
from .lbfgs import LBFGS
from .objective import Objective
from .values import storable

_WINDOW = 10
_FIRST_ORDER_WINDOW = 50
_MAX_FAILURES = 8


class Descent:
    """Steps of ``optimizer`` on ``objective``. ``until`` is asked after each whether the descent has converged.

    Nothing else may move the parameters between two steps.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        objective: Objective,
        tolerance: Callable[[int], float],
        until: Callable[[], bool] | None,
        bounds: Bounds,
    ) -> None:
        self._optimizer, self.objective, self._tolerance, self._until = optimizer, objective, tolerance, until
        self.losses, self.iterations = [objective.best_loss], 0
        self._bounds, self._failures, self._stalled = bounds, 0, False

    def step(self, report: Callable[[float], None]) -> StopReason | None:
        """Take one step, ``report`` its loss unless it was rejected, and give the reason to stop if there is one."""
        optimizer, objective, losses = self._optimizer, self.objective, self.losses
        quasi_newton = isinstance(optimizer, torch.optim.LBFGS)
        if isinstance(optimizer, LBFGS):  # which always ends on a point that it has evaluated
            optimizer.iterate(objective, self._bounds)
            stepped_back, loss, is_rejected = objective.failed, objective.last.loss, False
        else:
            self._bounds.step(optimizer, objective)
            stepped_back = objective.failed
            loss = objective(set_gradients=not quasi_newton)  # which asks for them itself
            is_rejected = objective.failed
        self.iterations += 1
        if is_rejected:
            self._failures += 1
            objective.restore_best()
            _restart(optimizer, shrink=0.5)
            return "failed" if self._failures == _MAX_FAILURES else None
        losses.append(loss)
        report(loss)
        if self._until is not None and self._until():
            return "converged"
        if quasi_newton and loss >= losses[-2]:
            # Stale curvature can spoil a direction, so only a failure along the plain gradient ends the search.
            if self._stalled:
                return "failed" if stepped_back else "converged"
            _restart(optimizer)
        self._stalled = loss >= losses[-2]
        window = _WINDOW if quasi_newton else _FIRST_ORDER_WINDOW
        recent = losses[-window - 1 :]
        is_flat = max(recent) - min(recent) < self._tolerance(self.iterations)
        return "converged" if len(recent) > window and is_flat else None

    def state(self) -> dict[str, Any]:
        """Where the descent is between two steps. Later steps do not change it."""
        counts = {"iterations": self.iterations, "failures": self._failures, "stalled": self._stalled}
        return {"losses": list(self.losses), **counts}

    def load(self, state: dict[str, Any]) -> None:
        self.losses = list(state["losses"])
        self.iterations, self._failures, self._stalled = state["iterations"], state["failures"], state["stalled"]


def _restart(optimizer: Optimizer, shrink: float = 1.0) -> None:
    """Forget the optimiser's momentum or curvature, and scale its step."""
    if not isinstance(optimizer, torch.optim.Adagrad):  # which builds its state only once, and has no momentum
        optimizer.state.clear()
    for group in optimizer.param_groups:
        if "lr" in group:
            group["lr"] = group["lr"] * shrink


def keep_only_curvature(optimizer: torch.optim.LBFGS) -> None:
    """Ready L-BFGS for a similar loss. It would take the change of the gradient between the two for curvature."""
    if isinstance(optimizer, LBFGS):
        optimizer.state.pop("pair", None)
        return
    for state in optimizer.state.values():
        if state.get("d") is not None:
            state["d"] = torch.zeros_like(state["d"])


def optimizer_state(optimizer: Optimizer) -> dict[str, Any]:
    """A copy of what can be stored of the ``state_dict``. It lacks ``"state"`` if that holds other objects."""
    state = optimizer.state_dict()
    groups = [storable(group) for group in state.pop("param_groups")]
    if isinstance(optimizer, LBFGS):  # which never changes what it has put in its state
        return {**state, "param_groups": groups}
    if type(optimizer) is not torch.optim.LBFGS or not state["state"]:
        return {**storable(state), "param_groups": groups}
    # Its lists hold hundreds of tensors that it never writes to, and cloning those would cost more than a step.
    own = state["state"][0]
    lists = {name: list(value) for name, value in own.items() if isinstance(value, list)}
    rest = storable({name: value for name, value in own.items() if name not in lists})
    return {"state": {0: {**rest, **lists}}, "param_groups": groups}


def load_optimizer_state(optimizer: Optimizer, state: dict[str, Any]) -> None:
    """Whatever could not be stored stays as it is."""
    present, state = optimizer.state_dict(), storable(state)
    groups = [{**own, **saved} for own, saved in zip(present["param_groups"], state["param_groups"], strict=True)]
    if isinstance(optimizer, LBFGS):  # PyTorch moves only the state that belongs to one parameter
        state = on_device(state, optimizer.param_groups[0]["params"][0].device)
    optimizer.load_state_dict({**present, **state, "param_groups": groups})
