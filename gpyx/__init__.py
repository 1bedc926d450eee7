"""Sparse, warped and transformed Gaussian processes for PyTorch and GPyTorch."""

from . import distributions, kernels, metrics, mlls, transforms
from .exceptions import ConvergenceWarning, GpyxWarning, JitterWarning, NumericalError, PrecisionWarning
from .models import GP, SSGP

__version__ = "0.1.0"

__all__ = [
    "GP",
    "SSGP",
    "ConvergenceWarning",
    "GpyxWarning",
    "JitterWarning",
    "NumericalError",
    "PrecisionWarning",
    "distributions",
    "kernels",
    "metrics",
    "mlls",
    "transforms",
]
