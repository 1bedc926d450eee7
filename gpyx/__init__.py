"""Sparse, warped and transformed Gaussian processes for PyTorch and GPyTorch.

Build a model from inputs and targets in their own units, call ``fit``, and call ``predict``. :class:`Model` describes
what all models can do, and :class:`GP` the keywords that most of them take.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import (
    distributions,
    encoding,
    inducing,
    inference,
    kernels,
    knots,
    likelihoods,
    metrics,
    mlls,
    priors,
    transforms,
    warping,
)
from ._version import __version__ as __version__
from .auto import fit
from .encoding import Encoder
from .exceptions import ConvergenceWarning, GpyxWarning, JitterWarning, NumericalError, PrecisionWarning
from .io.model import load
from .knots import select_knots
from .linalg.chunks import set_chunk_size
from .models import (
    BTG,
    GP,
    SSGP,
    SSWIM,
    TAAG,
    TAG,
    InducingGP,
    LeastSquaresClassifier,
    MarginalizedNetwork,
    MultitaskGP,
    NetworkMixture,
    VecchiaGP,
)
from .models.base import Model

__all__ = [
    "BTG",
    "GP",
    "SSGP",
    "SSWIM",
    "TAAG",
    "TAG",
    "ConvergenceWarning",
    "Encoder",
    "GpyxWarning",
    "InducingGP",
    "JitterWarning",
    "LeastSquaresClassifier",
    "MarginalizedNetwork",
    "Model",
    "MultitaskGP",
    "NetworkMixture",
    "NumericalError",
    "PrecisionWarning",
    "VecchiaGP",
    "distributions",
    "encoding",
    "fit",
    "inducing",
    "inference",
    "kernels",
    "knots",
    "likelihoods",
    "load",
    "metrics",
    "mlls",
    "priors",
    "select_knots",
    "set_chunk_size",
    "transforms",
    "warping",
]


def __getattr__(name: str) -> _ModuleType:
    """The modules that need another library, or only tests need, are imported when first used."""
    if name in ("botorch", "plots", "sklearn", "testing"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
