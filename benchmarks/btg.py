"""The Bayesian transformed GP: a small fit, leave-one-out against refits, and quantiles against Brent's method."""

import argparse

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit
from torch import Tensor

import gpyx
from gpyx.transforms import BoxCox

from .harness import alternate, regression_data, report

LEVELS = (0.025, 0.5, 0.975)


def skewed(n: int, device: str) -> tuple[Tensor, Tensor]:
    x, y = regression_data(n, device=device)
    return x, (y / 2).exp()


def small_fit(device: str, rounds: int) -> None:
    print("30 rows of 8 inputs, as for abalone: fit, and the median and interval at 500 points")
    x, y = skewed(530, device)

    def task() -> object:
        prediction = gpyx.BTG(x[:30], y[:30], transform=BoxCox(), seed=0).fit().predict(x[30:])
        return prediction.median, prediction.interval()

    report(alternate({"fit and predict": task}, rounds))


def leave_one_out(device: str, n: int, rounds: int) -> None:
    print(f"loo at n = {n}, and one refit on the same nodes, of which it replaces n")
    x, y = skewed(n, device)
    model = gpyx.BTG(x, y, transform=BoxCox(), seed=0).fit()

    def refit() -> Tensor:
        rest = gpyx.BTG(x[1:], y[1:], transform=BoxCox(), seed=0)
        rest.load_state_dict(model.state_dict())
        return rest.predict(x[:1]).log_prob(y[0])

    times = alternate({"loo": lambda: model.loo().log_prob(y), "one refit": refit}, rounds)
    times["n refits (n × one)"] = [n * seconds for seconds in times["one refit"]]
    report(times, over_loo="loo")
    print(f"difference in log density: {(model.loo().log_prob(y)[0] - refit()).abs().item():.1e}\n")


def brent(location: np.ndarray, scale: np.ndarray, weights: np.ndarray, power: np.ndarray, freedom: int) -> list[float]:
    """One point's quantiles of y over its geometric mean, to 1e-10, with all nodes at once and within their hull."""
    lost = stdtr(freedom, -np.abs((-1 / power - location) / scale))
    below, shares = np.where(power > 0, lost, 0), weights / (1 - lost)
    roots = []
    for level in LEVELS:
        score = stdtrit(freedom, [[level * (1 - lost.max())], [level + (1 - level) * lost.max()]])
        ends = np.maximum(1 + power * (location + scale * score), 1e-9) ** (1 / power)

        def excess(y: float, level: float = level) -> float:
            return shares @ (stdtr(freedom, ((y**power - 1) / power - location) / scale) - below) - level

        roots.append(brentq(excess, ends[0].min(), ends[1].max(), xtol=1e-10, maxiter=1000))
    return roots


def quantiles(device: str, points: int, rounds: int) -> None:
    x, y = skewed(30 + points, device)
    model = gpyx.BTG(x[:30], y[:30], transform=BoxCox(), seed=0).fit()
    prediction, nodes, unit = model.predict(x[30:]), model.nodes, model.transform.input_scale.item()
    print(f"The median and the 95% interval at {points} points, from {len(nodes.weights)} nodes")
    location, scale = (
        torch.cat([getattr(chunk, name) for chunk in prediction._chunks], 1)[..., 0].T.contiguous().cpu().numpy()
        for name in ("_location", "_scale")
    )
    shared = nodes.weights.cpu().numpy(), nodes.values["transform.power"].cpu().numpy(), 29
    tasks = {
        "gpyx": lambda: (prediction.median, prediction.interval()),
        "SciPy's brentq": lambda: [brent(*own, *shared) for own in zip(location, scale, strict=True)],
    }
    report(alternate(tasks, rounds), over_gpyx="gpyx")
    theirs = unit * np.array(tasks["SciPy's brentq"]()).T
    ours = prediction.quantile(np.array(LEVELS)[:, None]).cpu().numpy()
    print(f"largest difference: {np.abs(ours - theirs).max():.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes and one round, to see that it runs")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    device, quick = options.device, options.quick
    small_fit(device, 1 if quick else 3)
    leave_one_out(device, 40 if quick else 200, 1 if quick else 5)
    quantiles(device, 100 if quick else 1000, 1 if quick else 5)
