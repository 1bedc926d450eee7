"""``GP`` and the named models."""

from .gp import GP
from .ssgp import SSGP

__all__ = ["GP", "SSGP"]
