"""Fourier features by hand, by autograd and by ``torch.compile``. Run ``python -m benchmarks.compiled``."""

import argparse
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import torch
from torch import Tensor

from gpyx.kernels import spectrum

from . import harness
from .core import DIMS, ssgp_step


def plain(x: Tensor, frequencies: Tensor) -> Tensor:
    angles = frequencies @ x.mT
    return torch.cat([angles.cos(), angles.sin()], -2).mT


def compare(device: str, rounds: int, n: int, m: int, calls: int) -> None:
    print(f"SSGP's loss and gradient: n = {n:,}, m = {m}")
    step, compiled = ssgp_step(*harness.regression_data(n, DIMS, device), m), torch.compile(plain, dynamic=False)

    def using(features: Callable[..., Tensor]) -> None:
        with patch.object(spectrum, "fourier_features", features):
            step()

    tasks = {
        "by hand": partial(using, spectrum.fourier_features),
        "autograd": partial(using, plain),
        "compiled": partial(using, lambda x, frequencies: (compiled if len(x) > 1 else plain)(x, frequencies)),
    }
    harness.report(harness.alternate(tasks, rounds, calls), of_by_hand="by hand")


PARTS = {"large": partial(compare, n=49_920, m=500, calls=1), "small": partial(compare, n=1000, m=100, calls=30)}

if __name__ == "__main__":
    harness.run_parts("benchmarks.compiled", argparse.ArgumentParser(description=__doc__), PARTS, rounds=7)
