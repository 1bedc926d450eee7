"""Memory maps, several processes and the cost model. Run ``python -m benchmarks.scale``."""

import argparse
import statistics
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
import torch.multiprocessing

import gpyx
from gpyx.inference.base import WarmStart
from gpyx.likelihoods import ProbitLikelihood

from . import harness
from .core import DIMS, ssgp_step
from .harness import Task, regression_data


def _write_rows(folder: Path, n: int) -> tuple[np.ndarray, np.ndarray]:
    random, block = np.random.default_rng(0), 100_000
    with (folder / "x").open("wb") as x_file, (folder / "y").open("wb") as y_file:
        for _ in range(n // block):
            x = random.standard_normal((block, DIMS), dtype=np.float32)
            x.tofile(x_file)
            (np.sin(x[:, 0]) + 0.1 * random.standard_normal(block, dtype=np.float32)).tofile(y_file)
    return np.memmap(folder / "x", np.float32, "r").reshape(n, DIMS), np.memmap(folder / "y", np.float32, "r")


def memory_map(device: str, rounds: int, n: int = 20_000_000, m: int = 100) -> None:
    print(f"SSGP on a float32 memory map: n = {n:,}, m = {m}, d = {DIMS}")
    with tempfile.TemporaryDirectory() as folder:
        x, y = _write_rows(Path(folder), n)
        with harness.anonymous_megabytes() as peak:
            large, small = (
                gpyx.SSGP(x[:rows], y[:rows], num_frequencies=m // 2, device=device, seed=0) for rows in (n, n // 10)
            )
            small.fit(max_iter=1)
            large.load_state_dict(small.state_dict())
            tasks = {"all rows": lambda: large.loss().backward(), "a tenth": lambda: small.loss().backward()}
            times = harness.alternate(tasks, min(rounds, 2), warm_up=False)
            large.predict(x[:1000])
        harness.report(times, of_a_tenth="a tenth")
        print(f"The whole process had at most {peak[0]:.0f} MB of anonymous memory, and {peak[1]:.0f} MB before.\n")


def _step(kind: str, x: torch.Tensor, y: torch.Tensor, **options: object) -> Task:
    if kind == "Gaussian":
        model = gpyx.SSGP(x, y, num_frequencies=250, learn_frequencies=True, seed=0, **options)
    else:
        model = gpyx.InducingGP(x, y > 0, num_inducing=100, likelihood=ProbitLikelihood(), seed=0, **options)

    def step() -> torch.Tensor:
        model._response._warm = WarmStart()  # EP starts from the prior each time
        loss = model.loss()
        gradients = torch.autograd.grad(loss, list(model.parameters()))
        return torch.cat([loss.detach().reshape(1), *(gradient.flatten() for gradient in gradients)])

    return step


def _compare(kind: str, rank: int, device: str, rounds: int, n: int) -> None:
    x, y = regression_data(n, DIMS, device)
    together = _step(kind, x.chunk(2)[rank], y.chunk(2)[rank], process_group=dist.group.WORLD)
    alone = _step(kind, x, y) if rank == 0 else lambda: None
    found, expected = together(), alone()
    apart = _step(kind, x.chunk(2)[rank], y.chunk(2)[rank])
    tasks = {
        "one process": lambda: (alone(), dist.barrier()),
        "two": together,
        "two that exchange nothing": lambda: (apart(), dist.barrier()),
    }
    times = harness.alternate(tasks, rounds, warm_up=False)
    if rank == 0:
        error = (found - expected).abs()
        print(f"{kind}: n = {n:,}. Relative difference of the evidence {error[0] / expected[0].abs():.1e}", end=", ")
        print(f"and of the gradient {error[1:].norm() / expected[1:].norm():.1e}")
        harness.report(times, of_two="two")


def _rank(rank: int, store: str, device: str, rounds: int) -> None:
    torch.set_num_threads(1)
    if device == "cuda":
        torch.cuda.set_device(rank)
    dist.init_process_group("nccl" if device == "cuda" else "gloo", init_method=store, rank=rank, world_size=2)
    for kind in ("Gaussian", "EP"):
        _compare(kind, rank, device, rounds, 100_000)
    dist.destroy_process_group()


def processes(device: str, rounds: int) -> None:
    if device != "cpu" and (device != "cuda" or torch.cuda.device_count() < 2):
        print("Two processes need --device cpu, or --device cuda and two GPUs.\n")
        return
    print("One loss and gradient in two processes against one, with one thread each")
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, ((Path(folder) / "store").as_uri(), device, rounds), nprocs=2)


def costs(device: str, rounds: int) -> None:
    """The cost model of docs/scale.md, with its three rates measured apart from any model."""
    sizes = [(200_000, 100), (100_000, 250), (50_000, 500), (20_000, 1000), (10_000, 2000)]
    x, y = regression_data(max(sizes)[0], DIMS, device)
    left, right, out = torch.randn(3000, 500).to(x), torch.randn(500, 500).to(x), x.new_empty(3000, 500)
    large = torch.randn(2, 3000, 500).to(x)
    rates: dict[str, Task] = {
        "product": lambda: [torch.mm(left, right, out=out) for _ in range(10)],
        "sine": lambda: [torch.sin(left, out=out) for _ in range(50)],
        "copy": lambda: [large[0].copy_(large[1]) for _ in range(50)],
    }
    steps = {f"n = {n:,}, m = {m}": ssgp_step(x[:n], y[:n], m) for n, m in sizes}
    seconds = {name: statistics.median(own) for name, own in harness.alternate(rates | steps, rounds).items()}
    flops = 20 * left.numel() * 500 / seconds["product"]
    sines, traffic = 50 * left.numel() / seconds["sine"], 100 * left.nbytes / seconds["copy"]
    print(f"{flops / 1e9:.0f} GFLOP/s, {sines / 1e9:.2f} billion sines a second, {traffic / 1e9:.0f} GB/s")
    for (n, m), name in zip(sizes, steps, strict=True):
        work = n * (3 * m**2 + min(m, 128) * m + 3 * m * DIMS) + 2 * m**3
        predicted = work / flops + 2 * n * m / sines + 14 * 8 * n * m / traffic
        print(f"{name:24} predicted {predicted:6.2f} s, measured {seconds[name]:6.2f} s")
    print()


PARTS = {"map": memory_map, "processes": processes, "costs": costs}

if __name__ == "__main__":
    harness.run_parts("benchmarks.scale", argparse.ArgumentParser(description=__doc__), PARTS, rounds=5)
