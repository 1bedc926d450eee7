"""GPyTorch kernels, for gpyx's models and for your own ``ExactGP``.

Most are feature kernels, k(x, x') = φ(x)ᵀφ(x') with m features, which train in O(nm²) time where others take O(n³). A
kernel sees whatever inputs it is given: inside a gpyx model those are standardised. Put one in a ``ScaleKernel`` to
give it a signal variance. :class:`InducingFeatureKernel`, sums and products keep those of their parts.
"""

from .additive import AdditiveCorrelationKernel, ApproximatelyAdditiveKernel
from .arcsine import ArcSineKernel
from .feature import FeatureKernel, FeatureProduct, FeatureSum
from .inducing import InducingFeatureKernel
from .matern import MaternMixtureKernel
from .network import CosineNetworkKernel, ErfNetworkKernel
from .nonstationary import NonstationarySpectrumKernel
from .rank import RankMaternKernel
from .spectrum import SparseSpectrumKernel
from .trend import AdditiveTrendKernel
from .vecchia import VecchiaKernel
from .warped import WarpedSpectrumKernel

__all__ = [
    "AdditiveCorrelationKernel",
    "AdditiveTrendKernel",
    "ApproximatelyAdditiveKernel",
    "ArcSineKernel",
    "CosineNetworkKernel",
    "ErfNetworkKernel",
    "FeatureKernel",
    "FeatureProduct",
    "FeatureSum",
    "InducingFeatureKernel",
    "MaternMixtureKernel",
    "NonstationarySpectrumKernel",
    "RankMaternKernel",
    "SparseSpectrumKernel",
    "VecchiaKernel",
    "WarpedSpectrumKernel",
]
