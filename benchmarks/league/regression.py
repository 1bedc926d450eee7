"""The tables of real targets: large sets, raw frames, and few rows."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

import gpyx
from gpyx import metrics
from gpyx.distributions import Normal, Prediction

from .protocol import Split, at_random, fit_catboost, generate, installed, load, read_frame, timed

LARGE = (
    *("power", "cal_housing", "soil", "cpu_act", "house_8L"),
    *("kin8nm", "kin40k", "pol", "elevators", "heaton_satellite"),
)
FRAMES = ("flights", "texas_housing", "loans", "chicago_ridership", "saratoga_houses")
FEW = ("yacht", "energy", "auto_mpg", "stock", "power", "cpu_act", "bank8FM", "cal_housing")
FEW_TEST_ROWS = 300


def _normal(mean: Any, variance: Any) -> Normal:
    return Normal(torch.as_tensor(mean), torch.as_tensor(variance))


def run_gpyx(split: Split, seed: int) -> Prediction:
    return gpyx.fit(split.x_train, split.y_train, seed=seed, progress=False).predict(split.x_test)


def run_vecchia(split: Split, seed: int) -> Prediction:
    torch.manual_seed(seed)
    return gpyx.VecchiaGP(split.x_train, split.y_train).fit(progress=False).predict(split.x_test)


def run_gpboost(split: Split, seed: int) -> Prediction:
    import gpboost

    shift, scale = split.x_train.mean(0), split.x_train.std(0)
    varies = np.ptp(split.x_train, axis=0) > 0
    x, x_test = ((x - shift)[:, varies] / scale[varies] for x in (split.x_train, split.x_test))
    model = gpboost.GPModel(
        gp_coords=x, cov_function="matern_ard", cov_fct_shape=1.5, gp_approx="vecchia", num_parallel_threads=1
    )
    model.fit(y=split.y_train, X=np.ones((len(x), 1)))
    result = model.predict(gp_coords_pred=x_test, X_pred=np.ones((len(x_test), 1)), predict_var=True)
    return _normal(result["mu"], result["var"])


def run_catboost(split: Split, seed: int) -> Prediction:
    model, x_test = fit_catboost("CatBoostRegressor", split, seed, loss_function="RMSEWithUncertainty")
    return _normal(*model.predict(x_test, thread_count=1).T)


def run_botorch(split: Split, seed: int) -> Prediction:
    import botorch
    import gpytorch

    torch.manual_seed(seed)
    x, y, x_test = (torch.tensor(part, dtype=torch.float64) for part in split[:3])
    normalize = botorch.models.transforms.Normalize(x.shape[-1])
    model = botorch.models.SingleTaskGP(x, y[:, None], input_transform=normalize)
    botorch.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    posterior = model.posterior(x_test, observation_noise=True)
    return _normal(posterior.mean[:, 0].detach(), posterior.variance[:, 0].detach())


CONTENDERS: dict[str, Callable[[Split, int], Prediction]] = {
    "gpyx": run_gpyx,
    "vecchia": run_vecchia,
    "gpboost": run_gpboost,
    "catboost": run_catboost,
    "botorch": run_botorch,
}


def scores(contender: str, split: Split, seed: int) -> list[float]:
    """The RMSE of the mean, the mean negative log density, and the coverage of 95% intervals."""
    prediction, y = CONTENDERS[contender](split, seed), split.y_test
    with torch.no_grad():
        error = (prediction.mean - torch.as_tensor(y)).square().mean().sqrt()
        return [float(value) for value in (error, metrics.mnlp(prediction, y), metrics.coverage(prediction, y))]


def cell(values: Sequence[float]) -> str:
    return "{:9.4g} {:8.3f} {:8.1%}".format(*values)


def _table(splits: Mapping[str, Mapping[int, Split]], contenders: Sequence[str], *, with_mean: bool = False) -> None:
    """A line for each set and contender, with the mean over that set's splits, which are given by their seeds."""
    rows: dict[str, list[np.ndarray]] = {name: [] for name in installed(contenders)}
    for name in rows:  # so that no fit pays for what is imported on first use
        scores(name, at_random(*generate(700), 0), 0)
    print(f"{'':18}{'':10}{'RMSE':>9} {'NLPD':>8} {'coverage':>8} {'CPU s':>8}")
    for data, by_seed in splits.items():
        for name, found in rows.items():
            found.append(np.mean([np.append(*timed(scores, name, by_seed[seed], seed)) for seed in by_seed], 0))
            print(f"{data:18}{name:10}{cell(found[-1])} {found[-1][-1]:8.1f}", flush=True)
    for name in rows if with_mean else ():
        print(f"{'mean':18}{name:10}{cell(np.mean(rows[name], 0))} {np.mean(rows[name], 0)[-1]:8.1f}")
    first, *others = rows
    for name in others:
        ratios = np.divide(rows[first], rows[name])[:, -1]
        mean = np.exp(np.log(ratios).mean())
        print(f"CPU seconds of {first} over {name}'s: {mean:.3f} in the geometric mean, {ratios.max():.3f} at most")


def large(options: argparse.Namespace) -> None:
    seed = options.seed
    splits = {name: {seed: load(options.data / f"{name}.npz", seed)} for name in options.sets or LARGE}
    _table(splits, options.contenders or ["gpyx", "vecchia", "gpboost", "catboost"])


def frames(options: argparse.Namespace) -> None:
    seed, names = options.seed, options.sets or FRAMES
    splits = {name: {seed: at_random(*read_frame(options.data, name), seed).standardized()} for name in names}
    _table(splits, options.contenders or ["gpyx", "catboost"])


def few(options: argparse.Namespace) -> None:
    sets = {name: np.load(options.data / f"{name}.npz") for name in options.sets or FEW}
    seeds = options.seed, options.seed + 1
    for rows in options.rows or (30, 100):
        print(f"{rows} training rows")
        splits = {
            name: {seed: at_random(data["x"], data["y"], seed, rows, FEW_TEST_ROWS).standardized() for seed in seeds}
            for name, data in sets.items()
        }
        _table(splits, options.contenders or ["gpyx", "botorch"], with_mean=True)
