""":class:`History`, the record that a fit leaves on its model: the losses, and the reason for stopping."""

from dataclasses import dataclass, field
from typing import Literal

StopReason = Literal["not fitted", "converged", "max_iter", "max_knots", "interrupted", "failed"]


@dataclass
class History:
    """The record of the last call of ``fit``, which a model keeps as ``history``."""

    losses: list[float] = field(default_factory=list)
    """The loss at the start of each stage and after each of its iterations, with one stage after another."""
    stop_reason: StopReason = "not fitted"
    """Why the last stage ended: ``"converged"``, ``"max_iter"``, ``"max_knots"``, ``"interrupted"`` or ``"failed"``.

    The last means that steps kept leading to parameters without a finite loss. Before any fit it is ``"not fitted"``.
    """

    @property
    def converged(self) -> bool:
        """Whether the loss stopped falling before the iterations ran out."""
        return self.stop_reason == "converged"

    def __repr__(self) -> str:
        course = (
            f"{self.losses[0]:.6g} to {self.losses[-1]:.6g} in {len(self.losses)} values" if self.losses else "none"
        )
        return f"History(losses: {course}; stop_reason={self.stop_reason!r})"
