"""Turning a table of numbers, text, categories, dates and gaps into the real inputs that a kernel takes."""

from .coder import Feature
from .encoder import Encoder
from .target import read_target

__all__ = ["Encoder", "Feature", "read_target"]
