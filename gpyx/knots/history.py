"""The record of a search for knots."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..training import History


class Round(NamedTuple):
    """One round of a search for knots, in which one knot was proposed and optimised."""

    knot: Tensor
    """The place of the knot after its optimisation, shape (d,), in the raw units of x."""
    log_evidence: float
    """Minus the loss of the best model so far. It can fall only under FITC with the default ``tol``."""
    kept: bool
    """Whether the knot is in the final model."""


@dataclass(repr=False)
class KnotHistory(History):
    """The ``history`` of a model whose last fit was a search for knots.

    Its ``losses`` are those of the best model after each step, and its ``stop_reason`` may be ``"max_knots"``.
    """

    rounds: list[Round] = field(default_factory=list)
    """A :class:`Round` for each knot that was proposed, in order, whether or not it was kept."""

    def __repr__(self) -> str:
        kept = sum(entry.kept for entry in self.rounds)
        return f"KnotHistory({kept} knots added in {len(self.rounds)} rounds; stop_reason={self.stop_reason!r})"
