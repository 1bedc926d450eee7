"""float32 against float64: the share of the work that needs float64, the errors, and a whole fit.

    python -m benchmarks.float32 [work | errors | kin40k] [--device DEVICE] [--rounds N]

The fit reads kin40k.npz from the directory that GPYX_DATA names.
"""

import argparse
import copy
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
SOLVES = {"linalg_cholesky_ex": 1 / 3, "linalg_solve_triangular": 1, "cholesky_solve": 2, "cholesky_inverse": 2}
"""The flops for each entry of the result, in units of the matrix's order."""


class Flops(TorchDispatchMode):
    """Counts the flops of products, Cholesky factors and triangular solves, by their precision."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[torch.dtype] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__.strip("_")
        if name in ("mm", "bmm", "mv", "addmm", "baddbmm"):
            self.counts[result.dtype] += 2 * result.numel() * args["add" in name].shape[-1]
        elif name in SOLVES:
            first = result[0] if isinstance(result, tuple) else result
            self.counts[first.dtype] += SOLVES[name] * first.numel() * args[name == "cholesky_solve"].shape[-1]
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


def ssgp(n: int, m: int, noise: float, device: str, *, drawn: bool = True) -> gpyx.SSGP:
    """A float32 model of unit variance with that noise, whose targets may be ``drawn`` from its own prior."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, DIMS, generator=generator)

    def build(y: Tensor) -> gpyx.SSGP:
        options = {"num_frequencies": m // 2, "min_noise": noise / 10, "standardize": False, "seed": 0}
        model = gpyx.SSGP(x, y, dtype=torch.float32, device=device, **options)
        model.likelihood.noise, model.kernel.outputscale, model.kernel.base_kernel.lengthscale = noise, 1.0, 2.5
        return model

    f = (x[:, 0] + 0.5 * x[:, 1]).sin() + 0.5 * (x[:, 2] - 0.5 * x[:, 3]).cos()
    if drawn:
        with torch.no_grad():
            features, weights = build(f).kernel.base_kernel.features, torch.randn(m, generator=generator)
            f = torch.cat([features(rows.to(device)).cpu() @ weights for rows in x.split(10_000)])
    return build((f - f.mean()) / f.std() + noise**0.5 * torch.randn(n, generator=generator))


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
    for drawn in (True, False):
        print("Targets from the model's prior" if drawn else "Targets from another function")
        print(f"{'n':>8} {'m':>4} {'noise':>7} {'2 log evidence':>15} {'its error':>10} {'gradient':>9} fall backs")
        for n, m, noise in CASES:
            model = ssgp(n, m, noise, device, drawn=drawn)
            with fall_backs() as caught:
                value, gradient = evidence_and_gradient(model)
            exact, exact_gradient = evidence_and_gradient(copy.deepcopy(model).double())
            error, relative = 2 * abs(value - exact), (gradient - exact_gradient).norm() / exact_gradient.norm()
            print(f"{n:8,} {m:4} {noise:7.0e} {2 * exact:15,.0f} {error:10.2g} {relative:9.1e} {len(caught):10}")
    print()


def kin40k(device: str, rounds: int) -> None:
    print("A whole fit of SSGP with 50 frequencies to kin40k, with another seed in each round")
    split = split_rows(load_arrays("kin40k", None), np.random.default_rng(0))
    results: dict[torch.dtype, list[tuple[float, ...]]] = {torch.float64: [], torch.float32: []}
    gpyx.SSGP(split.x_train[:100], split.y_train[:100], num_frequencies=2).fit(max_iter=1, progress=False)  # imports
    for seed in range(rounds):
        for dtype, own in results.items():
            with fall_backs() as caught:
                start = harness.clock()
                options = {"num_frequencies": 50, "dtype": dtype, "device": device, "seed": seed}
                model = gpyx.SSGP(split.x_train, split.y_train, **options).fit(progress=False)
                seconds = harness.clock() - start
                mean = model.predict(split.x_test).mean.cpu().numpy()
            nmse = np.mean((mean - split.y_test) ** 2) / np.mean((split.y_train.mean() - split.y_test) ** 2)
            own.append((seconds, nmse))
            print(f"seed {seed}, {dtype}: {seconds:.1f} s, NMSE {nmse:.5f}, {len(caught)} fall backs", flush=True)
    wide, narrow = (np.array(own) for own in results.values())
    time, error = np.median(narrow[:, 0] / wide[:, 0]), narrow[:, 1].mean() / wide[:, 1].mean()
    print(f"float32 takes {time:.2f} of float64's time, for {error:.3f} of its mean NMSE")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    harness.run_parts("benchmarks.float32", parser, {"work": work, "errors": errors, "kin40k": kin40k}, rounds=3)
