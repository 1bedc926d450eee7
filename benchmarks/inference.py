"""EP against GPy's sparse EP, and a fitted classifier against GPyTorch's variational one.

    python -m benchmarks.inference --data DIR [--gpy PYTHON] [--device DEVICE] [--quick]

DIR holds banana.npz and splice.npz. PYTHON is the interpreter of an environment that has GPy.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
from pathlib import Path

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch import Tensor

import gpyx
from gpyx.experiments.runner import load_arrays
from gpyx.experiments.splits import Split, split_rows
from gpyx.likelihoods import ProbitLikelihood

from .harness import alternate, clock

VARIANCE, LENGTHSCALE = 4.0, 0.8
# Building the model runs EP to convergence, with GPy's default tolerance of 1e-6 on the mean squared change of a site.
_GPY = """
import json, sys, time
import GPy, numpy as np
data = np.load(sys.argv[1])
kernel = GPy.kern.RBF(2, variance=float(sys.argv[2]), lengthscale=float(sys.argv[3]))
np.random.seed(0)
start = time.perf_counter()
model = GPy.models.SparseGPClassification(data["x"], data["y"][:, None], kernel=kernel, Z=data["z"])
seconds = time.perf_counter() - start
print(json.dumps({"seconds": seconds, "p": model.predict(data["new"])[0].ravel().tolist()}))
"""


def isotropic(lengthscale: float, variance: float = 1.0) -> ScaleKernel:
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = variance, lengthscale
    return kernel


def time_ep(split: Split, size: int, gpy: str | None, device: str) -> None:
    """Build a model and run EP from empty sites, with the same kernel and inducing points as GPy."""
    x, y, z = split.x_train, split.y_train, split.x_train[:size]
    options = {"mean": gpytorch.means.ZeroMean(), "likelihood": ProbitLikelihood(), "standardize": False}

    @torch.no_grad()
    def converge(approximation: str) -> gpyx.InducingGP:
        kernel, points = isotropic(LENGTHSCALE, VARIANCE), gpyx.inducing.Points(z)
        model = gpyx.InducingGP(x, y, kernel, features=points, approximation=approximation, device=device, **options)
        model.log_evidence()
        return model

    times = alternate({"dtc": lambda: converge("dtc"), "fitc": lambda: converge("fitc")}, rounds=5)
    seconds = {name: statistics.median(values) for name, values in times.items()}
    print(f"EP to convergence on banana, n = {len(x)}, m = {size}")
    print(f"  gpyx: {seconds['dtc']:.3f} s with DTC, as in GPy, and {seconds['fitc']:.3f} s with FITC")
    if gpy is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "rows.npz", x=x, y=y, z=z, new=split.x_test)
        command = [gpy, "-c", _GPY, str(path), str(VARIANCE), str(LENGTHSCALE)]
        theirs = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])
    gap = np.abs(converge("dtc").predict(split.x_test).mean.cpu().numpy() - theirs["p"]).max()
    print(f"  GPy: {theirs['seconds']:.1f} s, {theirs['seconds'] / seconds['dtc']:.0f} times as long as DTC")
    print(f"  Their test probabilities differ by at most {gap:.1e}")


class Variational(gpytorch.models.ApproximateGP):
    """The classifier of GPyTorch's tutorials, with learned inducing points."""

    def __init__(self, points: Tensor, kernel: ScaleKernel) -> None:
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def compare_classifiers(
    name: str, split: Split, size: int, iterations: int, adam_steps: tuple[int, ...], device: str
) -> None:
    """Both start from the same kernel and k-means points, on standardised inputs in float64."""
    shift, scale = split.x_train.mean(0), split.x_train.std(0)
    x, new = (torch.from_numpy((rows - shift) / scale).to(device) for rows in (split.x_train, split.x_test))
    y, truth = (torch.from_numpy(labels).to(device) for labels in (split.y_train, split.y_test))
    lengthscale = x.shape[-1] ** 0.5

    def build() -> gpyx.InducingGP:
        return gpyx.InducingGP(x, y, isotropic(lengthscale), num_inducing=size, likelihood=ProbitLikelihood(), seed=0)

    def show(label: str, seconds: float, p: Tensor) -> None:
        right = p.where(truth == 1, 1 - p)
        nlp, error = -right.log().mean(), (right < 0.5).double().mean()
        print(f"  {label:34} {seconds:6.2f} s  NLP {nlp:.3f}  error {error:.3f}")

    print(f"A fitted classifier on {name}, n = {len(x)}, m = {size}")
    points = build().inducing_points
    build().fit(max_iter=1, progress=False)  # which imports what an optimiser needs
    model, start = build(), clock()
    model.fit(max_iter=iterations, progress=False)
    show(f"gpyx, {iterations} L-BFGS iterations", clock() - start, model.predict(new).mean)

    torch.manual_seed(0)
    theirs = Variational(points, isotropic(lengthscale)).to(x)
    likelihood = gpytorch.likelihoods.BernoulliLikelihood()
    elbo, seconds = gpytorch.mlls.VariationalELBO(likelihood, theirs, len(x)), 0.0
    optimizer = torch.optim.Adam(theirs.parameters(), 0.1)
    for step in range(1, max(adam_steps) + 1):
        start = clock()
        optimizer.zero_grad()
        (-elbo(theirs(x), y)).backward()
        optimizer.step()
        seconds += clock() - start
        if step in adam_steps:
            with torch.no_grad():
                show(f"GPyTorch, {step} Adam steps", seconds, likelihood(theirs.eval()(new)).probs)
            theirs.train()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--gpy")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    options = parser.parse_args()

    def split(name: str, **sizes: int) -> Split:
        return split_rows(load_arrays(name, options.data), np.random.default_rng(0), **sizes)

    rows, size = (200, 10) if options.quick else (5000, 50)
    time_ep(split("banana", train=rows), size, options.gpy, options.device)
    for name, size in (("banana", 20), ("splice", 200)):
        schedule = (4, 2, (2,)) if options.quick else (size, 20, (50, 300))
        compare_classifiers(name, split(name), *schedule, options.device)


if __name__ == "__main__":
    main()
