"""Speed and memory of inducing points, against GPyTorch and GPflow. Run ``python -m benchmarks.inducing``.

GPflow needs an environment of its own, whose Python ``--gpflow`` names:

    pip install gpflow "tensorflow==2.19.*" "tf-keras==2.19.*" "numpy<2" "scipy<1.15" "setuptools<80"
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch import Tensor

import gpyx
from gpyx.experiments.benchmark.yardsticks import inducing_points_step
from gpyx.knots import KnotSearch
from gpyx.knots.search import Search
from gpyx.training import Run

from . import harness
from .harness import StockGP, Task, regression_data, training_step

DIMS = 8


def model_step(x: Tensor, y: Tensor, m: int, approximation: str, features: str = "points") -> Task:
    model = gpyx.InducingGP(x, y, num_inducing=m, approximation=approximation, features=features, seed=0)
    return lambda: model.loss().backward()


@contextmanager
def gpflow_step(python: str, x: Tensor, y: Tensor, m: int) -> Iterator[Task]:
    """One loss and gradient of ``GPRFITC``, in a process that waits between the calls."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "data.npz"
        np.savez(data, x=x.cpu().numpy(), y=y.cpu().numpy(), z=x[:m].cpu().numpy())
        command = [python, str(Path(__file__).with_name("gpflow_peer.py")), str(data), str(torch.get_num_threads())]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:

            def step() -> None:
                print(file=peer.stdin, flush=True)
                if not peer.stdout.readline():
                    raise RuntimeError(f"GPflow did not run under {python}.")

            yield step


def training(options: argparse.Namespace) -> None:
    n, m = options.rows, options.inducing
    print(f"One loss and gradient: n = {n:,}, m = {m}, d = {DIMS}, float64")
    x, y = regression_data(n, DIMS, options.device)
    ours = gpyx.kernels.InducingFeatureKernel(
        ScaleKernel(RBFKernel(ard_num_dims=DIMS)), gpyx.inducing.Points(x[:m]), approximation="vfe"
    )
    tasks = {
        "floor": harness.floor_task(n, m, x),
        "InducingGP, VFE": model_step(x, y, m, "vfe"),
        "ExactGP, streamed VFE": training_step(StockGP(x, y, ours), gpyx.mlls.StreamedMarginalLogLikelihood),
        "InducingGP, FITC": model_step(x, y, m, "fitc"),
        "InducingPointKernel": inducing_points_step(x, y, m),
    }
    references = {"floors": "floor", "of_GPyTorch": "InducingPointKernel"}
    with ExitStack() as stack:
        if options.gpflow:
            tasks["GPRFITC"] = stack.enter_context(gpflow_step(options.gpflow, x, y, m))
            references["of_GPflow"] = "GPRFITC"
        harness.report(harness.alternate(tasks, options.rounds), **references)


def memory(options: argparse.Namespace) -> None:
    n, m, approximation = 20 * options.rows, options.inducing, options.part
    x, y = regression_data(n, DIMS, options.device)
    megabytes = harness.peak_megabytes(lambda: model_step(x, y, m, approximation)())
    print(f"Building a model and one {approximation} loss and gradient: n = {n:,}, m = {m}: {megabytes:.0f} MB")


def knot_round(x: Tensor, y: Tensor, approximation: str) -> Task:
    """One round from 20 knots. No knot meets its tolerance, so every call starts from the same model."""
    model = gpyx.InducingGP(x, y, num_inducing=20, approximation=approximation, seed=0)
    return Search(model, KnotSearch(tol=1e100, patience=1), Run(300), reference=None).add_knots


def knots(options: argparse.Namespace) -> None:
    for approximation in ("vfe", "fitc"):
        print(f"One round of the search for knots: {approximation}, 20 knots")
        sizes = options.rows // 5, 2 * options.rows
        tasks = {f"n = {n:,}": knot_round(*regression_data(n, DIMS, options.device), approximation) for n in sizes}
        harness.report(harness.alternate(tasks, min(options.rounds, 2)), of_smaller=next(iter(tasks)))


PARTS = {"training": training, "vfe": memory, "fitc": memory, "knots": knots}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default all, each in a process of its own")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--rows", type=int, default=50_000, help="memory is measured at 20 times as many")
    parser.add_argument("--inducing", type=int, default=500)
    parser.add_argument("--gpflow", metavar="PYTHON", default="")
    options = parser.parse_args()
    if options.part:
        PARTS[options.part](options)
    else:
        shared = [f"--{name}={value}" for name, value in vars(options).items() if name != "part"]
        for part in PARTS:
            harness.in_new_process("benchmarks.inducing", part, *shared)
