"""gpyx's evidences as GPyTorch objectives. Like GPyTorch's own, they include the priors and are divided by n."""

from .streamed import StreamedMarginalLogLikelihood

__all__ = ["StreamedMarginalLogLikelihood"]
