"""What ``predict`` and ``loo`` return."""

from .base import Prediction
from .normal import Normal
from .transformed import Transformed

__all__ = ["Normal", "Prediction", "Transformed"]
