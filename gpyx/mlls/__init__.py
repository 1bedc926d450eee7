"""Objectives for your own GPyTorch models: marginal log likelihoods that use gpyx's algebra and inference.

Like GPyTorch's own, each includes the log priors, is divided by the number of rows, and is to be maximised.
"""

from .approximate import EPMarginalLogLikelihood, LaplaceMarginalLogLikelihood
from .streamed import StreamedMarginalLogLikelihood

__all__ = ["EPMarginalLogLikelihood", "LaplaceMarginalLogLikelihood", "StreamedMarginalLogLikelihood"]
