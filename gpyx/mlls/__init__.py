"""gpyx's evidences as GPyTorch objectives. Like GPyTorch's own, they include the priors and are divided by n."""

from .approximate import EPMarginalLogLikelihood, LaplaceMarginalLogLikelihood
from .streamed import StreamedMarginalLogLikelihood

__all__ = ["EPMarginalLogLikelihood", "LaplaceMarginalLogLikelihood", "StreamedMarginalLogLikelihood"]
