"""Frequencies drawn from the spectra of stationary kernels, and the Fourier features that they define.

By Bochner's theorem, a stationary kernel is the expectation of cos ωᵀ(x − x') over its spectrum. The features have
hand-written backward passes that keep nothing but their result, since they are most of a step's memory traffic.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._derivatives import Fused
from ._random import RandomStream

_MAX_SOBOL_DIMS = 1000
_FUSED_ELEMENTS = 2**14


def draw_frequencies(num_frequencies: int, num_dims: int, nu: float, random: RandomStream) -> Tensor:
    """Angular frequencies, (h, d) in float64 on the CPU, from the spectrum of a kernel with unit lengthscale.

    The RBF kernel (``nu`` infinite) has a standard normal spectrum. Matérn-ν has a multivariate Student-t with 2ν
    degrees of freedom, so all coordinates of a frequency share one χ² draw. The draws come from a scrambled Sobol
    sequence: each has the right distribution, and together they cover it more evenly than independent ones.
    """
    from scipy import stats  # slow to import

    if num_dims < _MAX_SOBOL_DIMS:
        sobol = stats.qmc.Sobol(num_dims + 1, seed=random.seed())
        uniform = sobol.random_base2(math.ceil(math.log2(num_frequencies)))[:num_frequencies]
    else:
        uniform = random.numpy().random((num_frequencies, num_dims + 1))
    uniform = uniform.clip(1e-10, 1 - 1e-10)
    frequencies = stats.norm.ppf(uniform[:, :-1])
    if math.isfinite(nu):
        frequencies *= np.sqrt(2 * nu / stats.chi2.ppf(uniform[:, -1:], 2 * nu).clip(1e-30))
    return torch.from_numpy(frequencies)


def _cosines_above_sines(angles: Tensor) -> Tensor:
    result = angles.new_empty(*angles.shape[:-2], 2 * angles.shape[-2], angles.shape[-1])
    cosines, sines = result.chunk(2, -2)
    torch.cos(angles, out=cosines)
    torch.sin(angles, out=sines)
    return result


class _CosinesAndSines(Fused):
    """Angles (..., h, n) to their cosines above their sines, (..., 2h, n).

    Each half is contiguous, so it is written in place, and the backward pass needs no further trigonometry.
    """

    @staticmethod
    def plain(angles: Tensor) -> Tensor:
        return torch.cat([angles.cos(), angles.sin()], -2)

    @staticmethod
    def forward(ctx: Any, angles: Tensor) -> Tensor:
        result = _cosines_above_sines(angles)
        ctx.save_for_backward(result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        cosines, sines = ctx.saved_tensors[0].chunk(2, -2)
        of_cosines, of_sines = gradient.chunk(2, -2)
        return (of_sines * cosines).addcmul_(of_cosines, sines, value=-1)


class _DampedCosinesAndSines(Fused):
    """Cosines above sines, each times the exponential of its ``exponents``, (..., h, n). It keeps only its result."""

    @staticmethod
    def plain(angles: Tensor, exponents: Tensor) -> Tensor:
        damping = exponents.exp()
        return torch.cat([damping * angles.cos(), damping * angles.sin()], -2)

    @staticmethod
    def forward(ctx: Any, angles: Tensor, exponents: Tensor) -> Tensor:
        result = _cosines_above_sines(angles)
        result.unflatten(-2, (2, -1)).mul_(exponents.exp().unsqueeze(-3))
        ctx.save_for_backward(result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        cosines, sines = ctx.saved_tensors[0].chunk(2, -2)
        of_cosines, of_sines = gradient.chunk(2, -2)
        return _CosinesAndSines.backward(ctx, gradient), (of_cosines * cosines).addcmul_(of_sines, sines)


def fourier_features(x: Tensor, frequencies: Tensor, variance: Tensor | None = None) -> Tensor:
    """[cos(x ωᵀ), sin(x ωᵀ)], (..., n, 2h), for inputs (..., n, d) and angular frequencies (..., h, d).

    With a ``variance``, (..., n or 1, d), the result is their expectation for independent Gaussian inputs of mean
    ``x``, which is each of them times exp(−½ Σⱼ ωⱼ² varianceⱼ).
    """
    angles = frequencies @ x.mT
    plain = angles.numel() < _FUSED_ELEMENTS  # where plain operations are as fast
    if variance is None:
        return (_CosinesAndSines.plain if plain else _CosinesAndSines.apply)(angles).mT
    exponents = (-0.5 * frequencies.square()) @ variance.mT
    # A heavy-tailed spectrum would otherwise give denormal numbers, which slow a CPU's products many times over.
    exponents = exponents.clamp_min(math.log(torch.finfo(angles.dtype).eps))
    if plain:
        return _DampedCosinesAndSines.plain(angles, exponents).mT
    return _DampedCosinesAndSines.apply(*torch.broadcast_tensors(angles, exponents)).mT


class _SquaredNorms(Fused):
    """The squared length of each row, with one pass over the matrix for the gradient where autograd takes three."""

    @staticmethod
    def plain(rows: Tensor) -> Tensor:
        return rows.square().sum(-1)

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return rows.square().sum(-1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * gradient.unsqueeze(-1))


def squared_norms(rows: Tensor) -> Tensor:
    """Σⱼ rowsᵢⱼ², from (..., n, m) to (..., n)."""
    return (_SquaredNorms.plain if rows.numel() < _FUSED_ELEMENTS else _SquaredNorms.apply)(rows)
