"""The inverse Hessian that L-BFGS estimates from its last steps, applied in a few products whatever their number.

Let the rows of S be the steps, those of Y the changes of the gradient over them, R the upper triangle of S Yᵀ and D its
diagonal. The updates of BFGS turn γI into

    H = γ Vᵀ V + Sᵀ R⁻ᵀ D R⁻¹ S        V = I − Yᵀ R⁻¹ S

which is the compact form of Byrd, Nocedal and Schnabel (1994), with its factors kept apart. So each loop of the usual
recursion is one triangular solve, and no number has to come back from the device.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_SPARE_ROWS = 8


class Pair(NamedTuple):
    """A ``step``, the ``change`` of the gradient over it, and their ``product``, which must be positive."""

    step: Tensor
    change: Tensor
    product: float


class Curvature(NamedTuple):
    """The pairs that are remembered, oldest first. They are the rows just before ``end`` of two longer tables.

    A new pair takes the next free row, and full tables are replaced. So an earlier ``Curvature`` stays valid, and a
    checkpoint can hold one without a copy.
    """

    steps: Tensor
    changes: Tensor
    end: int
    products: Tensor
    """R, whose order is the number of pairs."""
    scale: Tensor
    """γ, which the newest pair sets."""

    @classmethod
    def empty(cls, like: Tensor) -> "Curvature":
        """The identity, for vectors ``like`` this one."""
        table = like.new_zeros(0, len(like))
        return cls(table, table, 0, like.new_zeros(0, 0), like.new_ones(()))

    def extended(self, pair: Pair, memory: int) -> "Curvature":
        """The curvature with this ``pair`` too, and without the oldest if there would be more than ``memory``."""
        kept = min(len(self.products), memory - 1)
        steps, changes, end = self.steps, self.changes, self.end
        if end == len(steps):
            spare = (0, 0, 0, max(_SPARE_ROWS, kept // 4))
            steps, changes = (torch.nn.functional.pad(table[end - kept :], spare) for table in (steps, changes))
            end = kept
        steps[end], changes[end] = pair.step, pair.change
        dropped = len(self.products) - kept
        products = torch.nn.functional.pad(self.products[dropped:, dropped:], (0, 1, 0, 1))
        products[:kept, kept] = steps[end - kept : end] @ pair.change
        products[kept, kept].fill_(pair.product)
        return Curvature(steps, changes, end + 1, products, pair.product / pair.change.dot(pair.change))

    def direction(self, gradient: Tensor) -> Tensor:
        """−H times the ``gradient``."""
        upper, downhill = self.products, -gradient
        if not len(upper):
            return downhill
        steps, changes = (table[self.end - len(upper) : self.end] for table in (self.steps, self.changes))
        weights = torch.linalg.solve_triangular(upper, (steps @ downhill)[:, None], upper=True)[:, 0]
        scaled = self.scale * downhill.addmv(changes.mT, weights, alpha=-1)
        missing = (upper.diagonal() * weights).addmv(changes, scaled, alpha=-1)
        return scaled.addmv(steps.mT, torch.linalg.solve_triangular(upper.mT, missing[:, None], upper=False)[:, 0])
