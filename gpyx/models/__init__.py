"""``GP`` and the named models."""

from .gp import GP
from .inducing import InducingGP
from .ssgp import SSGP

__all__ = ["GP", "SSGP", "InducingGP"]
