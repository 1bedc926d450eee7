"""GPyTorch likelihoods for labels, counts, positive values and heavy-tailed noise.

They serve gpyx's models and objectives, through EP or Laplace's method, and GPyTorch's variational models.
"""

from .binary import LogitLikelihood, ProbitLikelihood
from .heteroskedastic import HeteroskedasticLikelihood
from .laplace import LaplaceNoiseLikelihood
from .rates import GammaLikelihood, OverdispersedPoissonLikelihood, PoissonLikelihood

__all__ = [
    "GammaLikelihood",
    "HeteroskedasticLikelihood",
    "LaplaceNoiseLikelihood",
    "LogitLikelihood",
    "OverdispersedPoissonLikelihood",
    "PoissonLikelihood",
    "ProbitLikelihood",
]
