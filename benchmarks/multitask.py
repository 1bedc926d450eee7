"""What MultitaskGP gains, loses and costs. Run ``python -m benchmarks.multitask``.

The part ``scarce`` reads ``stock.npz`` from the folder that ``GPYX_DATA`` names.
"""

import argparse
import os
from functools import partial
from pathlib import Path

import gpytorch
import numpy as np
import torch

import gpyx

from . import harness

NOISE = 0.1
TEST_ROWS = 1000


def four_tasks(n: int, seed: int, *, related: bool = True, d: int = 2) -> tuple[np.ndarray, ...]:
    """Inputs and noisy targets, of which a third are missing; and new inputs with the functions' values there.

    Related tasks mix three functions, and each adds one of its own. Unrelated ones differ in their lengthscales, and
    the last depends on one input only.
    """
    random, typical = np.random.default_rng(seed), np.sqrt(d) / 4
    x = random.uniform(size=(n + TEST_ROWS, d))

    def draws(*lengthscales: float | np.ndarray) -> np.ndarray:
        waves = (
            np.cos(x / each @ random.normal(size=(d, 200)) + random.uniform(0, 2 * np.pi, 200)) for each in lengthscales
        )
        return np.stack([wave @ random.normal(size=200) / 10 for wave in waves], -1)

    if related:
        f = 0.6 * draws(typical, typical, typical / 2) @ random.normal(size=(3, 4)) + 0.3 * draws(*[typical] * 4)
    else:
        f = draws(typical / 2, typical, 2 * typical, typical * np.where(np.arange(d), 30, 0.3))
    y = f[:n] + NOISE * random.normal(size=(n, 4))
    return x[:n], np.where(random.uniform(size=y.shape) < 1 / 3, np.nan, y), x[n:], f[n:]


def _rmse(mean: torch.Tensor, truth: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean((mean.cpu().numpy() - truth) ** 2, 0))


def _separately(x: np.ndarray, y: np.ndarray, new: np.ndarray, device: str) -> gpyx.distributions.Prediction:
    seen = ~np.isnan(y)
    return gpyx.GP(x[seen], y[seen], device=device, seed=0).fit().predict(new)


def company(task: int, device: str) -> list[float]:
    """One line of the part ``scarce``. Errors are in units of the company's standard deviation."""
    data = np.load(Path(os.environ.get("GPYX_DATA", "data")) / "stock.npz")
    prices, days = np.c_[data["x"], data["y"]], np.arange(950.0)
    seen = np.isin(days * 100 // 950, np.random.default_rng(task).choice(100, 10, replace=False))
    y, truth = prices.copy(), prices[~seen, task]
    y[~seen, task] = np.nan
    start = harness.clock()
    joint = gpyx.MultitaskGP(days, y, device=device, seed=0).fit().predict(days[~seen], task=task)
    row = [harness.clock() - start]
    for prediction in (_separately(days, y[:, task], days[~seen], device), joint):
        covered = (prediction.cdf(truth) - 0.5).abs() < 0.475
        row += [_rmse(prediction.mean, truth) / prices[:, task].std(), covered.double().mean().item()]
    row.append(row[3] / row[1])
    print(f"company {task + 1:<4}", _SCARCE.format(*row), flush=True)
    return row


def scarce(device: str, rounds: int) -> None:
    print("Each of ten companies in turn, seen in ten random runs of 9 or 10 of the 950 days, beside the other nine")
    print("mean        ", _SCARCE.format(*np.mean([company(task, device) for task in range(10)], 0)), "\n")


_SCARCE = "{:3.0f} s   alone: RMSE {:.2f}, coverage {:.1%}   jointly: RMSE {:.2f}, coverage {:.1%}   ratio {:.2f}"


def unrelated(device: str, rounds: int) -> None:
    print("Four unrelated tasks: the mean over tasks and seeds of the functions' RMSE, over that of separate GPs")
    for n in (60, 300, 1500):
        ratios = []
        for seed in range(rounds):
            x, y, new, f = four_tasks(n, seed, related=False)
            joint = gpyx.MultitaskGP(x, y, device=device, seed=0).fit().predict(new).mean
            alone = torch.stack([_separately(x, column, new, device).mean for column in y.T], -1)
            ratios.append(_rmse(joint, f) / _rmse(alone, f))
        print(f"n = {n:<5,} mean {np.mean(ratios):.3f}   worst task {np.max(ratios):.2f}", flush=True)
    print()


def growth(device: str, rounds: int) -> None:
    print("Four related tasks: one loss and gradient, with 64 points for each kernel")
    tasks = {}
    for n in (12_500, 50_000, 200_000):
        x, y, _, _ = four_tasks(n, 0)
        model = gpyx.MultitaskGP(x, y, num_inducing=64, device=device, seed=0)
        tasks[f"n = {n:,}"] = step = partial(lambda model: model.loss().backward(), model)
        with harness.anonymous_megabytes() as peak:
            step()
        print(f"n = {n:,}: at most {peak[0]:.0f} MB in the process, and {peak[1]:.0f} MB before the step")
    harness.report(harness.alternate(tasks, rounds), of_the_first="n = 12,500")
    x, y, new, f = four_tasks(50_000, 0)
    start = harness.clock()
    error = _rmse(gpyx.MultitaskGP(x, y, device=device, seed=0).fit().predict(new).mean, f).mean()
    print(f"A default fit to 50,000 rows takes {harness.clock() - start:.0f} s, for an RMSE of {error:.4f}.\n")


class Hadamard(gpytorch.models.ExactGP):
    """GPyTorch's Hadamard multitask model, with a lengthscale for each input and a task covariance of full rank."""

    def __init__(self, x: torch.Tensor, task: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__((x, task), y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), gpytorch.kernels.RBFKernel(ard_num_dims=x.shape[-1])
        self.tasks = gpytorch.kernels.IndexKernel(4, rank=4)

    def forward(self, x: torch.Tensor, task: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x).mul(self.tasks(task)))


def _by_gpytorch(x: np.ndarray, y: np.ndarray, new: np.ndarray, device: str, steps: int = 50) -> torch.Tensor:
    """As in GPyTorch's tutorial: in float32, by fifty steps of Adam. The data is standardised."""
    torch.manual_seed(0)
    (row, task), shift, scale = np.nonzero(~np.isnan(y)), np.nanmean(y, 0), np.nanstd(y, 0)
    tables = (x[row] - x.mean(0)) / x.std(0), ((y - shift) / scale)[row, task], (new - x.mean(0)) / x.std(0)
    inputs, values, new_inputs = (torch.tensor(table, dtype=torch.float32, device=device) for table in tables)
    model = Hadamard(inputs, torch.tensor(task, device=device)[:, None], values).to(device)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    for _ in range(steps):
        optimizer.zero_grad()
        (-objective(model(*model.train_inputs), values)).backward()
        optimizer.step()
    with torch.no_grad(), gpytorch.settings.skip_posterior_variances(), gpytorch.settings.eval_cg_tolerance(1e-3):
        means = [model.eval()(new_inputs, torch.full((len(new), 1), each, device=device)).mean for each in range(4)]
    return torch.stack(means, -1).cpu() * torch.from_numpy(scale) + torch.from_numpy(shift)


def hadamard(device: str, rounds: int) -> None:
    print("Four related tasks on 2,000 rows: a whole fit and its predictions, and the functions' RMSE")
    for seed in range(rounds):
        x, y, new, f = four_tasks(2000, seed)
        start = harness.clock()
        ours = _rmse(gpyx.MultitaskGP(x, y, device=device, seed=0).fit().predict(new).mean, f).mean()
        middle = harness.clock()
        theirs = _rmse(_by_gpytorch(x, y, new, device), f).mean()
        own, other = middle - start, harness.clock() - middle
        same = gpyx.MultitaskGP(x, y, gpytorch.kernels.RBFKernel(ard_num_dims=2), rank=4, device=device, seed=0)
        best = _rmse(same.fit().predict(new).mean, f).mean()
        print(
            f"seed {seed}: gpyx {own:.1f} s, {ours:.4f}   GPyTorch {other:.0f} s, {theirs:.4f}   "
            f"{other / own:.1f} times as fast, at {ours / theirs:.2f} of its RMSE   "
            f"its kernel, fitted to convergence by gpyx: {best:.4f}",
            flush=True,
        )


PARTS = {"scarce": scarce, "unrelated": unrelated, "growth": growth, "hadamard": hadamard}

if __name__ == "__main__":
    harness.run_parts("benchmarks.multitask", argparse.ArgumentParser(description=__doc__), PARTS, rounds=3)
