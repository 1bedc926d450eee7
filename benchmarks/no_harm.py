"""SSWIM with warps against depth 0 where warps cannot help. Run ``python -m benchmarks.no_harm [--data DIR]``."""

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


def noisy_field(smoothness: float, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """700 rows of a Matérn field in the plane, ten lengthscales wide, under noise of half its size."""
    x = random.uniform(0, 10, (700 + TEST_ROWS, 2))
    frequencies = random.normal(size=(2, 2000)) / np.sqrt(random.gamma(smoothness, 1 / smoothness, 2000))
    field = np.cos(x @ frequencies + random.uniform(0, 2 * np.pi, 2000)) @ random.normal(size=2000) / 1000**0.5
    return x, field + 0.5 * random.normal(size=len(x))


def some_rows(rows: int, name: str, folder: Path, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    arrays = load_arrays(name, folder)
    chosen = random.permutation(len(arrays["x"]))[: rows + TEST_ROWS]
    return arrays["x"][chosen], arrays["y"][chosen]


def compare(problem: Problem, depth: int, seed: int) -> tuple[float, float, bool]:
    """The ratio of the RMSEs, the difference of the MNLPs, and whether the warps were kept."""
    x, y = problem(np.random.default_rng(seed))
    train, test = slice(-TEST_ROWS), slice(-TEST_ROWS, None)
    models = [gpyx.SSWIM(x[train], y[train], depth=each, seed=seed).fit(progress=False) for each in (0, depth)]
    flat, warped = (model.predict(x[test]) for model in models)
    return (
        gpyx.metrics.rmse(warped, y[test]) / gpyx.metrics.rmse(flat, y[test]),
        gpyx.metrics.mnlp(warped, y[test]) - gpyx.metrics.mnlp(flat, y[test]),
        not np.allclose(models[1].warp(x[train])[-1].mean, x[train]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of concrete.npz, airfoil.npz, boston.npz and soil.npz")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--depth", type=int, default=2)
    options = parser.parse_args()
    sizes = [(100, 1), (100, 3), (500, 2), (500, 5)]
    problems = {f"Stationary, n = {n}, d = {d}": partial(stationary, n, d) for n, d in sizes}
    problems |= {f"Noisy field, nu = {nu}": partial(noisy_field, nu) for nu in (1.5, 10)}
    for name, rows in {"concrete": 100, "airfoil": 100, "boston": 100, "soil": 700}.items() if options.data else ():
        problems[f"{rows} rows of {name}"] = partial(some_rows, rows, name, options.data)
    for name, problem in problems.items():
        ratios, gaps, kept = zip(*(compare(problem, options.depth, seed) for seed in range(options.seeds)), strict=True)
        print(
            f"{name:28} warps kept in {sum(kept)} of {len(kept)}.",
            f"RMSE ratio: mean {statistics.fmean(ratios):.3f}, worst {max(ratios):.3f}.",
            f"MNLP difference: mean {statistics.fmean(gaps):+.3f}, worst {max(gaps):+.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
