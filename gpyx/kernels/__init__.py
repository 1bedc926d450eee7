"""GPyTorch kernels."""

from .arcsine import ArcSineKernel
from .feature import FeatureKernel, FeatureSum
from .inducing import InducingFeatureKernel
from .network import CosineNetworkKernel, ErfNetworkKernel
from .spectrum import SparseSpectrumKernel

__all__ = [
    "ArcSineKernel",
    "CosineNetworkKernel",
    "ErfNetworkKernel",
    "FeatureKernel",
    "FeatureSum",
    "InducingFeatureKernel",
    "SparseSpectrumKernel",
]
