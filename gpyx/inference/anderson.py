"""Anderson acceleration of a fixed-point iteration, which EP uses to converge in fewer sweeps.

It combines the last few iterates with the weights under which their residuals cancel best, in the least-squares sense.
"""

import torch
from torch import Tensor

from .._group import ALONE, Group

_DEPTH = 5
_RIDGE = 1e-8


class Anderson:
    """Remembers the last few steps of an iteration on tensors (..., a, b), for each batch member on its own.

    Each rank of ``group`` holds a part of the last dimension. A shallow copy goes on independently.
    """

    def __init__(self, group: Group = ALONE) -> None:
        self._group = group
        self._last: tuple[Tensor, Tensor] | None = None
        self._differences: list[tuple[Tensor, Tensor]] = []

    def extrapolate(self, proposal: Tensor, residual: Tensor) -> Tensor:
        """The combination of the plain iteration's recent proposals whose residuals combine to the least."""
        shape, proposal, residual = proposal.shape, proposal.flatten(-2), residual.flatten(-2)
        if self._last is not None:
            newest = proposal - self._last[0], residual - self._last[1]
            self._differences = [*self._differences[1 - _DEPTH :], newest]
        self._last = proposal, residual
        if not self._differences:
            return proposal.view(shape)
        proposals, residuals = (torch.stack(parts, -2) for parts in zip(*self._differences, strict=True))
        gram, overlap = self._group.sums([residuals @ residuals.mT, residuals @ residual.unsqueeze(-1)])
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _RIDGE).add_(1e-200)
        weights = torch.linalg.solve_ex(gram, overlap).result
        return (proposal - (weights.mT @ proposals).squeeze(-2)).view(shape)

    def forget(self) -> bool:
        """Start afresh, and tell whether the last result was an extrapolation and not the plain proposal."""
        extrapolated = bool(self._differences)
        self._last, self._differences = None, []
        return extrapolated
