"""The Bayesian transformed GP, which integrates over its hyperparameters by quadrature.

A node is one value of all hyperparameters. ``priors`` says which are integrated, and ``nodes`` places the nodes.
``blocks`` evaluates the model at many of them at once, and ``posterior`` weighs them and mixes their predictions.
"""

from .model import BTG

__all__ = ["BTG"]
