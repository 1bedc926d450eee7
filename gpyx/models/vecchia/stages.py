"""The stages of a Vecchia GP's fit: minimisations over samples of the terms, with new neighbours for each."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import LBFGS

from ...training import Run
from ...training.descent import keep_only_curvature
from .terms import SampledTerms

_GAIN_PER_TARGET = 1e-3
_WINDOW, _FIRST_ORDER_WINDOW = 5, 25
"""A stage ends once so many iterations, of L-BFGS or of another optimiser, have together gained less than that."""
_BRIEF_GAIN, _BRIEF_ITERATIONS = 5e-3, 3
"""The same gain for a stand-in, which only has to show differences of 0.01, and the length of its last stage."""


def trainable(parameters: Iterable[Tensor], excepted: Iterable[Tensor] = ()) -> list[Tensor]:
    """The ``parameters`` that require a gradient, apart from those ``excepted``."""
    known = set(map(id, excepted))
    return [raw for raw in parameters if raw.requires_grad and id(raw) not in known]


class Outcome(NamedTuple):
    """The ``loss`` at which a stage ended, and the ``gain`` for each target since its start."""

    loss: float
    gain: float


class Stages:
    """Stages over all trainable parameters but the ``frozen``, which hand on what L-BFGS has learned of the curvature.

    Samples of the terms have nearly the same curvature as the whole. So the few iterations that a fit can afford on all
    terms are as good as Newton's.
    """

    def __init__(self, model: Any, run: Run, frozen: Sequence[Tensor]) -> None:
        self._size, self._run, self._frozen = model._rows.num_targets, run, frozen
        self._is_brief: bool = model._is_stand_in
        parameters = trainable(model.parameters(), frozen)
        self._optimizer = run.subrun(0).build(parameters) if parameters else "lbfgs"

    def prepare(self, terms: SampledTerms, max_iter: int) -> Outcome:
        """Run a stage that is not part of the history."""
        return self._minimize(replace(self._run.subrun(max_iter), optimizer=self._optimizer), terms, "start")

    def finish(self, terms: SampledTerms) -> Outcome:
        """Run a stage with the user's optimiser and ``max_iter``, and in the history."""
        is_default = self._run.optimizer in ("lbfgs", LBFGS)
        run = replace(self._run, optimizer=self._optimizer) if is_default else self._run
        return self._minimize(replace(run, max_iter=_BRIEF_ITERATIONS) if self._is_brief else run, terms, "fit")

    def _minimize(self, run: Run, terms: SampledTerms, label: str) -> Outcome:
        if isinstance(run.optimizer, LBFGS):
            keep_only_curvature(run.optimizer)
        start, until = (
            len(run.history.losses),
            _settled(run, self._size * (_BRIEF_GAIN if self._is_brief else _GAIN_PER_TARGET)),
        )
        loss = run.minimize(terms, frozen=self._frozen, label=label, until=until)
        return Outcome(loss, (run.history.losses[start] - loss) / self._size)


def _settled(run: Run, tolerance: float) -> Callable[[], bool]:
    """The rule that ends the next stage, once its last iterations have gained nothing that a prediction would show."""
    losses, start = run.history.losses, len(run.history.losses)
    window = _WINDOW if isinstance(run.optimizer, LBFGS) or run.optimizer == "lbfgs" else _FIRST_ORDER_WINDOW

    def settled() -> bool:
        recent = losses[start:][-window - 1 :]
        return len(recent) > window and max(recent) - min(recent) < tolerance

    return settled
