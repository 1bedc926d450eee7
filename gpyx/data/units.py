"""Standardisation: the map between the data's raw units and the zero-mean, unit-variance ones that a kernel sees.

It is kept and applied in float64 whatever the model's precision, so that inputs with a large offset, such as
timestamps, lose nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._modules import Float64Buffers


class Units(NamedTuple):
    """raw = ``shift`` + ``scale`` · standardised, with both of shape (..., 1, c) in float64."""

    shift: Tensor
    scale: Tensor

    @classmethod
    def of(cls, table: Tensor) -> "Units":
        """The mean and standard deviation of each column of (..., n, c). A constant column keeps the scale 1."""
        return ColumnStatistics.of(table).units()

    @classmethod
    def identity(cls, table: Tensor) -> "Units":
        """Units that leave a table like this one as it is."""
        zeros = table.new_zeros(*table.shape[:-2], 1, table.shape[-1])
        return cls(zeros, zeros + 1)

    def standardize(self, raw: Tensor) -> Tensor:
        return (raw - self.shift) / self.scale

    def standardize_variance(self, raw: Tensor) -> Tensor:
        """A variance in the squared raw units, in the standardised ones."""
        return raw / self.scale.square()

    def restore(self, standardized: Tensor) -> Tensor:
        return self.shift + self.scale * standardized


class ColumnStatistics(NamedTuple):
    """The mean, variance, least and greatest value of each column over ``num_rows`` rows, each of shape (..., 1, c)."""

    num_rows: int
    mean: Tensor
    variance: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, table: Tensor) -> "ColumnStatistics":
        variance, mean = torch.var_mean(table, -2, correction=0, keepdim=True)
        return cls(table.shape[-2], mean, variance, table.amin(-2, keepdim=True), table.amax(-2, keepdim=True))

    def merged(self, other: "ColumnStatistics") -> "ColumnStatistics":
        """The statistics of both sets of rows, with no difference of large sums (Chan, Golub and LeVeque, 1979)."""
        num_rows, gap = self.num_rows + other.num_rows, other.mean - self.mean
        share = other.num_rows / num_rows
        variance = (1 - share) * (self.variance + share * gap.square()) + share * other.variance
        low, high = self.low.minimum(other.low), self.high.maximum(other.high)
        return ColumnStatistics(num_rows, self.mean + share * gap, variance, low, high)

    def to(self, device: torch.device) -> "ColumnStatistics":
        return ColumnStatistics(self.num_rows, *(tensor.to(device) for tensor in self[1:]))

    def units(self, *, standardize: bool = True) -> Units:
        """Their mean and standard deviation, or else units that leave them as they are."""
        if not standardize:
            return Units.identity(self.mean)
        # Rounding alone must not pass for variation, or it would be blown up to unit size.
        varies = self.high - self.low > 4 * torch.finfo(self.mean.dtype).eps * self.high.abs()
        return Units(self.mean.where(varies, self.low), self.variance.where(varies, 1.0).sqrt())


class StoredUnits(Float64Buffers):
    """Units as part of a model's state. They follow its device but stay in float64, where large offsets are exact."""

    shift: Tensor
    scale: Tensor
    _float64_buffers = ("shift", "scale")

    def __init__(self, units: Units) -> None:
        super().__init__()
        self.register_buffer("shift", units.shift)
        self.register_buffer("scale", units.scale)

    def forward(self) -> Units:
        return Units(self.shift, self.scale)
