"""Gaussian algebra for k related tasks that are each observed at some of n rows.

    cov(fₛ(x), fₜ(x′)) = Σ_q B_q[s, t] k_q(x, x′) + [s = t] kₜ(x, x′)        B_q = W_q W_qᵀ + diag(v_q)

Both covariances here have the interface of :class:`gpyx.linalg.Covariance` for Gaussian noise. Their sites and their
marginals have a column for each task, and the sites' values at the gaps are never read.
"""

from .dense import DenseTasks
from .entries import Entries, Loadings
from .features import TaskFeatures, TaskPosterior
from .lowrank import LowRankTasks

__all__ = ["DenseTasks", "Entries", "Loadings", "LowRankTasks", "TaskFeatures", "TaskPosterior"]
