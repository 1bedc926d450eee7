"""The table of labels: test log loss and error rate beside CatBoost."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import gpyx

from .protocol import Split, at_random, fit_catboost, generate, installed, read_frame, timed

ARRAYS = ("sonar", "ionosphere", "credit_a", "glass", "vehicle", "spambase", "pendigits")
FRAMES = ("attrition", "taxi_tips", "penguins")
MAX_TRAINING_ROWS = 2000
"""Of the arrays."""
NUM_SPLITS = 5
"""For a set with fewer training rows than that. A larger one gets one."""

Probabilities = tuple[np.ndarray, np.ndarray]
"""The k classes, and their probabilities at the t test rows, (t, k)."""


def load(folder: Path, name: str, seed: int) -> Split:
    """A random split of a set. Columns that a file marks as categorical become text."""
    if name in FRAMES:
        return at_random(*read_frame(folder, name), seed)
    data = np.load(folder / f"{name}.npz")
    x = pd.DataFrame(data["x"]).rename(columns=str)
    for column in map(str, data.get("categorical", ())):
        x[column] = x[column].map("level {:.0f}".format)
    return at_random(x, data["y"].astype(int), seed, MAX_TRAINING_ROWS)


def run_gpyx(split: Split, seed: int) -> Probabilities:
    model = gpyx.fit(split.x_train, split.y_train, likelihood="classes", seed=seed, progress=False)
    prediction = model.predict(split.x_test)
    return np.asarray(prediction.classes), prediction.probabilities.numpy()


def run_catboost(split: Split, seed: int) -> Probabilities:
    model, x_test = fit_catboost("CatBoostClassifier", split, seed)
    return model.classes_, model.predict_proba(x_test, thread_count=1)


CONTENDERS: dict[str, Callable[[Split, int], Probabilities]] = {"gpyx": run_gpyx, "catboost": run_catboost}


def measure(contender: str, split: Split, seed: int) -> tuple[float, float, float]:
    """The log loss, the error rate and the CPU seconds. Test rows of a class that training lacks are not scored."""
    (classes, probabilities), seconds = timed(CONTENDERS[contender], split, seed)
    known = np.isin(split.y_test, classes)
    y, probabilities = split.y_test[known], probabilities[known]
    loss = -np.log(probabilities[y[:, None] == classes]).mean()
    return loss, (classes[probabilities.argmax(-1)] != y).mean(), seconds


def run(options: argparse.Namespace) -> None:
    names = installed(name for name in options.contenders or CONTENDERS if name in CONTENDERS)
    losses: dict[str, list[float]] = {name: [] for name in names}
    x, y = generate(100)
    for name in names:  # so that no fit pays for what is imported on first use
        measure(name, at_random(x, (y > 0).astype(int), 0), 0)
    print(f"{'':14}{'':10}{'splits':>7} {'log loss':>9} {'error':>7} {'CPU s':>7}")
    for data in options.sets or (*ARRAYS, *FRAMES):
        is_large = len(load(options.data, data, options.seed).y_train) >= MAX_TRAINING_ROWS
        seeds = range(options.seed, options.seed + (1 if is_large else NUM_SPLITS))
        for name in names:
            loss, error, seconds = np.mean([measure(name, load(options.data, data, each), each) for each in seeds], 0)
            losses[name] += [loss] * (data in ARRAYS)
            print(f"{data:14}{name:10}{len(seeds):7} {loss:9.3f} {error:7.1%} {seconds:7.1f}", flush=True)
    for name, found in losses.items():
        if len(found) == len(ARRAYS):
            print(f"Mean log loss of {name} without the frames: {np.mean(found):.3f}")
