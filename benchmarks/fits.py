"""Whether a default fit finds its optimum, and how soon it stops.

``optimum``: ``GP(x, y).fit()`` beside the best of 30 fits from random starts, on functions of one to three inputs.
``real``: its test error and density on few rows of ten real sets, where the highest evidence may overfit.
``stopping``: the time of ``InducingGP(x, y).fit()``, in evaluations of its loss and gradient, on the league's splits.
"""

import argparse
import itertools
import os
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import gpyx
from gpyx import metrics
from gpyx.experiments.splits import split_rows

from .league.protocol import load

FUNCTIONS = {
    "sine": (1, lambda a: np.sin(10 * a)),
    "two scales": (1, lambda a: np.sin(5 * a) + 0.15 * np.cos(50 * a)),
    "stairs": (1, lambda a: np.floor(3 * a)),
    "chirp": (1, lambda a: np.sin(25 * a**2)),
    "peak": (2, lambda a, b: np.exp(-30 * ((a - 0.3) ** 2 + (b - 0.6) ** 2)) + a / 3),
    "ripples": (2, lambda a, b: np.sin(20 * a) / 2 + np.cos(3 * b)),
    "cone": (2, lambda a, b: np.hypot(a - 0.5, b - 0.4)),
    "cubic": (2, lambda a, b: (2 * a - 1) ** 3 - 3 * a * b**2),
    "waves": (3, lambda a, b, c: np.sin(6 * a + 3 * b) * np.cos(4 * c)),
    "one of three": (3, lambda a, b, c: np.cos(12 * b) * b),
    "ratio": (3, lambda a, b, c: (1 + a) ** 2 / (0.3 + b * c)),
    "ishigami": (3, lambda a, b, c: np.sin(6 * a - 3) * (1 + (6 * c - 3) ** 4 / 10) + 7 * np.sin(6 * b - 3) ** 2),
}
SIZES = (20, 50, 100, 200)
REAL_SETS = ("yacht", "energy", "auto_mpg", "stock", "power", "cpu_act", "bank8FM", "concrete", "boston", "airfoil")
LARGE_SETS = ("power", "cal_housing", "cpu_act", "house_8L")


def timed_fit(model_class: type, x: np.ndarray, y: np.ndarray, **options: int) -> tuple[gpyx.GP, float]:
    start = time.process_time()
    return model_class(x, y, **options).fit(progress=False), time.process_time() - start


def from_random_start(x: np.ndarray, y: np.ndarray, random: np.random.Generator) -> float:
    model = gpyx.GP(x, y)
    model.kernel.base_kernel.lengthscale = torch.from_numpy(np.exp(random.uniform(-3, 2, x.shape[1])))
    model.likelihood.noise = torch.tensor(np.exp(random.uniform(-12, 0)))
    return model.fit(progress=False).log_evidence().item()


def optimum(data: Path, seed: int) -> None:
    random, gaps, seconds = np.random.default_rng(seed), [], []
    for (name, (dims, function)), rows, noise in itertools.product(FUNCTIONS.items(), SIZES, (0.0, 0.1)):
        x = random.uniform(size=(rows, dims))
        y = function(*x.T)
        y = y + noise * y.std() * random.standard_normal(rows)
        model, spent = timed_fit(gpyx.GP, x, y)
        gaps.append(max(from_random_start(x, y, random) for _ in range(30)) - model.log_evidence().item())
        seconds.append(spent)
        if gaps[-1] > 1:
            print(f"{name}, {rows} rows, noise {noise}: {gaps[-1]:.1f} nats short", flush=True)
    print(f"within 1 nat: {np.sum(np.less(gaps, 1))} of {len(gaps)}; median {np.median(seconds):.2f} CPU s")


def real(data: Path, seed: int) -> None:
    for rows in SIZES:
        found = []
        for name, repeat in itertools.product(REAL_SETS, range(5)):
            split = split_rows(np.load(data / f"{name}.npz"), np.random.default_rng([seed, repeat]), train=rows)
            model, spent = timed_fit(gpyx.GP, split.x_train, split.y_train / split.y_test.std())
            prediction, y = model.predict(split.x_test[:300]), split.y_test[:300] / split.y_test.std()
            found.append([float(metrics.rmse(prediction, y)), float(metrics.mnlp(prediction, y)), spent])
        (rmse, nlpd, spent), median = np.mean(found, 0), np.median(found, 0)[1]
        print(f"{rows:4} rows: RMSE {rmse:.4f}, NLPD {nlpd:.3f} (median {median:.3f}), {spent:.2f} CPU s", flush=True)


def stopping(data: Path, seed: int) -> None:
    for name in LARGE_SETS:
        split = load(data / f"{name}.npz", seed)
        model, spent = timed_fit(gpyx.InducingGP, split.x_train, split.y_train, seed=seed)
        steps = []
        for _ in range(9):
            start = time.process_time()
            model.loss().backward()
            steps.append(time.process_time() - start)
        prediction = model.predict(split.x_test)
        scores = f"RMSE {metrics.rmse(prediction, split.y_test):.4f}, NLPD {metrics.mnlp(prediction, split.y_test):.3f}"
        cost = (
            f"{len(model.history.losses) - 1} iterations, {spent:.1f} CPU s, {spent / np.median(steps):.0f} evaluations"
        )
        print(f"{name:12} {scores}, {cost}", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (optimum, real, stopping)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, default=os.environ.get("GPYX_DATA", "data"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gpyx.GpyxWarning)
    gpyx.GP([0.0, 1.0, 2.0], [0.0, 1.0, 0.5]).fit(progress=False)  # so that no timed fit pays for an import
    parts[options.part](options.data, options.seed)


if __name__ == "__main__":
    main()
