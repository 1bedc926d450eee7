"""How the time of :func:`gpyx.fit` grows with the rows, for numbers and for labels."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

import gpyx

from .protocol import generate, timed

TEST_ROWS = 3000


def _as_bands(y: np.ndarray) -> np.ndarray:
    return np.array(["low", "middle", "high"])[np.digitize(y, [-0.5, 0.5])]


TARGETS: dict[str, Callable[[np.ndarray], np.ndarray]] = {"numbers": np.asarray, "labels": _as_bands}


def run(options: argparse.Namespace) -> None:
    print(f"{'':10}{'rows':>10} {'NLPD':>8} {'fit, s':>8} {'predict, s':>11}")
    x_test, y_test = generate(TEST_ROWS, options.seed + 1)
    for kind in options.sets or TARGETS:
        for rows in options.rows or (10_000, 100_000, 1_000_000):
            x, y = generate(rows, options.seed)
            model, fitting = timed(partial(gpyx.fit, seed=options.seed, progress=False), x, TARGETS[kind](y))
            prediction, predicting = timed(model.predict, x_test)
            density = float(gpyx.metrics.mnlp(prediction, TARGETS[kind](y_test)))
            print(f"{kind:10}{rows:10,} {density:8.3f} {fitting:8.1f} {predicting:11.1f}", flush=True)
