"""Whole fits to labels beside CatBoost: test log loss, error rate and CPU seconds on one thread.

    python -m benchmarks.labels --data FOLDER [--sets sonar glass] [--contenders gpyx] [--seed 10]

The folder holds the data sets as ``NAME.npz``, and the frames as ``frames/NAME.csv.gz`` with the label in the last
column. CatBoost is left out if it is not installed. The method and the figures are in docs/league.md.
"""

import argparse
import importlib.util
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

import gpyx

ARRAYS = ("sonar", "ionosphere", "credit_a", "glass", "vehicle", "spambase", "pendigits")
FRAMES = ("attrition", "taxi_tips", "penguins")
SETS = (*ARRAYS, *FRAMES)
MAX_TRAINING_ROWS, MAX_FRAME_ROWS, MAX_TEST_ROWS = 2000, 8000, 3000
NUM_SPLITS = 5
"""For a set whose training rows are fewer than ``MAX_TRAINING_ROWS``. A larger one gets one."""


class Split(NamedTuple):
    x_train: pd.DataFrame
    y_train: np.ndarray
    x_test: pd.DataFrame
    y_test: np.ndarray


Probabilities = tuple[np.ndarray, np.ndarray]
"""The k classes, and their probabilities at the t test rows, (t, k)."""


def load(folder: Path, name: str, seed: int) -> Split:
    """A random split of a set. Columns that a file marks as categorical become text."""
    if name in FRAMES:
        frame = pd.read_csv(folder / "frames" / f"{name}.csv.gz")
        x, y, most = frame.iloc[:, :-1], frame.iloc[:, -1].to_numpy(), MAX_FRAME_ROWS
    else:
        data = np.load(folder / f"{name}.npz")
        x, y, most = pd.DataFrame(data["x"]).rename(columns=str), data["y"].astype(int), MAX_TRAINING_ROWS
        for column in map(str, data.get("categorical", ())):
            x[column] = x[column].map("level {:.0f}".format)
    order, count = np.random.default_rng(seed).permutation(len(y)), min(int(0.8 * len(y)), most)
    train, test = order[:count], order[count : count + MAX_TEST_ROWS]
    return Split(x.iloc[train], y[train], x.iloc[test], y[test])


def run_gpyx(split: Split, seed: int) -> Probabilities:
    model = gpyx.LeastSquaresClassifier(split.x_train, split.y_train, encoder=gpyx.Encoder(), seed=seed)
    prediction = model.fit(progress=False).predict(split.x_test)
    return np.asarray(prediction.classes), prediction.probabilities.numpy()


def run_catboost(split: Split, seed: int) -> Probabilities:
    import catboost

    text = [name for name, column in split.x_train.items() if not pd.api.types.is_numeric_dtype(column)]
    x, x_test = (table.fillna(dict.fromkeys(text, "missing")) for table in (split.x_train, split.x_test))
    y = split.y_train
    held, used = np.split(np.random.default_rng(seed).permutation(len(y)), [len(y) // 10])
    held = held[np.isin(y[held], y[used])]
    model = catboost.CatBoostClassifier(
        cat_features=text, thread_count=1, random_seed=seed, verbose=False, allow_writing_files=False
    )
    model.fit(x.iloc[used], y[used], eval_set=(x.iloc[held], y[held]), early_stopping_rounds=50)
    return model.classes_, model.predict_proba(x_test, thread_count=1)


CONTENDERS: dict[str, Callable[[Split, int], Probabilities]] = {"gpyx": run_gpyx, "catboost": run_catboost}


def measure(contender: str, split: Split, seed: int) -> tuple[float, float, float]:
    """The log loss, the error rate and the CPU seconds. Test rows of a class that training lacks are not scored."""
    with threadpool_limits(1):
        start = time.process_time()
        classes, probabilities = CONTENDERS[contender](split, seed)
        seconds = time.process_time() - start
    known = np.isin(split.y_test, classes)
    y, probabilities = split.y_test[known], probabilities[known]
    loss = -np.log(probabilities[y[:, None] == classes]).mean()
    return loss, (classes[probabilities.argmax(-1)] != y).mean(), seconds


def run(options: argparse.Namespace) -> None:
    """Print the table for ``options.sets`` and ``contenders``, from the folder ``data`` and the first ``seed``."""
    names = [name for name in options.contenders if name in CONTENDERS and importlib.util.find_spec(name)]
    for name in names:
        importlib.import_module(name)  # so that no fit pays for an import
    torch.set_num_threads(1)
    losses: dict[str, list[float]] = {name: [] for name in names}
    print(f"{'':14}{'':10}{'splits':>7} {'log loss':>9} {'error':>7} {'CPU s':>7}")
    for data in options.sets:
        is_large = len(load(options.data, data, options.seed).y_train) >= MAX_TRAINING_ROWS
        seeds = range(options.seed, options.seed + (1 if is_large else NUM_SPLITS))
        for name in names:
            loss, error, seconds = np.mean([measure(name, load(options.data, data, each), each) for each in seeds], 0)
            losses[name] += [loss] * (data in ARRAYS)
            print(f"{data:14}{name:10}{len(seeds):7} {loss:9.3f} {error:7.1%} {seconds:7.1f}", flush=True)
    for name, found in losses.items():
        if len(found) == len(ARRAYS):
            print(f"Mean log loss of {name} without the frames: {np.mean(found):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("GPYX_DATA", "data"))
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--seed", type=int, default=0)
    run(parser.parse_args())


if __name__ == "__main__":
    main()
