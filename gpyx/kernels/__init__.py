"""GPyTorch kernels."""

from .feature import FeatureKernel, FeatureSum
from .spectrum import SparseSpectrumKernel

__all__ = ["FeatureKernel", "FeatureSum", "SparseSpectrumKernel"]
