"""The contracts of gpyx's parts, as functions to call on your own subclasses in your tests.

Each returns nothing if all is well, and otherwise raises an ``AssertionError`` that says what is wrong and how to mend
it. They work on copies in float64, and try other values of the parameters too. They need no test framework.
"""

from .kernels import check_inducing_features, check_kernel
from .models import check_model
from .targets import check_likelihood, check_transform

__all__ = ["check_inducing_features", "check_kernel", "check_likelihood", "check_model", "check_transform"]
