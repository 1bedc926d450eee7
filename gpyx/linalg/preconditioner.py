"""Whitening the features, so that products in float32 hold a signal far above the noise.

A Gram matrix G = ΦᵀWΦ that is summed with the rounding ε is off by ε κ relative to A = I + G, where the condition
number κ grows as n · signal / noise. Let L₀L₀ᵀ be a rough A, and μ₀ a rough mean of the weights. The features
Ψ = Φ L₀⁻ᵀ are nearly orthonormal, and are off by only ε √κ. The residuals of μ₀ are about as small as the noise. So the
sums over the rows are taken for those two, and m × m algebra in float64 turns them into the sums for Φ and the targets:

    G = L₀ (ΨᵀWΨ) L₀ᵀ        Φᵀb = L₀ Ψᵀ(b − WΦμ₀) + G μ₀

That is exact for any L₀ and μ₀. They are constants to autograd, and a poor choice costs only accuracy, which
:meth:`Preconditioner.holds` estimates.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .cholesky import add_diagonal, inverse_factor, try_cholesky
from .precision import product_rounding, rounded
from .products import triangular_product
from .sites import Absorbed
from .sums import Sums, System, Weighted

# The most that rounding may change the precision matrix, relative to itself, and the evidence of a row.
_MAX_RELATIVE_ROUNDING = 2e-2
_MAX_ROUNDING_PER_ROW = 1e-4


def _magnification(gram: Tensor, root: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """How many times the rounding of ``gram`` grows in A, relative to itself, and in the quadratic form.

    Entry (i, j) is off by about ε √(Gᵢᵢ Gⱼⱼ). With A⁻¹ = rootᵀ root, that gives Σ Gᵢᵢ (A⁻¹)ᵢᵢ and Σ Gᵢᵢ meanᵢ².
    """
    size = gram.diagonal(dim1=-2, dim2=-1).abs()
    return (size * root.square().sum(-2)).sum(-1), (size * mean.square().amax(-1)).sum(-1)


def _small(relative: Tensor, quadratic: Tensor, num_rows: int) -> Tensor:
    return (relative < _MAX_RELATIVE_ROUNDING) & (quadratic < _MAX_ROUNDING_PER_ROW * num_rows)


@torch.no_grad()
def holds_unwhitened(system: System, num_rows: int) -> Tensor:
    """For each batch member, whether plain products with the features are fine enough for this system."""
    rounding = product_rounding(system.product_dtype, system.factor.device)
    relative, quadratic = _magnification(system.sums.gram, inverse_factor(system.factor), system.mean)
    return _small(rounding * relative, rounding * quadratic, num_rows)


class Preconditioner(NamedTuple):
    """L₀⁻¹ and μ₀ in the precision of the products. Their rounded values are the ones that count as exact."""

    whitening: Tensor
    centre: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, gram: Tensor, projection: Tensor, dtype: torch.dtype) -> "Preconditioner":
        """From rough sums. The diagonal is raised by the most that rounding can have taken, so that A has a factor."""
        gram, projection = gram.detach(), projection.detach()
        share = gram.shape[-1] * product_rounding(dtype, gram.device)
        raised = 1 + share * gram.diagonal(dim1=-2, dim2=-1).abs().unsqueeze(-1)
        whitening = inverse_factor(try_cholesky(add_diagonal(gram, raised))[0])
        return cls(rounded(whitening, dtype), (whitening.mT @ (whitening @ projection)).to(dtype))

    def whiten(self, phi: Tensor) -> Tensor:
        """Ψ, (..., n, m)."""
        return triangular_product(self.whitening, phi.mT, upper=False).mT

    def __call__(self, chunk: Weighted) -> Weighted:
        """The chunk with Ψ for its features, and with sites on what Φμ₀ leaves of the latent function."""
        weight, target, logdet, quadratic = chunk.sites
        rough = (chunk.phi @ self.centre).double()
        left = torch.addcmul(target, weight, rough, value=-1)
        sites = Absorbed(weight, left, logdet, torch.addcmul(quadratic, rough, target + left, value=-1))
        return Weighted(self.whiten(chunk.phi), sites, chunk.penalized)

    def restored_gram(self, gram: Tensor) -> Tensor:
        """The Gram matrix of Φ, from that of Ψ."""
        whitening = self.whitening.double()
        half = torch.linalg.solve_triangular(whitening, gram, upper=False)
        return torch.linalg.solve_triangular(whitening, half.mT, upper=False)

    def restored(self, sums: Sums) -> Sums:
        """The sums of the chunks as they were given, from those of the chunks that this made of them."""
        gram, centre = self.restored_gram(sums.gram), self.centre.double()
        left = torch.linalg.solve_triangular(self.whitening.double(), sums.projection, upper=False)
        projection = left + gram @ centre
        quadratic = sums.quadratic + (centre * (projection + left)).sum(-2)
        return Sums(gram, projection, quadratic, sums.logdet, sums.penalty)

    @torch.no_grad()
    def holds(self, whitened: Tensor, gram: Tensor, root: Tensor, mean: Tensor, num_rows: int) -> Tensor:
        """For each batch member, whether the products were fine enough for the weights N(``mean``, rootᵀ ``root``).

        ``whitened`` and ``gram`` are the Gram matrices of Ψ and Φ. Both the sums of Ψ and Ψ itself are rounded.
        """
        rounding, whitening = product_rounding(self.whitening.dtype, gram.device), self.whitening.double()
        own_root = torch.linalg.solve_triangular(whitening, root, upper=False, left=False)
        own_mean = torch.linalg.solve_triangular(whitening.mT, mean - self.centre, upper=True)
        of_sums, of_features = _magnification(whitened, own_root, own_mean), _magnification(gram, root, mean)
        relative = rounding * (of_sums[0] + of_features[0].sqrt())
        return _small(relative, rounding * (of_sums[1] + rounding * of_features[1]), num_rows)
