"""An additive model of penalised splines, which gives TAG its starting values (Lin and Joseph, 2020, algorithm 3).

Splines are far cheaper to fit than a GP. The size of each input's curve suggests its weight in the additive kernel, and
the curve's shape its lengthscale.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.pairwise import Profile
from ...linalg.cholesky import add_diagonal, cholesky, inverse_factor, log_determinant

_BASIS_SIZE = 10
_GRID_SIZE = 101
_CURVE_NUGGET = 1e-4
_LEAST_VARIANCE = 1e-7


def _basis(u: Tensor) -> Tensor:
    """For values in [0, 1], a line and then cubic B-splines in which the second-difference penalty is the identity."""
    identity = torch.eye(_BASIS_SIZE, dtype=u.dtype, device=u.device)
    distance = (u.unsqueeze(-1) * (_BASIS_SIZE - 3) + 2 - identity.sum(0).cumsum(0)).abs()
    splines = ((2 - distance).clamp_min(0) ** 3 - 4 * (1 - distance).clamp_min(0) ** 3) / 6
    return torch.cat([u.unsqueeze(-1), splines @ torch.linalg.pinv(identity.diff(n=2, dim=0))], -1)


class SplineFit(NamedTuple):
    """Coefficients, (..., p, basis, k), the unexplained share of the variance, (...), and the log evidence, (...)."""

    coefficients: Tensor
    unexplained: Tensor
    log_evidence: Tensor


class AdditiveSplines:
    """z ≈ constant + Σₖ hₖ(xₖ) at the inputs ``x``, (..., n, p), with each hₖ as smooth as the evidence says."""

    def __init__(self, x: Tensor) -> None:
        low, high = x.amin(-2, keepdim=True), x.amax(-2, keepdim=True)
        self._range = (high - low).where(high > low, 1.0)
        basis = _basis((x - low) / self._range)
        self._features = basis - basis.mean(-3, keepdim=True)

    def fit(self, z: Tensor, num_steps: int) -> SplineFit:
        """Fit ``z``, (..., n, k), by MacKay's updates of the variances of each line, each curve and the noise."""
        z = z - z.mean(-2, keepdim=True)
        (n, k), layout, phi = z.shape[-2:], self._features.shape[-2:], self._features.flatten(-2)
        size = z.square().mean((-2, -1), keepdim=True)
        size = size.where(size > 0, 1.0)
        z, noise = z / size.sqrt(), torch.full_like(size, 0.1)
        variances = torch.ones_like(phi[..., :1, :]) / layout[0]
        for _ in range(num_steps):
            # The added constant is the intercept's prior.
            factor = cholesky(add_diagonal((phi * variances) @ phi.mT + 1, noise))
            whitener = inverse_factor(factor)
            white, white_z = whitener @ phi, whitener @ z
            weights = variances.mT * (white.mT @ white_z)
            squares = (z - phi @ weights).square().mean(-1, keepdim=True).sum(-2, keepdim=True)
            freedom = variances * white.square().sum(-2, keepdim=True)
            noise = (squares / (noise * whitener.square().sum((-2, -1), keepdim=True))).clamp_min(_LEAST_VARIANCE)
            variances = _pooled(weights.square().mean(-1).unsqueeze(-2), layout) / _pooled(freedom, layout)
            variances = variances.clamp(_LEAST_VARIANCE**2, 1e3)
        log_evidence = -0.5 * (
            white_z.square().sum((-2, -1)) + k * (log_determinant(factor) + n * size[..., 0, 0].log())
        )
        return SplineFit((weights * size.sqrt()).unflatten(-2, layout), noise[..., 0, 0].clamp_max(0.9), log_evidence)

    def shares(self, fit: SplineFit) -> Tensor:
        """Each curve's share of their variances at the rows, (..., p)."""
        variances = torch.einsum("...npb,...pbk->...pnk", self._features, fit.coefficients).square().mean((-2, -1))
        variances = variances + torch.finfo(variances.dtype).tiny
        return variances / variances.sum(-1, keepdim=True)

    def lengthscales(self, fit: SplineFit, profile: Profile) -> Tensor:
        """The likeliest lengthscale of a 1-D GP for each curve on a common grid, (..., 1, p)."""
        grid = self._range.new_tensor(np.linspace(0, 1, _GRID_SIZE))
        candidates = grid.new_tensor(np.geomspace(0.05, 2, 17))
        curves = _basis(grid) @ fit.coefficients
        curves = curves - curves.mean(-2, keepdim=True)
        scores = []
        for candidate in candidates:
            factor = cholesky(
                add_diagonal(profile.value((grid[:, None] - grid) * profile.factor / candidate), _CURVE_NUGGET)
            )
            squares = (inverse_factor(factor) @ curves).square().sum((-2, -1)) + torch.finfo(grid.dtype).tiny
            scores.append(_GRID_SIZE * squares.log() + log_determinant(factor))
        return candidates[torch.stack(scores).argmin(0)].unsqueeze(-2) * self._range


def _pooled(values: Tensor, layout: torch.Size) -> Tensor:
    """Each line's value as it is, and for each spline the mean over its curve."""
    grouped = values.unflatten(-1, layout) + 1e-300
    curves = grouped[..., 1:].mean(-1, keepdim=True).expand_as(grouped[..., 1:])
    return torch.cat([grouped[..., :1], curves], -1).flatten(-2)
