"""Speed of marginalised networks, and of a mixture's members as a batch. Run ``python -m benchmarks.networks``."""

import argparse

import gpyx

from . import harness
from .harness import Task, regression_data


def step(model: gpyx.GP | gpyx.NetworkMixture) -> Task:
    return lambda: model.loss().backward()


def training(device: str, rounds: int, n: int, m: int = 500) -> None:
    print(f"One loss and gradient: n = {n:,}, m = {m}, d = 8, float64")
    x, y = regression_data(n, device=device)
    tasks = {"floor": harness.floor_task(n, m, x)}
    tasks["SSGP"] = step(gpyx.SSGP(x, y, num_frequencies=m // 2, learn_frequencies=True))
    for name in ("cos", "erf"):
        tasks[name] = step(gpyx.MarginalizedNetwork(x, y, num_units=m, activation=name, learn_weights=True))
    columns = y[:, None] + x[:, :4]
    tasks["cos, four columns"] = step(gpyx.MarginalizedNetwork(x, columns, num_units=m, learn_weights=True))
    harness.report(harness.alternate(tasks, rounds), floors="floor")


def members(device: str, rounds: int, n: int, m: int = 50) -> None:
    print(f"One loss and gradient of four networks: n = {n:,}, m = {m}")
    x, y = regression_data(n, device=device)
    batch = gpyx.MarginalizedNetwork(x.expand(4, -1, -1), y.expand(4, -1), num_units=m, learn_weights=True)
    tasks = {"in turn": step(gpyx.NetworkMixture(x, y, num_units=m, learn_weights=True)), "as a batch": step(batch)}
    harness.report(harness.alternate(tasks, rounds, calls=5), of_in_turn="in turn")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--rows", type=int, default=50_000)
    options = parser.parse_args()
    training(options.device, options.rounds, options.rows)
    for rows in (300, 650, 3000):
        members(options.device, options.rounds, rows)
