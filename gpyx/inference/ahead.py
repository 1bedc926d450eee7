"""Running an iteration a few steps ahead of its tests, so that the host seldom waits for an accelerator.

The steps are queued as if each were going to be accepted, and the numbers that judge them are read back together. The
caller then goes through them in turn, and drops those after one that ends the iteration or changes its course. So the
iterates are the ones that a test after every step gives.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor

from ..exceptions import NumericalError
from .base import Problem

State = TypeVar("State")


def waits_are_costly(problem: Problem) -> bool:
    """Whether to run ahead. Several processes wait for each other anyway, and negative precisions need their checks."""
    return problem.y.device.type != "cpu" and problem.covariance.group.alone and problem.likelihood.log_concave


def run_ahead(
    problem: Problem, step: Callable[[State, bool], tuple[State, Tensor]], state: State, count: int
) -> deque[tuple[State, list[float]]]:
    """The next states, from one to ``count`` of them, each with its report.

    ``step(state, checked)`` gives the next state and a vector that reports on it. Unless it is ``checked`` it should
    read nothing back, and may fail by a report that is not finite. It is then taken again with its checks, once it is
    the first, and any error comes from there.
    """
    if waits_are_costly(problem):
        states, reports = [state], []
        with suppress(NumericalError, ValueError):  # a likelihood may refuse the NaN that a failed step leaves
            for _ in range(count):
                following, report = step(states[-1], False)
                states.append(following)
                reports.append(report)
        sound: deque[tuple[State, list[float]]] = deque()
        for following, numbers in zip(states[1:], torch.stack(reports).tolist() if reports else [], strict=True):
            if not all(map(math.isfinite, numbers)):
                break
            sound.append((following, numbers))
        if sound:
            return sound
    following, report = step(state, True)
    return deque([(following, report.tolist())])
