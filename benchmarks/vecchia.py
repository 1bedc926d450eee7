"""How VecchiaGP grows with the rows, and whether their order matters. Run ``python -m benchmarks.vecchia``.

The part ``order`` reads the league's data sets from the folder that ``GPYX_DATA`` names.
"""

import argparse
import os
from functools import cached_property, partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import gpyx
from gpyx.kernels.vecchia import kernel
from gpyx.linalg.vecchia import NeighborSearch

from . import harness
from .league import protocol, regression


def _build_and_step(x: Tensor, y: Tensor) -> None:
    gpyx.VecchiaGP(x, y, seed=0).loss().backward()


def growth(device: str, rounds: int, n: int = 1_000_000) -> None:
    print("Building a model, with its search for neighbours, and one loss and gradient, for d = 2")
    x, y = harness.regression_data(n, 2, device)
    _build_and_step(x[:2000], y[:2000])
    tasks = {f"n = {rows:,}": partial(_build_and_step, x[:rows], y[:rows]) for rows in (n, n // 10)}
    large, small = tasks
    print(f"{large} takes {harness.peak_megabytes(tasks[large]):.0f} MB beyond the data.")
    harness.report(harness.alternate(tasks, rounds, warm_up=False), of_a_tenth=small)


class _MaxMinSearch(NeighborSearch):
    """Each row is the furthest from all earlier ones (Guinness, 2018), found exactly, in O(n²) time."""

    @cached_property
    def order(self) -> Tensor:
        points = self._scaled(self._x).cpu().numpy()
        norms, nearest = (points**2).sum(-1), np.full(len(points), np.inf)
        order = [norms.argmin()]
        while len(order) < len(points):
            last = order[-1]
            np.minimum(nearest, norms - 2 * points @ points[last] + norms[last], out=nearest)
            nearest[last] = -np.inf
            order.append(nearest.argmax())
        return torch.tensor(order, device=self._x.device)


def order(device: str, rounds: int) -> None:
    print("RMSE, NLPD and coverage of default fits under each order of the rows")
    for name in ("soil", "power", "cal_housing", "cpu_act", "kin8nm"):
        for seed in range(1, rounds + 1):
            split, cells = protocol.load(Path(os.environ.get("GPYX_DATA", "data")) / f"{name}.npz", seed), []
            for search in (NeighborSearch, _MaxMinSearch):
                with mock.patch.object(kernel, "NeighborSearch", search):
                    cells.append(regression.cell(regression.scores("vecchia", split, seed)))
            print(f"{name:12} seed {seed}   random {cells[0]}   max-min {cells[1]}", flush=True)


PARTS = {"growth": growth, "order": order}

if __name__ == "__main__":
    harness.run_parts("benchmarks.vecchia", argparse.ArgumentParser(description=__doc__), PARTS, rounds=3)
