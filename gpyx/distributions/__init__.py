"""The pointwise distributions that ``predict`` and ``loo`` return. :class:`Prediction` is their interface."""

from .base import Prediction
from .binary import Binary
from .categorical import Categorical
from .compound import Compound
from .mixture import Mixture
from .normal import Normal
from .student_mixture import StudentMixture
from .transformed import Transformed

__all__ = ["Binary", "Categorical", "Compound", "Mixture", "Normal", "Prediction", "StudentMixture", "Transformed"]
