"""Fits that are killed at ten random moments, and resume from their checkpoint each time. It needs ``fork``.

    python -m benchmarks.resume [ssgp ep knots ...]

Each run is a new process that builds its model without a seed. Once there is a checkpoint, each has another global
random state than the undisturbed fit, with whose evidence the last is compared. The moments are uniform over the CPU
time of that fit. A run knows how far it has come by its losses, and gets SIGKILL when it reaches the next moment.
"""

import argparse
import multiprocessing
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

import gpyx
from gpyx.training import checkpoint, objective

from .harness import regression_data

KILLS = 10
X, Y = regression_data(500, 4)
Y = Y + torch.sin(2 * X[:, 1] * X[:, 2]) / 2 + (X[:, 3] > 0)

MODELS: dict[str, Callable[[], Any]] = {
    "ssgp": lambda: gpyx.SSGP(X[:500], Y[:500], num_frequencies=30, bound_noise=True),
    "ep": lambda: gpyx.InducingGP(X[:300], Y[:300] > 0, num_inducing=8, likelihood=gpyx.likelihoods.ProbitLikelihood()),
    "knots": lambda: gpyx.InducingGP(X[:300], Y[:300], num_inducing=gpyx.knots.KnotSearch(max_knots=20)),
    "sswim": lambda: gpyx.SSWIM(X[:400, 3], (X[:400, 3] > 0) + Y[:400] / 30, num_frequencies=32, depth=1),
    "mixture": lambda: gpyx.NetworkMixture(X[:300], Y[:300], num_units=10),
    "taag": lambda: gpyx.TAAG(X[:150], Y[:150].exp(), nugget=True),
    "btg": lambda: gpyx.BTG(X[:80], Y[:80].exp(), transform=gpyx.transforms.BoxCox()),
}


class Meter:
    """What the runs of one fit have spent, in memory that outlives them."""

    def __init__(self) -> None:
        self.evaluations = multiprocessing.RawValue("i")
        self.seconds, self.writing, self.evidence = (multiprocessing.RawValue("d") for _ in range(3))
        self.losses, self.times = (multiprocessing.RawArray("d", 10**5) for _ in range(2))


def fit(name: str, path: Path, seed: int, max_iter: int, meter: Meter, left: Mapping[float | None, float]) -> None:
    """One run. ``left`` has the CPU time until it is killed: from its start, under ``None``, and from each loss."""
    evaluate, write = objective.Objective._evaluate, checkpoint._Checkpoint._write

    def count_down(loss: float | None) -> None:
        if loss in left:
            signal.setitimer(signal.ITIMER_PROF, max(left[loss], 1e-6))

    def counted(*arguments: Any) -> Any:
        result, index = evaluate(*arguments), meter.evaluations.value
        meter.losses[index], meter.times[index] = result.loss, time.process_time() - cpu
        meter.evaluations.value += 1
        count_down(result.loss)
        return result

    def timed(self: Any) -> None:
        began = time.perf_counter()
        write(self)
        meter.writing.value += time.perf_counter() - began

    objective.Objective._evaluate, checkpoint._Checkpoint._write = counted, timed
    signal.signal(signal.SIGPROF, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    torch.manual_seed(seed if path.exists() else 0)
    model = MODELS[name]()
    began, cpu = time.perf_counter(), time.process_time()
    count_down(None)
    model.fit(max_iter=max_iter, checkpoint=path, progress=False)
    signal.setitimer(signal.ITIMER_PROF, 0)
    meter.writing.value /= time.perf_counter() - began
    meter.seconds.value, meter.evidence.value = time.process_time() - cpu, model.log_evidence().item()


def was_killed(*arguments: Any) -> bool:
    process = multiprocessing.get_context("fork").Process(target=fit, args=arguments)
    process.start()
    process.join()
    if process.exitcode not in (0, -signal.SIGKILL):
        raise SystemExit(f"A run ended with status {process.exitcode}.")
    return process.exitcode != 0


def measure(name: str, max_iter: int, folder: Path) -> None:
    whole, killed, again, path = Meter(), Meter(), Meter(), folder / "killed"
    was_killed(name, folder / "whole", 0, max_iter, whole, {})
    course = list(zip(whole.losses, whole.times, strict=True))[: whole.evaluations.value]
    moments, kills = np.sort(np.random.default_rng(0).uniform(0, whole.seconds.value, KILLS)), 0
    for seed, moment in enumerate(moments):
        left = {None: moment, **{loss: moment - when for loss, when in reversed(course)}}
        kills += was_killed(name, path, seed, max_iter, killed, left)
    was_killed(name, path, KILLS, max_iter, killed, {})
    was_killed(name, path, KILLS + 1, max_iter, again, {})
    print(
        f"{name:8} {kills:5} {whole.evidence.value:12.4f} {abs(killed.evidence.value - whole.evidence.value):10.2g}",
        f"{whole.evaluations.value:6.0f} {killed.evaluations.value:7.0f} {whole.seconds.value:6.1f}",
        f"{again.seconds.value:9.2f} {whole.writing.value:8.1%} {path.stat().st_size / 1e3:6.0f}",
        f"{len(list(folder.glob('*.partial'))):9}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=list(MODELS), help=f"any of {', '.join(MODELS)}")
    parser.add_argument("--max-iter", type=int, default=150)
    options = parser.parse_args()
    torch.set_num_threads(1)  # a pool of threads does not survive a fork
    warnings.simplefilter("ignore", gpyx.GpyxWarning)
    gpyx.InducingGP(X[:20], Y[:20], num_inducing=2).fit(max_iter=1)  # for the imports, which every run would repeat
    print(f"{'':40}evaluations    CPU seconds")
    print(
        "model    kills     evidence difference  whole  killed  whole  finished  writing     kB leftovers", flush=True
    )
    for name in options.models:
        with tempfile.TemporaryDirectory() as folder:
            measure(name, options.max_iter, Path(folder))


if __name__ == "__main__":
    main()
