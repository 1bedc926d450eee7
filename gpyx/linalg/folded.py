"""The evidence of inducing features Φ = K_xu L⁻ᵀ from K_xu itself, with L⁻¹ folded into the m × m matrices.

That saves products with each chunk, but magnifies their rounding by the condition of K_uu and not by its square root.
So it is done only in float64, under one noise variance for all rows, and where K_uu is conditioned well enough. The
gradient, which bears more rounding than the value, is folded sooner.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .backward import Backward
from .cholesky import add_diagonal
from .features import FeatureFunction, Features
from .products import add_lower_gram, mirrored, product_like, row_products, triangular_product
from .sites import HeldSites, Sites, share_variance, sites_at
from .solve import Layout, float64_system, solve_system
from .sums import System, accumulate, weighted
from .whitened import Whitened, whiten

# Bounds on how far rounding may change a row's gradient and its share of the evidence, which are both of order one.
_MAX_GRADIENT_ERROR = 1e-5
_MAX_VALUE_ERROR = 1e-8
# Below these sizes the product that the sums would save is not worth any rounding.
_LEAST_FEATURES = 64
_LEAST_ROWS_PER_FEATURE = 8


class Fold(NamedTuple):
    """That the backward pass of ``function`` is folded, and whether its ``sums`` are too."""

    function: Whitened
    sums: bool

    @classmethod
    @torch.no_grad()
    def of(
        cls, function: FeatureFunction, state: Sequence[Tensor], sites: Sites, layout: Layout, differentiated: bool
    ) -> "Fold | None":
        """As much as can be folded, if anything."""
        if not isinstance(function, Whitened) or layout.dtype != torch.float64 or not share_variance(sites):
            return None
        whitening, count = state[0], state[0].shape[-1]
        large = count >= _LEAST_FEATURES and layout.num_rows >= _LEAST_ROWS_PER_FEATURE * count
        may_fold_sums = large and function.role != "diagonal"
        if not (differentiated or may_fold_sums):
            return None
        weight = sites_at(sites, slice(0, 1)).absorb(None).weight
        variance = whitening.diagonal(dim1=-2, dim2=-1).amin(-1).pow(-2)[..., None, None]
        size = whitening.square().sum((-2, -1), keepdim=True) * variance * (1 + weight.abs() * variance)
        error = torch.finfo(layout.dtype).eps * float(size.max())
        return cls(function, may_fold_sums and error < _MAX_VALUE_ERROR) if error < _MAX_GRADIENT_ERROR else None

    def solve(self, whitening: Tensor, unwhitened: Callable[[slice], Features], sites: Sites, layout: Layout) -> System:
        """The system, from chunks that hold K_xu and k(x, x) in place of Φ and the residual."""
        if not self.sums:
            return solve_system(lambda rows: whiten(whitening, unwhitened(rows)), sites, layout)
        sums = accumulate(weighted(unwhitened, layout.slices, sites, layout.dtype)).over(layout.group)
        half = triangular_product(whitening, sums.gram, upper=False)
        gram = mirrored(triangular_product(whitening, half.mT, upper=False))
        if self.function.role == "penalized":
            sums = sums._replace(penalty=sums.penalty - gram.diagonal(dim1=-2, dim2=-1).sum(-1))
        return float64_system(sums._replace(gram=gram, projection=whitening @ sums.projection))


class FoldedBackward(Backward):
    """The backward pass for chunks that hold K_xu and k(x, x) in place of Φ and the residual."""

    def __init__(
        self, system: System, arrived: Sequence[Tensor], layout: Layout, whitening: Tensor, role: str | None
    ) -> None:
        super().__init__(system, arrived, layout.num_rows, role != "diagonal")
        gram, inverse = system.sums.gram, self.matrix
        if role == "penalized":
            inverse = add_diagonal(inverse, -2 * self.penalty)
        self._whitening, self._leads = whitening, layout.group.leads
        self._explained = gram.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None] / layout.num_rows
        # Φᵀ times the gradient of Φ, where Φᵀα = μ.
        self._projected = gram @ inverse + self.mean @ self.scaled_mean.mT
        half = triangular_product(whitening.mT, inverse.mT, upper=True)
        self.matrix = triangular_product(whitening.mT, half.mT, upper=True)
        self.mean, self.scaled_mean = whitening.mT @ self.mean, whitening.mT @ self.scaled_mean
        self._precision = triangular_product(whitening.mT, whitening, upper=True) if role == "diagonal" else None
        self._of_precision: Tensor | None = None

    def __call__(self, features: Features, sites: HeldSites) -> tuple[Features, tuple[Tensor | None, ...]]:
        cross, whole, penalized, _ = features
        if penalized is not None:  # only the sum of the residuals matters
            features = features._replace(penalized=penalized - self._explained / sites.absorb(None).weight)
        if whole is None or self._precision is None:
            return super().__call__(features, sites)
        # FITC's diagonal is k(x, x) − K_xu K_uu⁻¹ K_ux. One product gives both it and its gradient for K_xu.
        solved = product_like(cross, self._precision)
        diagonal = (whole - row_products(solved, cross)).clamp_min(0)
        gradients, of_sites = super().__call__(Features(cross, diagonal), sites)
        assert gradients.diagonal is not None
        gradients.phi.addcmul_(solved, gradients.diagonal, value=-2)
        del solved
        self._of_precision = add_lower_gram(self._of_precision, cross, -gradients.diagonal)
        return gradients, of_sites

    def of_whitening(self) -> Tensor:
        """This rank's share of the gradient of L⁻¹, once all its chunks have passed."""
        whitening = self._whitening
        if self._leads:  # this part is that of all ranks' rows
            total = torch.linalg.solve_triangular(whitening.mT, self._projected.mT, upper=True, left=False)
        else:
            total = torch.zeros_like(self._projected)
        if self._of_precision is not None:
            total = total + 2 * triangular_product(whitening, mirrored(self._of_precision), upper=False)
        return total.sum_to_size(whitening.shape)
