"""How little the last iterations of a stage must have gained for it to end."""

from typing import NamedTuple

from ..data.rows import Rows

_STILL = 1e-3
_STILL_PER_TARGET = 1e-6
_SMALL_GAIN = 3e-4
"""For each target, in ten iterations. All later iterations together then gain about 0.01 nats on a new row."""
_GAIN_WORTH_WAITING = 2e-3
_PATIENCE = 80
"""After so many iterations the wait counts too, and a fit goes on only for the larger gain."""
_CHEAP_TARGETS = 1000
"""On so few the iterations are quick, and the evidence itself may be what is wanted."""


def still_tolerance(num_targets: int) -> float:
    """The gain below which the loss has stopped moving."""
    return _STILL + _STILL_PER_TARGET * num_targets


class EarlyStop(NamedTuple):
    """The rule of a fit whose length the user has left open: to end on a gain that would not show in a prediction."""

    num_targets: int
    """Those of one batch member, as that may be the only one that still gains."""
    patience: int = _PATIENCE

    @classmethod
    def of(cls, rows: Rows) -> "EarlyStop":
        """The rule for a fit to these rows."""
        return cls(rows.num_targets // rows.batch_shape.numel())

    def tolerance(self, iterations: int) -> float:
        """What it adds to the tolerance of a stage that has run so long."""
        gain = _SMALL_GAIN if iterations < self.patience else _GAIN_WORTH_WAITING
        return gain * max(self.num_targets - _CHEAP_TARGETS, 0)
