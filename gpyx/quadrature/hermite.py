"""Gauss-Hermite quadrature, for the expectation of a smooth function of one Gaussian variable."""

from functools import cache

import numpy as np
import scipy
import torch
from torch import Tensor


@cache
def _rule(num_nodes: int) -> np.ndarray:
    nodes, weights = scipy.special.roots_hermitenorm(num_nodes)
    return np.stack([nodes, weights / weights.sum()])


def gauss_hermite(num_nodes: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes z and weights w with Σ w f(z) ≈ E f(Z) for a standard normal Z, with the dtype and device of ``like``."""
    nodes, weights = torch.tensor(_rule(num_nodes), dtype=like.dtype, device=like.device)
    return nodes, weights
