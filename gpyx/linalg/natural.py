"""A covariance matrix K times natural sites of any sign, in float64.

With S = √τ over the positive precisions, B = I + S K S has no eigenvalue below 1 (Rasmussen and Williams, 2006, section
3.4.3). Negative precisions come in a second step, whose factor exists exactly if the posterior does.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..exceptions import NumericalError
from .cholesky import add_diagonal, cholesky, cholesky_or_nan, log_determinant, try_cholesky
from .interface import Terms
from .sites import NaturalSites

# Any precision above zero can be divided by. This one is far too small to matter, and too large to underflow.
_LEAST_PRECISION = 1e-60
FLOAT64_ROUNDING = 1e-14
"""Times Σ τᵢ Kᵢᵢ, which bounds how much a factorisation magnifies rounding, it is a solution's ``rounding``."""
IMPROPER = "The sites' negative precisions outweigh the prior, so they give no posterior."


class DenseSolution:
    """The posterior whose covariance is K − K R K, where R = (K + T⁻¹)⁻¹ = S B⁻¹ S − QᵀQ and Q is ``widening``."""

    def __init__(self, matrix: Tensor, sites: NaturalSites, checked: bool = True) -> None:
        self._matrix = matrix
        self.scale = sites.precision.clamp_min(_LEAST_PRECISION).sqrt()
        self._scaled = self.scale * matrix * self.scale.mT
        raised = add_diagonal(self._scaled, 1.0)
        self.factor = cholesky_or_nan(raised)
        self.logdet, negative = log_determinant(self.factor), sites.precision.amin((-2, -1)) < 0
        widens = False
        if checked:
            factored, widens = torch.stack([self.logdet.isfinite().all(), negative.any()]).tolist()
            if not factored:
                self.factor = cholesky(raised)
                self.logdet = log_determinant(self.factor)
        else:
            self.logdet = self.logdet.masked_fill(negative, math.nan)
        strengths = self._scaled.diagonal(dim1=-2, dim2=-1)
        self.rounding = FLOAT64_ROUNDING * strengths.sum(-1)
        # α = (I + T K)⁻¹ h has two forms. One cancels for strong sites; the other divides by the scale of weak ones.
        weak = sites.shift.where(strengths.unsqueeze(-1) < 1, 0.0)
        values = torch.addcmul((sites.shift - weak) / self.scale, self.scale, matrix @ weak, value=-1)
        self.alpha = weak.addcmul(self.scale, torch.cholesky_solve(values, self.factor))
        self.widening: Tensor | None = None
        if widens:
            self._widen((-sites.precision).clamp_min(0).sqrt())
        self.mean = matrix @ self.alpha

    def _widen(self, scale: Tensor) -> None:
        """Multiply the posterior by exp(½ Σ scale² f²)."""
        kept = scale * add_diagonal(-self._matrix @ self._narrowing(), 1.0)
        factor, failed = try_cholesky(add_diagonal(-(kept @ self._matrix) * scale.mT, 1.0))
        if failed.any():
            raise NumericalError(IMPROPER)
        self.widening = torch.linalg.solve_triangular(factor, kept, upper=False)
        pull = torch.linalg.solve_triangular(factor, scale * (self._matrix @ self.alpha), upper=False)
        self.alpha = self.alpha + self.widening.mT @ pull
        self.logdet = self.logdet + log_determinant(factor)

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.factor).mT

    def _narrowing(self) -> Tensor:
        return self.scale * self._inverse * self.scale.mT

    @cached_property
    def variance(self) -> Tensor:
        # τᵢ Σᵢᵢ = 1 − (B⁻¹)ᵢᵢ = (B⁻¹ S K S)ᵢᵢ, and the last form does not cancel for a weak site.
        remaining = self._inverse.diagonal(dim1=-2, dim2=-1)
        share = torch.where(remaining < 0.5, 1 - remaining, (self._inverse * self._scaled).sum(-1))
        variance = share.unsqueeze(-1).clamp_min(0) / self.scale.square()
        if self.widening is None:
            return variance
        return variance + (self._matrix @ self.widening.mT).square().sum(-1, keepdim=True)

    def reduction(self) -> Tensor:
        """The matrix R = (K + T⁻¹)⁻¹, by which the sites reduce the prior covariance K to K − K R K."""
        return self._narrowing() if self.widening is None else self._narrowing() - self.widening.mT @ self.widening


def natural_terms(matrix: Tensor, sites: NaturalSites) -> Terms:
    """The parts of the evidence, whose gradients for K are −ααᵀ and R. They can be differentiated once."""
    solution = DenseSolution(matrix.detach(), sites)
    change = matrix - matrix.detach()
    quadratic = -(sites.shift * solution.mean + solution.alpha * (change @ solution.alpha)).sum(-2)
    logdet = solution.logdet + (solution.reduction() * change).sum((-2, -1))
    return Terms(quadratic, logdet, torch.zeros_like(logdet))
