"""Every model on a small problem, where Python's overhead rules. Run ``python -m benchmarks.small``."""

import argparse
import cProfile
import pstats
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import InducingPointKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood

import gpyx
from gpyx.likelihoods import PoissonLikelihood, ProbitLikelihood

from . import harness
from .core import DIMS, theirs
from .harness import StockGP, Task, regression_data, training_step

ROWS, SIZE, DENSE_ROWS = 1000, 100, 100


def models(device: str) -> dict[str, Callable[[], Any]]:
    x, y = regression_data(ROWS, DIMS, device)
    few_x, few_y = x[:DENSE_ROWS], y[:DENSE_ROWS]
    ssgp = partial(gpyx.SSGP, x, num_frequencies=SIZE // 2, learn_frequencies=True)
    inducing = partial(gpyx.InducingGP, x, num_inducing=SIZE)
    return {
        "SSGP": partial(ssgp, y),
        "SSGP, Box-Cox": partial(ssgp, y.exp(), transform=gpyx.transforms.BoxCox()),
        "MarginalizedNetwork": partial(gpyx.MarginalizedNetwork, x, y, num_units=SIZE, learn_weights=True),
        "InducingGP, VFE": partial(inducing, y),
        "InducingGP, FITC": partial(inducing, y, approximation="fitc"),
        "InducingGP, frequency": partial(inducing, y, features="frequency"),
        "InducingGP, EP": partial(inducing, y > 0, likelihood=ProbitLikelihood()),
        "InducingGP, Laplace": partial(inducing, y.exp().round(), likelihood=PoissonLikelihood()),
        "SSWIM": partial(gpyx.SSWIM, x, y, num_frequencies=SIZE // 2),
        "GP, 100 rows": partial(gpyx.GP, few_x, few_y),
        "TAG, 100 rows": partial(gpyx.TAG, few_x, few_y),
        "TAAG, 100 rows": partial(gpyx.TAAG, few_x, few_y),
        "BTG, 100 rows": partial(gpyx.BTG, few_x, few_y.exp()),
    }


def tasks_of(model: Any, point: torch.Tensor) -> dict[str, Task]:
    return {
        "loss": torch.no_grad()(model.loss),
        "and gradient": lambda: model.loss().backward(),
        "one prediction": lambda: model.predict(point, latent=True).median,
    }


def rivals(device: str) -> dict[str, Task]:
    x, y = regression_data(ROWS, DIMS, device)
    likelihood = GaussianLikelihood()
    sparse = InducingPointKernel(ScaleKernel(RBFKernel(ard_num_dims=DIMS)), x[:SIZE].clone(), likelihood)
    return {
        "RFFKernel": training_step(StockGP(x, y, theirs(SIZE))),
        "InducingPointKernel": training_step(StockGP(x, y, sparse, likelihood)),
        "ExactGP, 100 rows": training_step(
            StockGP(x[:DENSE_ROWS], y[:DENSE_ROWS], ScaleKernel(RBFKernel(ard_num_dims=DIMS)))
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--profile", metavar="MODEL", nargs="+", help="show where their loss and gradient spend time")
    options = parser.parse_args()
    point, builders = regression_data(1, DIMS, options.device)[0], models(options.device)
    for name in options.profile or ():
        step = tasks_of(builders[name](), point)["and gradient"]
        step()
        with cProfile.Profile() as profile:
            for _ in range(100):
                step()
        pstats.Stats(profile).strip_dirs().sort_stats("cumulative").print_stats(45)
    if options.profile:
        return
    print(f"Milliseconds: n = {ROWS:,}, m = {SIZE}, d = {DIMS}")
    own = {name: tasks_of(build(), point) for name, build in builders.items()}
    tasks = {f"{name}: {part}": task for name, parts in own.items() for part, task in parts.items()}
    times = harness.alternate(tasks | rivals(options.device), options.rounds, calls=5)
    for name, parts in own.items():
        print(f"{name:24}", *(f"{part} {1e3 * statistics.median(times[f'{name}: {part}']):7.2f} " for part in parts))
    for name, rival in (
        ("SSGP", "RFFKernel"),
        ("InducingGP, VFE", "InducingPointKernel"),
        ("GP, 100 rows", "ExactGP, 100 rows"),
    ):
        harness.report({name: times[f"{name}: and gradient"], rival: times[rival]}, of_GPyTorch=rival)


if __name__ == "__main__":
    main()
