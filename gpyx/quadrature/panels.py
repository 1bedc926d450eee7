"""Composite Gauss-Legendre quadrature, whose panels can follow a narrow peak that Gauss-Hermite nodes would miss."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .._modes import ordinary_tensors

NODES_PER_PANEL = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(NODES_PER_PANEL)


@lru_cache(maxsize=64)
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """It is kept, since each copy to an accelerator would wait for it."""
    with ordinary_tensors():
        return torch.tensor(values, dtype=dtype, device=device)


def leading(values: Iterable[float], like: Tensor) -> Tensor:
    """A list of numbers along a new first dimension, so that it broadcasts against ``like``. Never write to it."""
    return _constant(tuple(values), like.dtype, like.device).view(-1, *[1] * like.ndim)


def gauss_legendre_panels(edges: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights along the first dimension, for an integral over the panels between ``edges`` in any order."""
    edges = edges.sort(0).values.unsqueeze(1)
    middle, half = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    like = edges[0, 0]
    return (middle + half * leading(_NODES, like)).flatten(0, 1), (half * leading(_WEIGHTS, like)).flatten(0, 1)
