"""A prior, a likelihood and data in; the evidence and the sites of the posterior out.

The public classes hold the options of an approximation, for a model's ``inference=``.
"""

from .ep import EP
from .laplace import Laplace

__all__ = ["EP", "Laplace"]
