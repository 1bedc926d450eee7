"""Timing tasks against each other, on any device."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence

import torch

Task = Callable[[], object]


def clock(device: torch.device | None = None) -> float:
    """The time in seconds, once ``device`` has finished its work. By default that is any accelerator."""
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    if accelerator is not None and (device is None or device.type == accelerator.type):
        try:
            torch.accelerator.synchronize(device)
        except RuntimeError:  # not every backend can
            _read_back(device or accelerator)
    elif device is not None and device.type != "cpu":
        _read_back(device)
    return time.perf_counter()


def _read_back(device: torch.device) -> None:
    """Wait for a number that queues behind all earlier work."""
    torch.ones((), device=device).item()


def _seconds(task: Task, calls: int, device: torch.device | None) -> float:
    start = clock(device)
    for _ in range(calls):
        task()
    return (clock(device) - start) / calls


def alternate(
    tasks: Mapping[str, Task], rounds: int, calls: int = 1, *, warm_up: bool = True, device: torch.device | None = None
) -> dict[str, list[float]]:
    """Seconds a call for each task in each round. The tasks take turns, after one call each that is not counted."""
    for task in tasks.values() if warm_up else ():
        task()
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            times[name].append(_seconds(task, calls, device))
    return times


def median_ratio(times: Sequence[float], references: Sequence[float]) -> float:
    """The median over the rounds of one task's time over another's, which a slow spell of the machine hardly moves."""
    return statistics.median(own / reference for own, reference in zip(times, references, strict=True))
