"""Speed and memory of the low-rank core, against GPyTorch's ``RFFKernel``. Run ``python -m benchmarks.core``."""

import argparse
from functools import partial

import torch
from gpytorch.kernels import Kernel, RFFKernel, ScaleKernel

import gpyx

from . import harness
from .harness import StockGP, Task, regression_data, training_step

DIMS = 8


def ours(m: int) -> Kernel:
    return ScaleKernel(gpyx.kernels.SparseSpectrumKernel(m // 2, DIMS))


def theirs(m: int) -> Kernel:
    return ScaleKernel(RFFKernel(m // 2, num_dims=DIMS, ard_num_dims=DIMS))


def ssgp_step(x: torch.Tensor, y: torch.Tensor, m: int, dtype: torch.dtype | None = None) -> Task:
    model = gpyx.SSGP(x, y, num_frequencies=m // 2, learn_frequencies=True, dtype=dtype)
    return lambda: model.loss().backward()


def training(device: str, rounds: int, n: int = 50_000, m: int = 500, calls: int = 1) -> None:
    print(f"One loss and gradient: n = {n:,}, m = {m}, d = {DIMS}, float64")
    x, y = regression_data(n, DIMS, device)
    tasks = {
        "floor": harness.floor_task(n, m, x),
        "tall floor": harness.tall_floor_task(n, m, x),
        "gpyx.SSGP": ssgp_step(x, y, m),
        "gpyx.SSGP in float32": ssgp_step(x, y, m, torch.float32),
        "ExactGP, streamed objective": training_step(StockGP(x, y, ours(m)), gpyx.mlls.StreamedMarginalLogLikelihood),
        "ExactGP, GPyTorch's objective": training_step(StockGP(x, y, ours(m))),
        "RFFKernel": training_step(StockGP(x, y, theirs(m))),
    }
    harness.report(
        harness.alternate(tasks, rounds, calls), floors="floor", tall_floors="tall floor", of_RFFKernel="RFFKernel"
    )


def prediction(device: str, rounds: int, m: int = 100) -> None:
    print(f"Mean and variance at one point: m = {m}")
    point = regression_data(1, DIMS, device)[0] + 0.5

    @torch.no_grad()
    def moments(predict: gpyx.GP) -> tuple[torch.Tensor, torch.Tensor]:
        result = predict(point)
        return result.mean, result.variance

    tasks: dict[str, Task] = {}
    for n in (1_000, 50_000):
        x, y = regression_data(n, DIMS, device)
        tasks[f"predict, n = {n:,}"] = partial(
            moments, gpyx.SSGP(x, y, num_frequencies=m // 2, learn_frequencies=True).predict
        )
        tasks[f"ExactGP, n = {n:,}"] = partial(moments, StockGP(x, y, ours(m)).eval())
        tasks[f"RFFKernel, n = {n:,}"] = partial(moments, StockGP(x, y, theirs(m)).eval())
    harness.report(harness.alternate(tasks, rounds, calls=20), of_RFFKernel="RFFKernel, n = 50,000")


def scale(device: str, rounds: int, m: int = 500) -> None:
    x, y = regression_data(1_000_000, DIMS, device)
    megabytes = harness.peak_megabytes(lambda: ssgp_step(x, y, m)())
    print(f"Building a model and one loss and gradient: n = 1,000,000, m = {m}: {megabytes:.0f} MB beyond the data")
    tasks = {f"n = {n:,}": ssgp_step(x[:n], y[:n], m) for n in (100_000, 1_000_000)}
    harness.report(harness.alternate(tasks, min(rounds, 3)), of_smaller="n = 100,000")


PARTS = {
    "training": training,
    "small": partial(training, n=1_000, m=100, calls=50),
    "prediction": prediction,
    "scale": scale,
}

if __name__ == "__main__":
    harness.run_parts("benchmarks.core", argparse.ArgumentParser(description=__doc__), PARTS, rounds=7)
