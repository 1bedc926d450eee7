"""What ``predict`` and ``loo`` return."""

from .base import Prediction
from .mixture import Mixture
from .normal import Normal
from .transformed import Transformed

__all__ = ["Mixture", "Normal", "Prediction", "Transformed"]
