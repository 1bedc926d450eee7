"""SSWIM at depth 2 against depth 0 where warps cannot help. Run ``python -m benchmarks.no_harm [--data DIR]``."""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import gpyx
from gpyx.experiments.runner import load_arrays

TEST_ROWS = 400
Problem = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]


def stationary(rows: int, dims: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A noisy draw from a GP with the RBF kernel, whose lengthscale grows with the dimension."""
    x = random.uniform(-2, 2, (rows + TEST_ROWS, dims))
    angles = x @ random.normal(size=(dims, 500)) / (0.4 * dims) + random.uniform(0, 2 * np.pi, 500)
    return x, np.cos(angles) @ random.normal(size=500) / 250**0.5 + 0.2 * random.normal(size=len(x))


def hundred_rows(name: str, folder: Path, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    arrays = load_arrays(name, folder)
    chosen = random.permutation(len(arrays["x"]))[: 100 + TEST_ROWS]
    return arrays["x"][chosen], arrays["y"][chosen]


def compare(problem: Problem, seed: int) -> tuple[float, float, bool]:
    """The ratio of the RMSEs, the difference of the MNLPs, and whether the warps were kept."""
    x, y = problem(np.random.default_rng(seed))
    train, test = slice(-TEST_ROWS), slice(-TEST_ROWS, None)
    models = [gpyx.SSWIM(x[train], y[train], depth=depth, seed=seed).fit(progress=False) for depth in (0, 2)]
    flat, warped = (model.predict(x[test]) for model in models)
    return (
        gpyx.metrics.rmse(warped, y[test]) / gpyx.metrics.rmse(flat, y[test]),
        gpyx.metrics.mnlp(warped, y[test]) - gpyx.metrics.mnlp(flat, y[test]),
        not np.allclose(models[1].warp(x[train])[-1].mean, x[train]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of concrete.npz, airfoil.npz and boston.npz")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    sizes = [(100, 1), (100, 3), (500, 2), (500, 5)]
    problems = {f"Stationary, n = {n}, d = {d}": partial(stationary, n, d) for n, d in sizes}
    for name in ("concrete", "airfoil", "boston") if options.data else ():
        problems[f"100 rows of {name}"] = partial(hundred_rows, name, options.data)
    for name, problem in problems.items():
        ratios, gaps, kept = zip(*(compare(problem, seed) for seed in range(options.seeds)), strict=True)
        print(
            f"{name:28} warps kept in {sum(kept)} of {len(kept)}.",
            f"RMSE ratio: mean {statistics.fmean(ratios):.3f}, worst {max(ratios):.3f}.",
            f"MNLP difference: mean {statistics.fmean(gaps):+.3f}, worst {max(gaps):+.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
