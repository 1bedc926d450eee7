"""One call of ``fit``: its options, the minimisations that make it up, and their common history."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, cast

import torch
from torch import Tensor
from torch.optim import LBFGS, Adam, Optimizer

from .._checks import check_choice, check_count, check_flag
from ..exceptions import GpyxWarning
from .history import History, StopReason
from .objective import Objective

OptimizerChoice = str | Optimizer | Callable[[list[Tensor]], Optimizer]

# One iteration a step, so that the loop below sees each. Its own rule decides when to stop.
_LBFGS = partial(LBFGS, max_iter=1, max_eval=25, line_search_fn="strong_wolfe", tolerance_change=1e-12)
_NAMED = {"lbfgs": LBFGS, "adam": partial(Adam, lr=0.05)}
_WINDOW = 10
_FIRST_ORDER_WINDOW = 50
_MAX_FAILURES = 8


class Trainable(Protocol):
    def loss(self) -> Tensor: ...

    def parameters(self) -> Iterator[Any]: ...


@dataclass
class Run:
    """The options of one fit. A model's schedule calls :meth:`minimize` once for each of its stages."""

    max_iter: int
    optimizer: OptimizerChoice = "lbfgs"
    progress: bool | None = None
    tolerance: float = 1e-3
    """A stage has converged once ten iterations (fifty of a first-order method) lower the loss by less than this."""
    history: History = field(default_factory=History)
    memory: int = 30
    """The number of steps from which L-BFGS estimates the curvature."""

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, minimum=0)
        if self.progress is not None:
            check_flag("progress", self.progress)
        if isinstance(self.optimizer, str):
            check_choice("optimizer", self.optimizer, _NAMED)
        elif not (isinstance(self.optimizer, Optimizer) or callable(self.optimizer)):
            raise TypeError(f"optimizer must be a name, a torch optimiser or its class, got {self.optimizer!r}.")

    def check_serves(self, model: Trainable) -> None:
        """Raise if the optimiser was built for another model."""
        if isinstance(self.optimizer, Optimizer):
            held = {id(tensor) for group in self.optimizer.param_groups for tensor in group["params"]}
            if not held & set(map(id, model.parameters())):
                raise ValueError("optimizer holds none of this model's parameters. Build it on model.parameters().")

    def aside(self, max_iter: int, *, tolerance: float | None = None) -> "Run":
        """A run for a helper model: L-BFGS, no more iterations than this run has, and a history of its own."""
        return Run(min(max_iter, self.max_iter), "lbfgs", self.progress, tolerance or self.tolerance)

    def minimize(
        self,
        model: Trainable,
        *,
        frozen: Iterable[Tensor] = (),
        max_iter: int | None = None,
        label: str = "fit",
        until: Callable[[], bool] | None = None,
    ) -> float:
        """Minimise ``model.loss()`` over the trainable parameters that are not ``frozen``, and return the best loss.

        The model is left at that loss however the stage ends, an exception or Ctrl-C included. Warnings about points
        that were only tried are dropped. ``until`` is asked after each iteration whether the stage has converged.
        """
        max_iter = self.max_iter if max_iter is None else min(max_iter, self.max_iter)
        with held_constant(frozen), warnings.catch_warnings():
            warnings.simplefilter("ignore", GpyxWarning)
            parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
            if not parameters:
                self.history.losses.append(float(model.loss()))
                self.history.stop_reason = "converged"
                return self.history.losses[-1]
            optimizer = self._build(parameters)
            objective = Objective(model.loss, parameters)
            self.history.losses.append(objective.best_loss)
            try:
                with progress_bar(self.progress, max_iter, label) as report:
                    self.history.stop_reason = self._iterate(optimizer, objective, max_iter, report, until)
            finally:
                objective.restore_best()
        return objective.best_loss

    def _build(self, parameters: list[Tensor]) -> Optimizer:
        choice: Any = _NAMED[self.optimizer] if isinstance(self.optimizer, str) else self.optimizer
        if choice is LBFGS:  # whose own defaults have no line search
            return _LBFGS(parameters, history_size=self.memory)
        optimizer = choice if isinstance(choice, Optimizer) else choice(parameters)
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must build a torch optimiser, but gave {type(optimizer).__name__}.")
        return optimizer

    def _iterate(
        self,
        optimizer: Optimizer,
        objective: Objective,
        max_iter: int,
        report: Callable[[float], None],
        until: Callable[[], bool] | None,
    ) -> StopReason:
        quasi_newton = isinstance(optimizer, LBFGS)
        window = _WINDOW if quasi_newton else _FIRST_ORDER_WINDOW
        losses, failures, stalled = [objective.best_loss], 0, False
        for _ in range(max_iter):
            optimizer.step(cast(Any, objective))
            stepped_back = objective.failed
            loss = objective()
            if objective.failed:
                failures += 1
                objective.restore_best()
                _restart(optimizer, shrink=0.5)
                if failures == _MAX_FAILURES:
                    return "failed"
                continue
            losses.append(loss)
            self.history.losses.append(loss)
            report(loss)
            if until is not None and until():
                return "converged"
            if quasi_newton and loss >= losses[-2]:
                # Stale curvature can spoil a direction, so only a failure along the plain gradient ends the search.
                if stalled:
                    return "failed" if stepped_back else "converged"
                _restart(optimizer)
            stalled = loss >= losses[-2]
            if len(losses) > window and _spread(losses[-window - 1 :]) < self.tolerance:
                return "converged"
        return "max_iter"


def _spread(losses: Sequence[float]) -> float:
    return max(losses) - min(losses)


def _restart(optimizer: Optimizer, shrink: float = 1.0) -> None:
    """Forget the optimiser's momentum or curvature, and scale its step."""
    if not isinstance(optimizer, torch.optim.Adagrad):  # which builds its state only once, and has no momentum
        optimizer.state.clear()
    for group in optimizer.param_groups:
        if "lr" in group:
            group["lr"] = group["lr"] * shrink


@contextmanager
def held_constant(parameters: Iterable[Tensor]) -> Iterator[None]:
    """Treat these parameters as constants for the length of a ``with`` block."""
    held = [parameter for parameter in parameters if parameter.requires_grad]
    try:
        for parameter in held:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in held:
            parameter.requires_grad_(True)


@contextmanager
def progress_bar(wanted: bool | None, total: int, label: str) -> Iterator[Callable[[float], None]]:
    """Yields the function that reports an iteration's loss. By default only terminals and notebooks get a bar."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield lambda loss: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, and needs no warning
        from tqdm.auto import tqdm
    with tqdm(total=total, desc=label, leave=False) as bar:

        def report(loss: float) -> None:
            bar.set_postfix_str(f"loss={loss:.6g}", refresh=False)
            bar.update()

        yield report
