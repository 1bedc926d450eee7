"""The posterior of a low-rank model: a Gaussian over the weights of its features."""

from dataclasses import dataclass, replace

from torch import Tensor

from .chunks import map_rows, row_slices, take_rows
from .features import FeatureMap
from .interface import Marginals
from .sums import System


@dataclass(frozen=True)
class LowRankPosterior:
    """f(x) = φ(x)ᵀw with w ~ N(``mean``, ``root`` ``root``ᵀ). Nothing in it grows with the ``num_rows`` it has seen."""

    feature_map: FeatureMap
    system: System
    num_rows: int
    root: Tensor
    """(..., m, m), in float64. Variances taken through it cannot be negative."""

    @classmethod
    def of(cls, feature_map: FeatureMap, system: System, num_rows: int) -> "LowRankPosterior":
        """The posterior that a solved system describes."""
        return cls(feature_map, system, num_rows, system.whitening.mT)

    @property
    def mean(self) -> Tensor:
        """The posterior mean of the m weights for each of the k columns of y, shape (..., m, k), in float64."""
        return self.system.mean

    def reading(self, feature_map: FeatureMap) -> "LowRankPosterior":
        """The same weights on an equal feature map, such as one with a fresh autograd graph."""
        return replace(self, feature_map=feature_map)

    def project(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of Φw, (..., n, k), and a root of its covariance, (..., n, m)."""
        return phi @ self.mean.to(phi.dtype), phi @ self.root.to(phi.dtype)

    def marginals(self, *inputs: Tensor) -> Marginals:
        def at(rows: slice) -> tuple[Tensor, Tensor]:
            features = self.feature_map(*take_rows(inputs, rows))
            mean, root = self.project(features.phi)
            variance, residual = root.square().sum(-1, keepdim=True), features.residual()
            return mean, variance if residual is None else variance + residual

        x = inputs[0]
        return Marginals(*map_rows(at, row_slices(x.shape[-2], self.mean.shape[:-1].numel(), x.device)))
