"""Weights of either sign along a first dimension of nodes: normalising them, counting them and dropping small ones."""

import torch
from torch import Tensor


def normalize(log_size: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
    """The weights ``sign`` · exp(``log_size``) over their sum, and its logarithm: not finite unless it is positive."""
    largest = log_size.amax(0)
    weights = sign * (log_size - largest).exp()
    total = weights.sum(0)
    return weights / total, largest + total.log()


def effective_number(weights: Tensor) -> Tensor:
    """(Σ |w|)² / Σ w²: the number of equal weights that are as evenly spread."""
    return weights.abs().sum(0).square() / weights.square().sum(0)


def sparsify(weights: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Zero the smallest weights whose sizes sum to at most ``tolerance``, and scale the rest to sum to 1 again.

    Also gives the most by which that moves a mixture's CDF. Let the dropped weights sum to ε₊ where positive and to
    −ε₋ where negative. The full CDF is F = (1 − ε₊ + ε₋) G + R, where G is the new one and R lies in [−ε₋, ε₊]. So
    wherever G is in [0, 1], |F − G| ≤ max(ε₊, ε₋), which sharpens the bounds of Zhu et al. (2023, section 4.2).
    """
    sizes, order = weights.abs().sort(dim=0, stable=True)
    small = torch.zeros_like(weights, dtype=torch.bool).scatter(0, order, sizes.cumsum(0) <= tolerance)
    kept, dropped = weights.where(~small, 0), weights.where(small, 0)
    return kept / kept.sum(0), torch.maximum(dropped.clamp_min(0).sum(0), -dropped.clamp_max(0).sum(0))
