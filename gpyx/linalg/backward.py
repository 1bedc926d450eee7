"""The gradient of the low-rank evidence for a chunk's features and sites.

With weights w and targets b from the sites, A = I + ΦᵀWΦ, μ = A⁻¹Φᵀb and α = b − WΦμ = (K + S)⁻¹y:

    ∂ log|K + S| / ∂Φ = 2 W Φ A⁻¹          ∂ log|K + S| / ∂dᵢ = wᵢ − wᵢ² φᵢᵀA⁻¹φᵢ
    ∂ yᵀ(K + S)⁻¹y / ∂Φ = −2 α μᵀ          ∂ yᵀ(K + S)⁻¹y / ∂dᵢ = −αᵢ²
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .features import Features
from .precision import rounded
from .products import product_like, row_products, triangular_product
from .sites import HeldSites, Sensitivity
from .sums import System


class Backward:
    """The m × m part of the backward pass, done once, and its application to each chunk."""

    def __init__(self, system: System, arrived: Sequence[Tensor], num_rows: int, one_weight: bool) -> None:
        quadratic, logdet, penalty = arrived
        self.dtype, self.one_weight = system.product_dtype, one_weight
        self.quadratic = quadratic[..., None, :]
        self.logdet = logdet[..., None, None]
        self.penalty = penalty[..., None, None]
        self.scaled_mean = (-2 * self.quadratic * system.mean).to(self.dtype)
        self.weighted: Tensor | None = None
        explained = self._prepare(system)
        # The mean over rows of wᵢ φᵢᵀA⁻¹φᵢ is tr(I − A⁻¹) / n.
        self.mean_leverage = explained.sum(-1)[..., None, None] / num_rows

    def _prepare(self, system: System) -> Tensor:
        """Set the matrices that multiply each chunk, and return the diagonal of I − A⁻¹."""
        inverse = torch.cholesky_inverse(system.factor)
        self.matrix, self.mean = (2 * self.logdet * inverse).to(self.dtype), system.mean.to(self.dtype)
        return 1 - inverse.diagonal(dim1=-2, dim2=-1)

    def _latent(self, phi: Tensor) -> Tensor:
        """Φμ."""
        return phi @ self.mean

    def _times(self, phi: Tensor, matrix: Tensor) -> Tensor:
        """ΦA⁻¹, times the factor that ``matrix`` holds."""
        return product_like(phi, matrix)

    def __call__(self, features: Features, sites: HeldSites) -> tuple[Features, tuple[Tensor | None, ...]]:
        """The gradients of a chunk's features and of its sites."""
        phi = features.phi.to(self.dtype)
        weight, target, _, _ = sites.absorb(features.diagonal)
        alpha = target - weight * self._latent(phi)
        if self.one_weight:
            # One weight for all rows folds into the small matrix, and only the sum of its gradient matters.
            if self.weighted is None:
                self.weighted = weight.to(self.dtype) * self.matrix
            gradient = self._times(phi, self.weighted)
            leverage = self.logdet * self.mean_leverage
        else:
            gradient = self._times(phi, self.matrix)
            leverage = 0.5 * weight * row_products(gradient, phi)
            gradient *= weight.to(self.dtype)
        gradient = _add_product(gradient, alpha.to(self.dtype), self.scaled_mean.mT)
        diagonal = weight * (self.logdet - leverage) - (self.quadratic * alpha.square()).sum(-1, keepdim=True)
        penalized = None
        if features.penalized is not None:
            penalized = (self.penalty * weight).expand(*diagonal.shape)
            diagonal = diagonal - penalized * weight * features.penalized
        return Features(gradient, diagonal, penalized), sites.gradients(Sensitivity(alpha, self.quadratic, diagonal))


class PreconditionedBackward(Backward):
    """The backward pass for a precision that cannot hold A⁻¹ or μ, whose rounding would add up over the rows.

    A⁻¹ = RᵀR is applied as its two triangular factors, and μ as its rounded value and what that leaves of it.
    """

    def _prepare(self, system: System) -> Tensor:
        self.root = rounded(system.whitening, self.dtype)
        self.matrix = (2 * self.logdet).to(self.dtype) * self.root.mT
        coarse = system.mean.to(self.dtype)
        self.mean = torch.cat([coarse, (system.mean - coarse).to(self.dtype)], -1)
        return 1 - system.whitening.square().sum(-2)

    def _latent(self, phi: Tensor) -> Tensor:
        coarse, fine = (phi @ self.mean).double().chunk(2, -1)
        return coarse + fine

    def _times(self, phi: Tensor, matrix: Tensor) -> Tensor:
        return triangular_product(matrix, triangular_product(self.root, phi.mT, upper=False), upper=True).mT


def _add_product(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """``total + left @ right``, in place where that is possible."""
    if total.ndim == left.ndim == right.ndim == 2:
        return total.addmm_(left, right)
    return total + left @ right
