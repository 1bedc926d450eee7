"""Gaussian algebra for low-rank-plus-diagonal and dense covariances. Internal, and unaware of any model.

Every per-row tensor here has the shape (..., n, c). One with a single row stands for the same value in all rows.
"""

from .cholesky import cholesky
from .dense import DenseCovariance, DensePosterior
from .features import FeatureMap, Features, Inputs, State
from .interface import Covariance, Marginals, Posterior, Solution, Solver, Terms
from .lowrank import LowRankCovariance
from .operator import FeatureOperator
from .posterior import LowRankPosterior
from .sites import LazyObservations, NaturalSites, Observations, Sites
from .sweeps import LowRankSolution

__all__ = [
    "Covariance",
    "DenseCovariance",
    "DensePosterior",
    "FeatureMap",
    "FeatureOperator",
    "Features",
    "Inputs",
    "LazyObservations",
    "LowRankCovariance",
    "LowRankPosterior",
    "LowRankSolution",
    "Marginals",
    "NaturalSites",
    "Observations",
    "Posterior",
    "Sites",
    "Solution",
    "Solver",
    "State",
    "Terms",
    "cholesky",
]
