"""Whole fits beside GPBoost and CatBoost: error, density, coverage and CPU seconds on one thread.

    python -m benchmarks.league --data FOLDER [--sets power soil] [--contenders gpyx gpboost] [--seed 1]

The folder holds the data sets as ``NAME.npz``. A contender that is not installed is left out:
``pip install gpboost catboost`` brings both. The method and the figures are in docs/league.md.
"""

import argparse
import importlib.util
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import gpyx
from gpyx import metrics
from gpyx.experiments.splits import Split, split_rows

SETS = (
    *("power", "cal_housing", "soil", "cpu_act", "house_8L"),
    *("kin8nm", "kin40k", "pol", "elevators", "heaton_satellite"),
)
MAX_TRAINING_ROWS = 8000
MAX_TEST_ROWS = 3000

Moments = tuple[np.ndarray, np.ndarray]
"""The mean and the variance of y at the test rows."""


def load(path: Path, seed: int) -> Split:
    """The set's own split if it has one, or else a random one, with y in units of its training standard deviation."""
    data = np.load(path)
    if "is_test" in data:
        test = data["is_test"].astype(bool)
        split, kept = Split(data["x"][~test], data["y"][~test], data["x"][test], data["y"][test]), None
    else:
        train = None if "x_test" in data else min(int(0.8 * len(data["y"])), MAX_TRAINING_ROWS)
        split, kept = split_rows(data, np.random.default_rng(seed), train=train), MAX_TEST_ROWS
    shift, scale = split.y_train.mean(), split.y_train.std()
    y_train, y_test = ((y - shift) / scale for y in (split.y_train, split.y_test[:kept]))
    return Split(split.x_train, y_train, split.x_test[:kept], y_test)


def run_gpyx(split: Split, seed: int) -> Moments:
    torch.manual_seed(seed)
    prediction = gpyx.VecchiaGP(split.x_train, split.y_train).fit(progress=False).predict(split.x_test)
    return prediction.mean.numpy(), prediction.variance.numpy()


def run_gpboost(split: Split, seed: int) -> Moments:
    import gpboost

    shift, scale = split.x_train.mean(0), split.x_train.std(0)
    varies = np.ptp(split.x_train, axis=0) > 0
    x, x_test = ((x - shift)[:, varies] / scale[varies] for x in (split.x_train, split.x_test))
    model = gpboost.GPModel(
        gp_coords=x, cov_function="matern_ard", cov_fct_shape=1.5, gp_approx="vecchia", num_parallel_threads=1
    )
    model.fit(y=split.y_train, X=np.ones((len(x), 1)))
    result = model.predict(gp_coords_pred=x_test, X_pred=np.ones((len(x_test), 1)), predict_var=True)
    return result["mu"], result["var"]


def run_catboost(split: Split, seed: int) -> Moments:
    import catboost

    held, used = np.split(np.random.default_rng(seed).permutation(len(split.y_train)), [len(split.y_train) // 10])
    model = catboost.CatBoostRegressor(
        loss_function="RMSEWithUncertainty", thread_count=1, random_seed=seed, verbose=False, allow_writing_files=False
    )
    stop_on = split.x_train[held], split.y_train[held]
    model.fit(split.x_train[used], split.y_train[used], eval_set=stop_on, early_stopping_rounds=50)
    mean, variance = model.predict(split.x_test, thread_count=1).T
    return mean, variance


CONTENDERS: dict[str, Callable[[Split, int], Moments]] = {
    "gpyx": run_gpyx,
    "gpboost": run_gpboost,
    "catboost": run_catboost,
}


def scores(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> str:
    """RMSE, the mean negative log density, and the coverage of 95% intervals."""
    normal = gpyx.distributions.Normal(torch.tensor(mean), torch.tensor(variance))
    return f"{metrics.rmse(normal, y):9.4g} {metrics.mnlp(normal, y):8.3f} {metrics.coverage(normal, y):8.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("GPYX_DATA", "data"))
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names = [name for name in options.contenders if importlib.util.find_spec(name)]
    for name in names:
        importlib.import_module(name)  # so that no fit pays for an import
    torch.set_num_threads(1)
    seconds: dict[str, list[float]] = {name: [] for name in names}
    print(f"{'':18}{'':10}{'RMSE':>9} {'NLPD':>8} {'coverage':>8} {'CPU s':>8}")
    for data in options.sets:
        split = load(options.data / f"{data}.npz", options.seed)
        for name in names:
            with threadpool_limits(1):
                start = time.process_time()
                moments = CONTENDERS[name](split, options.seed)
                seconds[name].append(time.process_time() - start)
            print(f"{data:18}{name:10}{scores(split.y_test, *moments)} {seconds[name][-1]:8.1f}", flush=True)
    for name in names[1:]:
        ratios = np.divide(seconds[names[0]], seconds[name])
        mean = np.exp(np.log(ratios).mean())
        print(f"CPU seconds of {names[0]} over {name}'s: {mean:.3f} in the geometric mean, {ratios.max():.3f} at most")


if __name__ == "__main__":
    main()
