"""The record of a search for knots."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..training import History


class Round(NamedTuple):
    """One proposal."""

    knot: Tensor
    """Where it was after its optimisation, (d,), in the raw units of x."""
    log_evidence: float
    """That of the best model so far, with the log priors if there are any. It never falls."""
    kept: bool
    """Whether the knot is in the final model."""


@dataclass(repr=False)
class KnotHistory(History):
    """What a search did. ``losses`` has the best loss after each step, and ``stop_reason`` may be ``"max_knots"``."""

    rounds: list[Round] = field(default_factory=list)

    def __repr__(self) -> str:
        kept = sum(entry.kept for entry in self.rounds)
        return f"KnotHistory({kept} knots added in {len(self.rounds)} rounds; stop_reason={self.stop_reason!r})"
