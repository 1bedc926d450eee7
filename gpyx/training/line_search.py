"""The search for a step that meets the strong Wolfe conditions (Nocedal and Wright, 2006, section 3.5).

It sees only Python's numbers, so it waits for a device once for each step that it tries.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

_DECREASE = 1e-4
"""The share of the gain that the first slope promises which a step must bring."""
_FLATNESS = 0.9
"""The share of the first slope that may be left."""
_MARGIN = 0.1
"""Of a bracket's width. Trials must not keep falling so near its ends."""


class Trial(NamedTuple):
    """The ``loss`` after a ``step`` of this length along a line, and its ``slope`` there."""

    step: float
    loss: float
    slope: float


class WolfeSearch:
    """One search downhill from ``start``, in which ``attempt`` tries a step, at most ``budget`` times.

    Args:
        shortest: The least difference between two steps that matters.
        rounding: The least difference between two losses that their precision can show.
    """

    def __init__(
        self, attempt: Callable[[float], Trial], start: Trial, *, budget: int, shortest: float, rounding: float
    ) -> None:
        self._attempt, self._start = attempt, start
        self._budget, self._shortest, self._rounding = budget, shortest, rounding
        self._count = 0

    def run(self, step: float) -> Trial:
        """From this first ``step``, a trial that meets both conditions, or else the best, which may be the start."""
        before, trial = self._start, self._try(step)
        while self._count < self._budget:
            if not self._gains(trial) or (self._count > 2 and trial.loss >= before.loss):
                return self._narrow(before, trial)
            if self._is_flat(trial):
                return trial
            if trial.slope >= 0:
                return self._narrow(before, trial)
            nearest = trial.step + (trial.step - before.step) / 100
            before, trial = trial, self._try(_cubic_minimum(before, trial, nearest, 10 * trial.step))
        return trial if trial.loss < self._start.loss else self._start

    def _narrow(self, *ends: Trial) -> Trial:
        """Close in on a good step, of which there is one between the two ``ends``."""
        best, other = sorted(ends, key=lambda end: end.loss)
        was_near_end = False
        while self._count < self._budget and abs(other.step - best.step) >= self._shortest:
            low, high = sorted((best.step, other.step))
            step, margin = _cubic_minimum(best, other, low, high), _MARGIN * (high - low)
            is_near_end = min(step - low, high - step) < margin
            if is_near_end and (was_near_end or step in (low, high)):
                step, is_near_end = min(max(step, low + margin), high - margin), False
            trial, was_near_end = self._try(step), is_near_end
            if not self._gains(trial) or trial.loss >= best.loss:
                best, other = sorted((best, trial), key=lambda end: end.loss)
            elif self._is_flat(trial):
                return trial
            else:
                best, other = trial, other if trial.slope * (other.step - best.step) < 0 else best
        return best

    def _try(self, step: float) -> Trial:
        self._count += 1
        return self._attempt(step)

    def _gains(self, trial: Trial) -> bool:
        return trial.loss - self._start.loss <= _DECREASE * trial.step * self._start.slope + self._rounding

    def _is_flat(self, trial: Trial) -> bool:
        return abs(trial.slope) <= -_FLATNESS * self._start.slope


def _cubic_minimum(one: Trial, two: Trial, low: float, high: float) -> float:
    """The step nearest to the minimum of the cubic through two trials, from ``low`` to ``high``, or else the middle."""
    left, right = sorted((one, two))
    width = right.step - left.step
    bend = left.slope + right.slope - 3 * (right.loss - left.loss) / width
    discriminant = bend * bend - left.slope * right.slope
    if not 0 <= discriminant < math.inf:
        return (low + high) / 2
    root = math.sqrt(discriminant)
    denominator = right.slope - left.slope + 2 * root
    if denominator == 0:  # as on a straight line
        return (low + high) / 2
    return min(max(right.step - width * (right.slope + root - bend) / denominator, low), high)
