"""The covariance Φ Φᵀ + R, where R is Vecchia's approximation of a local kernel and the noise.

Each row is conditioned on a few neighbours only. That whitens its target and its features, after which the low-rank
algebra takes its usual sums. ``neighbors`` finds them, and ``kriging`` solves the small systems.
"""

from .basis import Basis
from .covariance import NOT_GAUSSIAN, VecchiaCovariance
from .kriging import LocalKernel
from .neighbors import Conditioning, NeighborSearch
from .posterior import VecchiaPosterior

__all__ = [
    "NOT_GAUSSIAN",
    "Basis",
    "Conditioning",
    "LocalKernel",
    "NeighborSearch",
    "VecchiaCovariance",
    "VecchiaPosterior",
]
