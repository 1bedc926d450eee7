"""SSWIM's loss and gradient against plain autograd, and their memory. Run ``python -m benchmarks.sswim``."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import gpyx

from . import harness

ROWS, DIMS = 30_487, 9  # the training rows of protein


def features(x: Tensor, variance: Tensor | None, frequencies: Tensor) -> Tensor:
    angles = x @ frequencies.mT
    size = len(frequencies) ** -0.5
    if variance is not None:
        size = size * torch.exp(-0.5 * variance @ frequencies.square().mT).clamp_min(1e-16)
    return torch.cat([size * angles.cos(), size * angles.sin()], -1)


def plain_evidence(model: gpyx.SSWIM, x: Tensor, y: Tensor) -> Tensor:
    """The evidence of a model without standardisation, on all rows at once and with no hand-written gradient."""
    kernel, scale, variance = model.kernel.base_kernel, model.kernel.outputscale, None
    for layer in kernel.warp.layers:
        frequencies = layer.unit_frequencies / layer.lengthscale
        pseudo, phi = features(layer.pseudo_inputs, None, frequencies), features(x, variance, frequencies)
        factor = torch.linalg.cholesky(pseudo.mT @ pseudo / layer.relative_noise + torch.eye(phi.shape[-1]).to(x))
        weights = torch.cholesky_solve(pseudo.mT @ layer.pseudo_targets / layer.relative_noise, factor)
        change, shift = (phi @ weights).chunk(2, -1)
        left = (phi @ torch.linalg.inv(factor).mT).square().sum(-1, keepdim=True)
        of_gain, of_shift = (left * layer.outputscale).chunk(2, -1)
        carried = 0 if variance is None else variance * (of_gain + (1 + change).square())
        x, variance = (1 + change) * x + shift, carried + of_gain * x.square() + of_shift + layer.noise
    phi = features(x, variance, kernel.frequencies)
    whole = torch.exp(-layer.noise @ kernel.frequencies.square().mT).mean()
    noise = model.likelihood.noise / scale + whole - phi.square().sum(-1)
    residual, weighted = (y - model.mean.constant) / scale.sqrt(), phi.mT / noise
    factor = torch.linalg.cholesky(weighted @ phi + torch.eye(phi.shape[-1]).to(x))
    explained = torch.linalg.solve_triangular(factor, weighted @ residual[:, None], upper=False).square().sum()
    logdet = (2 * math.pi * scale * noise).log().sum() + 2 * factor.diagonal().log().sum()
    return -0.5 * ((residual.square() / noise).sum() - explained + logdet)


def speed(options: argparse.Namespace) -> None:
    if options.data:
        protein = np.load(options.data / "protein.npz")
        raw = (torch.from_numpy(a[: options.rows]).to(options.device) for a in (protein["x"], np.log1p(protein["y"])))
        x, y = ((a - a.mean(0)) / a.std(0) for a in raw)
    else:
        x, y = harness.regression_data(options.rows, DIMS, options.device)
    print(f"One evidence and gradient at the defaults: n = {len(x):,}, d = {DIMS}, float64")
    model = gpyx.SSWIM(x, y, standardize=False, seed=0)
    torch.testing.assert_close(plain_evidence(model, x, y), model.log_evidence())
    tasks = {
        "gpyx.SSWIM": lambda: model.loss().backward(),
        "plain autograd": lambda: plain_evidence(model, x, y).backward(),
    }
    harness.report(harness.alternate(tasks, options.rounds), of_SSWIM="gpyx.SSWIM")


def memory(options: argparse.Namespace) -> None:
    model = gpyx.SSWIM(*harness.regression_data(options.rows, DIMS, options.device), seed=0)
    megabytes = harness.peak_megabytes(lambda: model.loss().backward())
    print(f"One loss and gradient, n = {options.rows:,}: {megabytes:.0f} MB beyond the data")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "memory"], help="by default both")
    parser.add_argument("--data", type=Path, help="the folder of protein.npz; without it, random rows of its shape")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--rows", type=int, default=ROWS)
    options = parser.parse_args()
    if options.part != "memory":
        speed(options)
    if options.part == "memory":
        memory(options)
    elif options.part is None:
        for rows in (options.rows, 8 * options.rows):
            harness.in_new_process("benchmarks.sswim", "memory", f"--rows={rows}", f"--device={options.device}")
