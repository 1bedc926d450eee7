""":class:`Run`, one call of ``fit``: its options, the minimisations that make it up, and their common history.

A model's schedule is ordinary code that calls :meth:`Run.minimize` for each stage. The run supplies the optimiser, the
stopping rule, the progress bar and any checkpoint, so every schedule has them all.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from .._checks import check_choice, check_count, check_flag
from .._group import ALONE, Group
from .._trials import muted
from .._warn import filtered
from .bounds import Bounds
from .descent import Descent
from .history import History, StopReason
from .journal import Journal, Result
from .lbfgs import LBFGS
from .stage import Stage
from .stopping import EarlyStop

OptimizerChoice = str | Optimizer | Callable[[list[Tensor]], Optimizer]

_NAMED = {"lbfgs": torch.optim.LBFGS, "adam": partial(Adam, lr=0.05)}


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
    group: Group = ALONE
    """The processes that run this same fit. Only the first shows progress and touches a checkpoint."""
    journal: Journal | None = None
    """What the checkpoint holds, if there is one."""
    model: nn.Module | None = None
    """The model whose ``fit`` this is. Its bounds also hold in a stage that minimises something else in its place."""
    left_out: Sequence[Tensor] = ()
    """Its trainable parameters that the user's optimiser does not hold. They are constants throughout the fit."""
    early_stop: EarlyStop | None = None
    """What raises ``tolerance``, if the user has left the length of the fit open and the model allows it."""

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, minimum=0)
        if self.progress is not None:
            check_flag("progress", self.progress)
        if self.group.rank > 0:
            self.progress = False
        if isinstance(self.optimizer, str):
            check_choice("optimizer", self.optimizer, _NAMED)
        elif not (isinstance(self.optimizer, Optimizer) or callable(self.optimizer)):
            raise TypeError(f"optimizer must be a name, a torch optimiser or its class, got {self.optimizer!r}.")

    def find_left_out(self, model: Trainable) -> list[Tensor]:
        """The trainable parameters that the optimiser does not move. It raises if that was built for another model."""
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if isinstance(self.optimizer, str | type) or not (parameters or isinstance(self.optimizer, Optimizer)):
            return []
        groups = self.build(parameters).param_groups
        if not {id(tensor) for group in groups for tensor in group["params"]} & set(map(id, model.parameters())):
            raise ValueError("optimizer holds none of this model's parameters. Build it on model.parameters().")
        moved = {id(tensor) for group in groups if group.get("lr") != 0 for tensor in group["params"]}
        return [parameter for parameter in parameters if id(parameter) not in moved]

    def subrun(self, max_iter: int, *, tolerance: float | None = None) -> "Run":
        """A run for fitting a helper model, with L-BFGS, a history of its own, and no more iterations than this run."""
        limit, tolerance = min(max_iter, self.max_iter), tolerance or self.tolerance
        return Run(limit, "lbfgs", self.progress, tolerance, group=self.group, journal=self.journal, model=self.model)

    def checkpointed_step(self, label: str, action: Callable[[], Result]) -> Result:
        """Do costly work between stages, unless a checkpoint already has its outcome.

        ``action`` may change the state and the random streams of the model whose ``fit`` was called, and may run the
        stages of a :meth:`subrun`. It returns tensors and numbers, if anything. ``label`` names it, with any options
        that it depends on.
        """
        return action() if self.journal is None else self.journal.checkpointed_step(label, action)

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
        that were only tried are dropped. ``until`` is asked after each iteration whether the stage has converged. A
        checkpoint keeps those of its attributes that are numbers, tensors or lists of them.
        """
        max_iter = self.max_iter if max_iter is None else min(max_iter, self.max_iter)
        with held_constant(frozen), muted():
            everything = list(model.parameters())
            bounds = Bounds(model if isinstance(model, nn.Module) else self.model)
            bounds.enter()
            self.group.synchronize(everything)  # each rank has found their starting values on its own, as by k-means
            parameters = [parameter for parameter in everything if parameter.requires_grad]
            if not parameters:
                self.history.losses.append(model.loss().item())
                self.history.stop_reason = "converged"
                return self.history.losses[-1]
            offered = set(map(id, (*parameters, *self.left_out)))  # a function may pick among them by position
            optimizer = self.build([parameter for parameter in everything if id(parameter) in offered])
            optimizer.zero_grad()  # or one that was passed in would move frozen parameters along an old gradient
            kind, lasting = (label, self.tolerance, self.early_stop, self.memory), optimizer is self.optimizer
            stage = Stage(self.journal, kind, everything, optimizer, lasting=lasting, until=until)
            if stage.is_settled(max_iter):
                return stage.replay(self.history)
            descent = stage.descent(model.loss, self._tolerance_after, self.group, bounds)
            self.history.losses += descent.losses
            try:
                with progress_bar(self.progress, max_iter, label, descent.iterations) as show:
                    self.history.stop_reason = self._iterate(stage, descent, max_iter, show)
            finally:
                descent.objective.restore_best()
        return descent.objective.best_loss

    def _tolerance_after(self, iterations: int) -> float:
        return self.tolerance + (0.0 if self.early_stop is None else self.early_stop.tolerance(iterations))

    def build(self, parameters: list[Tensor]) -> Optimizer:
        """The optimiser of a stage."""
        choice: Any = _NAMED[self.optimizer] if isinstance(self.optimizer, str) else self.optimizer
        if choice is torch.optim.LBFGS:  # whose own defaults have no line search
            return LBFGS(parameters, self.memory)
        optimizer = choice if isinstance(choice, Optimizer) else choice(parameters)
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must build a torch optimiser, but gave {type(optimizer).__name__}.")
        return optimizer

    def _iterate(self, stage: Stage, descent: Descent, max_iter: int, show: Callable[[float], None]) -> StopReason:
        def report(loss: float) -> None:
            self.history.losses.append(loss)
            show(loss)

        reason = None
        while reason is None and descent.iterations < max_iter:
            stage.record(descent)
            reason = descent.step(report)
        stage.record(descent, reason or "max_iter")
        return reason or "max_iter"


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
def progress_bar(wanted: bool | None, total: int, label: str, done: int = 0) -> Iterator[Callable[[float], None]]:
    """Yields the function that reports an iteration's loss. By default only terminals and notebooks get a bar."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield lambda loss: None
        return
    with filtered("ignore"):  # a notebook without widgets gets the text bar, and needs no warning
        from tqdm.auto import tqdm
    with tqdm(total=total, initial=done, desc=label, leave=False) as bar:

        def report(loss: float) -> None:
            bar.set_postfix_str(f"loss={loss:.6g}", refresh=False)
            bar.update()

        yield report
