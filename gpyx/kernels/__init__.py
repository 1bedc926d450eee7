"""GPyTorch kernels."""

from .additive import AdditiveCorrelationKernel, ApproximatelyAdditiveKernel
from .arcsine import ArcSineKernel
from .feature import FeatureKernel, FeatureSum
from .inducing import InducingFeatureKernel
from .network import CosineNetworkKernel, ErfNetworkKernel
from .nonstationary import NonstationarySpectrumKernel
from .spectrum import SparseSpectrumKernel
from .warped import WarpedSpectrumKernel

__all__ = [
    "AdditiveCorrelationKernel",
    "ApproximatelyAdditiveKernel",
    "ArcSineKernel",
    "CosineNetworkKernel",
    "ErfNetworkKernel",
    "FeatureKernel",
    "FeatureSum",
    "InducingFeatureKernel",
    "NonstationarySpectrumKernel",
    "SparseSpectrumKernel",
    "WarpedSpectrumKernel",
]
