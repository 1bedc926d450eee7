"""Approximate inference, for likelihoods that are not Gaussian.

Both methods replace each row's likelihood by a Gaussian factor, its site, and give an approximate evidence and
posterior. Pass ``inference="ep"`` or ``"laplace"`` to a model for the defaults, or an object from here for other
options.
"""

from .ep import EP
from .laplace import Laplace

__all__ = ["EP", "Laplace"]
