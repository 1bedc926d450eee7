"""Timing and memory measurement that all benchmarks share."""

import argparse
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import gpytorch
import torch
from torch import Tensor

Task = Callable[[], object]


class StockGP(gpytorch.models.ExactGP):
    """The model of GPyTorch's first tutorial, with any kernel."""

    def __init__(self, x: Tensor, y: Tensor, kernel: gpytorch.kernels.Kernel, likelihood: object = None) -> None:
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.to(x)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def regression_data(n: int, d: int = 8, device: str = "cpu") -> tuple[Tensor, Tensor]:
    """Standard normal inputs and a noisy smooth target, in float64."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, d, dtype=torch.float64, generator=generator)
    y = x[:, 0].sin() + 0.1 * torch.randn(n, dtype=torch.float64, generator=generator)
    return x.to(device), y.to(device)


def training_step(model: StockGP, objective: type = gpytorch.mlls.ExactMarginalLogLikelihood) -> Task:
    """One loss and gradient of a GPyTorch model."""
    mll = objective(model.likelihood, model)
    return lambda: (-mll(model(*model.train_inputs), model.train_targets)).backward()


def floor_task(n: int, m: int, like: Tensor) -> Task:
    """3nm² flops of square ``torch.mm`` products into existing memory."""
    size = 1500
    a, out = torch.randn(size, size).to(like), like.new_empty(size, size)
    whole, part = divmod(3 * n * m**2 / (2 * size**3), 1)

    def task() -> None:
        for _ in range(int(whole)):
            torch.mm(a, a, out=out)
        rows = round(part * size)
        torch.mm(a[:rows], a, out=out[:rows])

    return task


def tall_floor_task(n: int, m: int, like: Tensor) -> Task:
    """The same flops as products of the model's own shape: 1,000 rows of features with an m × m matrix."""
    rows, matrix, out = torch.randn(1000, m).to(like), torch.randn(m, m).to(like), like.new_empty(1000, m)

    def task() -> None:
        for _ in range(round(1.5 * n / 1000)):
            torch.mm(rows, matrix, out=out)

    return task


def clock() -> float:
    """The time in seconds, once any GPU has finished its work."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def _seconds(task: Task, calls: int) -> float:
    start = clock()
    for _ in range(calls):
        task()
    return (clock() - start) / calls


def alternate(
    tasks: Mapping[str, Task], rounds: int, calls: int = 1, *, warm_up: bool = True
) -> dict[str, list[float]]:
    """Seconds a call for each task in each round. The tasks take turns, after one call each that is not counted."""
    for task in tasks.values() if warm_up else ():
        _seconds(task, 1)
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            times[name].append(_seconds(task, calls))
    return times


def report(times: Mapping[str, list[float]], **references: str) -> None:
    """Print each task's median time, and the median over rounds of its time over that of each reference task."""
    width = max(map(len, times))
    print(f"{'':{width}}  {'ms':>10}", *(f"{column:>14}" for column in references))
    for name, own in times.items():
        ratios = (
            statistics.median(a / b for a, b in zip(own, times[task], strict=True)) for task in references.values()
        )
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
