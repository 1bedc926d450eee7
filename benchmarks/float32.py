"""float32 against float64: the share of the work that needs float64, the errors, and a whole fit.

    python -m benchmarks.float32 [work | errors | kin40k] [--device DEVICE] [--rounds N]

The fit reads kin40k.npz from the directory that GPYX_DATA names.
"""

import argparse
import copy
import statistics
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import gpyx
from gpyx.experiments.runner import load_arrays
from gpyx.experiments.splits import split_rows

from . import harness

CASES = [(50_000, 100, 1e-4), (50_000, 500, 1e-2), (50_000, 500, 1e-4), (500_000, 100, 1e-3)]
"""Rows, features and the noise variance as a share of the target's."""
DIMS = 4


class Flops(TorchDispatchMode):
    """Counts the flops of products, Cholesky factors and triangular solves, by their precision."""

    SOLVES = {"linalg_cholesky_ex": 1 / 3, "linalg_solve_triangular": 1, "cholesky_solve": 2, "cholesky_inverse": 2}  # noqa: RUF012

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[torch.dtype] = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__.strip("_")
        if name in ("mm", "bmm", "mv", "addmm", "baddbmm"):
            self.counts[result.dtype] += 2 * result.numel() * args["add" in name].shape[-1]
        elif name in self.SOLVES:
            first = result[0] if isinstance(result, tuple) else result
            self.counts[first.dtype] += self.SOLVES[name] * first.numel() * args[name == "cholesky_solve"].shape[-1]
        return result

    @property
    def share_of_float64(self) -> float:
        return self.counts[torch.float64] / self.counts.total()


@contextmanager
def fall_backs() -> Iterator[list[warnings.WarningMessage]]:
    """The block's precision warnings, once it has ended."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", gpyx.PrecisionWarning)
        yield caught


def ssgp(n: int, m: int, noise: float, device: str) -> gpyx.SSGP:
    """A float32 model of a smooth function of unit variance, with that noise in its data and as its start."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, DIMS, generator=generator)
    f = (x[:, 0] + 0.5 * x[:, 1]).sin() + 0.5 * (x[:, 2] - 0.5 * x[:, 3]).cos()
    y = (f - f.mean()) / f.std() + noise**0.5 * torch.randn(n, generator=generator)
    options = {"num_frequencies": m // 2, "min_noise": noise / 10, "standardize": False, "seed": 0}
    model = gpyx.SSGP(x, y, dtype=torch.float32, device=device, **options)
    model.likelihood.noise, model.kernel.base_kernel.lengthscale = noise, 2.5
    return model


def evidence_and_gradient(model: gpyx.GP) -> tuple[float, Tensor]:
    """The log evidence before its last cast, and its gradient for all parameters."""
    evidence = model._evaluation().log_evidence()
    parts = torch.autograd.grad(evidence, [parameter for parameter in model.parameters() if parameter.requires_grad])
    return evidence.item(), torch.cat([part.flatten() for part in parts]).double()


def work(device: str, rounds: int) -> None:
    print("One loss and gradient of SSGP: n = 20,000, m = 500, noise 0.02")
    model = ssgp(20_000, 500, 0.02, device)
    with fall_backs() as caught, Flops() as flops:
        model.loss().backward()
    print(f"{flops.share_of_float64:.1%} of the flops are in float64, with {len(caught)} fall backs")
    wide = copy.deepcopy(model).double()
    tasks = {"float64": lambda: wide.loss().backward(), "float32": lambda: model.loss().backward()}
    harness.report(harness.alternate(tasks, rounds), of_float64="float64")


def errors(device: str, rounds: int) -> None:
    print("float32 against float64 at the same parameters and inputs")
    print(f"{'n':>8} {'m':>4} {'noise':>7} {'2 log evidence':>15} {'gradient':>9} {'fall backs':>11}")
    for n, m, noise in CASES:
        model = ssgp(n, m, noise, device)
        with fall_backs() as caught:
            value, gradient = evidence_and_gradient(model)
        exact, exact_gradient = evidence_and_gradient(copy.deepcopy(model).double())
        relative = (gradient - exact_gradient).norm() / exact_gradient.norm()
        print(f"{n:8,} {m:4} {noise:7.0e} {2 * abs(value - exact):15.2g} {relative:9.1e} {len(caught):11}")
    print()


def kin40k(device: str, rounds: int) -> None:
    print("A whole fit of SSGP with 50 frequencies to kin40k, seed 0")
    split = split_rows(load_arrays("kin40k", None), np.random.default_rng(0))
    results: dict[torch.dtype, list[tuple[float, ...]]] = {torch.float64: [], torch.float32: []}
    gpyx.SSGP(split.x_train[:100], split.y_train[:100], num_frequencies=2).fit(max_iter=1, progress=False)  # imports
    for _ in range(rounds):
        for dtype, own in results.items():
            with fall_backs() as caught:
                start = harness.clock()
                model = gpyx.SSGP(split.x_train, split.y_train, num_frequencies=50, dtype=dtype, device=device, seed=0)
                model.fit(progress=False)
                seconds = harness.clock() - start
                mean = model.predict(split.x_test).mean.cpu().numpy()
            nmse = np.mean((mean - split.y_test) ** 2) / np.mean((split.y_train.mean() - split.y_test) ** 2)
            own.append((seconds, nmse, len(model.history.losses), len(caught)))
    for dtype, own in results.items():
        seconds, nmse, iterations, caught = map(statistics.median, zip(*own, strict=True))
        print(f"{dtype}: {seconds:.1f} s, NMSE {nmse:.5f}, {iterations:g} losses in its history, {caught:g} fall backs")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    harness.run_parts("benchmarks.float32", parser, {"work": work, "errors": errors, "kin40k": kin40k}, rounds=3)
