"""Frequencies drawn from the spectra of stationary kernels, and the Fourier features that they define."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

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


class _CosinesAndSines(torch.autograd.Function):
    """Angles (..., h, n) to their cosines above their sines, (..., 2h, n).

    Each half is contiguous, so it is written in place, and the backward pass needs no further trigonometry.
    """

    @staticmethod
    def forward(ctx: Any, angles: Tensor) -> Tensor:
        result = angles.new_empty(*angles.shape[:-2], 2 * angles.shape[-2], angles.shape[-1])
        cosines, sines = result.chunk(2, -2)
        torch.cos(angles, out=cosines)
        torch.sin(angles, out=sines)
        ctx.save_for_backward(result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        cosines, sines = ctx.saved_tensors[0].chunk(2, -2)
        of_cosines, of_sines = gradient.chunk(2, -2)
        return (of_sines * cosines).addcmul_(of_cosines, sines, value=-1)


def fourier_features(x: Tensor, frequencies: Tensor) -> Tensor:
    """[cos(x ωᵀ), sin(x ωᵀ)], (..., n, 2h), for inputs (..., n, d) and angular frequencies (..., h, d)."""
    angles = frequencies @ x.mT
    if angles.numel() < _FUSED_ELEMENTS:  # where plain operations are as fast, and torch.func can transform them
        return torch.cat([angles.cos(), angles.sin()], -2).mT
    return _CosinesAndSines.apply(angles).mT
