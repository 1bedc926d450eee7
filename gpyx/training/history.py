"""The record of a fit."""

from dataclasses import dataclass, field
from typing import Literal

StopReason = Literal["not fitted", "converged", "max_iter", "max_knots", "interrupted", "failed"]


@dataclass
class History:
    """What the last call of ``fit`` did."""

    losses: list[float] = field(default_factory=list)
    """``model.loss()`` at the start and after each iteration. The stages of a fit follow one another."""
    stop_reason: StopReason = "not fitted"
    """Why it ended. ``"failed"`` means that steps kept leading to parameters without a finite loss."""

    @property
    def converged(self) -> bool:
        """Whether the loss stopped falling before the iterations ran out."""
        return self.stop_reason == "converged"

    def __repr__(self) -> str:
        course = (
            f"{self.losses[0]:.6g} to {self.losses[-1]:.6g} in {len(self.losses)} values" if self.losses else "none"
        )
        return f"History(losses: {course}; stop_reason={self.stop_reason!r})"
