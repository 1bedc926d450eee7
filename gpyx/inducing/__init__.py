"""Inducing variables u = ∫ f(x) g(x) dx. Each kind supplies its covariances with itself and with the function f."""

from .base import InducingFeatures
from .points import Points
from .windows import Frequency, Multiscale, TimeFrequency

__all__ = ["Frequency", "InducingFeatures", "Multiscale", "Points", "TimeFrequency"]
