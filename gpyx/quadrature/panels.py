"""Composite Gauss-Legendre quadrature, whose panels can follow a narrow peak that Gauss-Hermite nodes would miss."""

import numpy as np
import torch
from torch import Tensor

NODES_PER_PANEL = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(NODES_PER_PANEL)


def leading(values: object, like: Tensor) -> Tensor:
    """A list of numbers along a new first dimension, so that it broadcasts against ``like``."""
    return torch.tensor(values, dtype=like.dtype, device=like.device).view(-1, *[1] * like.ndim)


def gauss_legendre_panels(edges: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights along the first dimension, for an integral over the panels between ``edges`` in any order."""
    edges = edges.sort(0).values.unsqueeze(1)
    middle, half = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    like = edges[0, 0]
    return (middle + half * leading(_NODES, like)).flatten(0, 1), (half * leading(_WEIGHTS, like)).flatten(0, 1)
