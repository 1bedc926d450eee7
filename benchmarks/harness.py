"""Timing and memory measurement that all benchmarks share, with the parts that ``gpyx benchmark`` uses too."""

import argparse
import statistics
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from gpyx.experiments.benchmark.timing import Task, alternate, clock, median_ratio
from gpyx.experiments.benchmark.yardsticks import StockGP, products_task, regression_data, training_step

__all__ = ["StockGP", "Task", "alternate", "clock", "regression_data", "training_step"]


def floor_task(n: int, m: int, like: Tensor) -> Task:
    """3nm² flops of square ``torch.mm`` products."""
    return products_task(3 * n * m**2, like)


def tall_floor_task(n: int, m: int, like: Tensor) -> Task:
    """The same flops as products of the model's own shape: 1,000 rows of features with an m × m matrix."""
    rows, matrix, out = torch.randn(1000, m).to(like), torch.randn(m, m).to(like), like.new_empty(1000, m)

    def task() -> None:
        for _ in range(round(1.5 * n / 1000)):
            torch.mm(rows, matrix, out=out)

    return task


def report(times: Mapping[str, list[float]], **references: str) -> None:
    """Print each task's median time, and the median over rounds of its time over that of each reference task."""
    width = max(map(len, times))
    print(f"{'':{width}}  {'ms':>10}", *(f"{column:>14}" for column in references))
    for name, own in times.items():
        ratios = (median_ratio(own, times[task]) for task in references.values())
        print(f"{name:{width}}  {1e3 * statistics.median(own):10.2f}", *(f"{ratio:14.3f}" for ratio in ratios))
    print()


def _status_megabytes(field: str) -> float:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e6


def peak_megabytes(task: Task) -> float:
    """How far the resident memory of this process rises during ``task``. Linux only."""
    Path("/proc/self/clear_refs").write_text("5")
    before = _status_megabytes("VmRSS")
    task()
    return _status_megabytes("VmHWM") - before


@contextmanager
def anonymous_megabytes() -> Iterator[list[float]]:
    """The most memory without a file behind it that this process has in the block, and before it. Linux only."""
    peak, done = [_status_megabytes("RssAnon")] * 2, threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            peak[0] = max(peak[0], _status_megabytes("RssAnon"))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield peak
    finally:
        done.set()


def run_parts(
    module: str, parser: argparse.ArgumentParser, parts: Mapping[str, Callable[[str, int], None]], rounds: int
) -> None:
    """Run the part that the command line names, or else each in a process of its own."""
    parser.add_argument("part", nargs="?", choices=parts, help="by default all, each in a process of its own")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=rounds)
    options = parser.parse_args()
    if options.part:
        parts[options.part](options.device, options.rounds)
        return
    for part in parts:
        in_new_process(module, part, f"--device={options.device}", f"--rounds={options.rounds}")


def in_new_process(module: str, *arguments: str) -> None:
    """Run a benchmark in a process whose heap no earlier one has grown."""
    subprocess.run([sys.executable, "-m", module, *arguments], check=True)
