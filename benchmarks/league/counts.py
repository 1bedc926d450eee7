"""The table of counts: test density of a GP under two likelihoods, beside a negative binomial GLM."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from gpytorch.likelihoods import Likelihood
from scipy import optimize, special, stats

import gpyx
from gpyx.likelihoods import OverdispersedPoissonLikelihood, PoissonLikelihood

from .protocol import Split, at_random, timed

Predicted = tuple[np.ndarray, np.ndarray]
"""The mean of each test count, and its log probability."""


def load(path: Path, seed: int) -> Split:
    """A random 80% of the rows for training. Each level of a category but the first becomes a column."""
    data = np.load(path)
    columns = [
        column[:, None] == np.unique(column)[1:] if index in data["categorical"] else column[:, None]
        for index, column in enumerate(data["x"].T)
    ]
    return at_random(np.hstack(columns), data["y"], seed)


def run_gpyx(likelihood: type[Likelihood], split: Split, seed: int) -> Predicted:
    model = gpyx.fit(split.x_train, split.y_train, likelihood=likelihood(), seed=seed, progress=False)
    prediction = model.predict(split.x_test)
    return prediction.mean.numpy(), prediction.log_prob(split.y_test).numpy()


def run_glm(split: Split, seed: int) -> Predicted:
    """A log-linear mean and one dispersion, by maximum likelihood."""
    shift, scale, y = split.x_train.mean(0), split.x_train.std(0), split.y_train
    x, x_test = (np.insert((each - shift) / scale, 0, 1.0, axis=1) for each in (split.x_train, split.x_test))

    def loss_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        size, mean = np.exp(parameters[0]), np.exp(x @ parameters[1:])
        p = size / (size + mean)
        by_size = special.digamma(y + size) - special.digamma(size) + np.log(p) + (mean - y) / (size + mean)
        gradient = np.append(size * by_size.sum(), x.T @ (p * (y - mean)))
        return -stats.nbinom.logpmf(y, size, p).mean(), -gradient / len(y)

    start = np.zeros(x.shape[1] + 1)
    start[1] = np.log(y.mean())
    result = optimize.minimize(loss_and_gradient, start, jac=True, method="BFGS", options={"gtol": 1e-6})
    if not result.success:
        raise RuntimeError(f"The GLM did not converge: {result.message}")
    size, mean = np.exp(result.x[0]), np.exp(x_test @ result.x[1:])
    return mean, stats.nbinom.logpmf(split.y_test, size, size / (size + mean))


CONTENDERS = {
    "gpyx, overdispersed": partial(run_gpyx, OverdispersedPoissonLikelihood),
    "gpyx, Poisson": partial(run_gpyx, PoissonLikelihood),
    "negative binomial GLM": run_glm,
}


def run(options: argparse.Namespace) -> None:
    """Print a line for each contender. The last column is the standard error of its NLPD less the first one's."""
    split, densities = load(options.data / "nmes1988.npz", options.seed), []
    print(f"{'nmes1988':24}{'RMSE':>8} {'NLPD':>8} {'CPU s':>8} {'s.e.':>8}")
    for name, contender in CONTENDERS.items():
        (mean, density), seconds = timed(contender, split, options.seed)
        densities.append(density)
        rmse, error = np.sqrt(np.mean((mean - split.y_test) ** 2)), stats.sem(density - densities[0])
        print(f"{name:24}{rmse:8.3f} {-density.mean():8.3f} {seconds:8.1f} {error:8.3f}", flush=True)
