"""The map between raw and standardised units."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn


class Units(NamedTuple):
    """raw = ``shift`` + ``scale`` · standardised, with both of shape (..., 1, c) in float64."""

    shift: Tensor
    scale: Tensor

    @classmethod
    def of(cls, table: Tensor) -> "Units":
        """The mean and standard deviation of each column of (..., n, c). A constant column keeps the scale 1."""
        low, high = table.amin(-2, keepdim=True), table.amax(-2, keepdim=True)
        scale, shift = torch.std_mean(table, -2, correction=0, keepdim=True)
        # Rounding alone must not pass for variation, or it would be blown up to unit size.
        constant = high - low <= 4 * torch.finfo(table.dtype).eps * high.abs()
        return cls(shift.where(~constant, low), scale.where(~constant, 1.0))

    @classmethod
    def identity(cls, table: Tensor) -> "Units":
        """Units that leave a table like this one as it is."""
        zeros = table.new_zeros(*table.shape[:-2], 1, table.shape[-1])
        return cls(zeros, zeros + 1)

    def standardize(self, raw: Tensor) -> Tensor:
        return (raw - self.shift) / self.scale

    def restore(self, standardized: Tensor) -> Tensor:
        return self.shift + self.scale * standardized


class StoredUnits(nn.Module):
    """Units as part of a model's state. They follow its device but stay in float64, where large offsets are exact."""

    shift: Tensor
    scale: Tensor

    def __init__(self, units: Units) -> None:
        super().__init__()
        self.register_buffer("shift", units.shift)
        self.register_buffer("scale", units.scale)

    def forward(self) -> Units:
        return Units(self.shift, self.scale)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(lambda tensor: tensor.to(fn(tensor).device), recurse)
