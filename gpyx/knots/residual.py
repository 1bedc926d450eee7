"""The charge for the variance that the knots miss, which brings a search under FITC near the exact GP.

FITC treats diag(K − Q) as noise. With few knots that is a more flexible model than the exact GP, and its evidence is
often the higher one, so a knot that brings the two together would be refused. The search therefore adds

    ½ Σᵢ wᵢ (K − Q)ᵢᵢ

to the loss, where wᵢ is the precision with which row i observes f. This is VFE's penalty (Titsias, 2009). It is in
nats, and vanishes where the model is the exact GP.
"""

from dataclasses import dataclass

from torch import Tensor

from ..kernels.inducing import InducingFeatureKernel
from ..kernels.lowrank import feature_map
from .gains import added_features
from .proposals import Gain


@dataclass(frozen=True)
class ResidualCharge:
    """The charge at standardised inputs ``x``, (n, d), with constant ``weights``, (n or 1, 1)."""

    kernel: InducingFeatureKernel
    x: Tensor
    weights: Tensor

    def __call__(self) -> Tensor:
        """Its value under the kernel as it is now, differentiable in the knots and the hyperparameters."""
        residual = feature_map(self.kernel)(self.x).residual()
        assert residual is not None
        return 0.5 * (self.weights * residual).sum()

    def gain(self) -> Gain:
        """By how much each candidate would lower it, in O(nm) each. It is valid until the kernel changes."""
        features = feature_map(self.kernel)
        phi = features(self.x).phi

        def gain(candidates: Tensor) -> Tensor:
            psi = added_features(self.kernel, features, candidates)(self.x, phi)
            return 0.5 * (self.weights.mT * psi.square()).sum(-1)

        return gain
