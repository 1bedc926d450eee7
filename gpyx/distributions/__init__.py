"""What ``predict`` and ``loo`` return."""

from .base import Prediction
from .normal import Normal

__all__ = ["Normal", "Prediction"]
