"""Targets that were rounded, so that values repeat.

A transform that grows steep at a repeated value raises the density of y without limit, although the probability of the
interval that rounds to it does not change. The slope over that interval has no such fault.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._modules import Float64Buffers
from .base import Transform

_LEAST_RESOLUTION = 1e-7  # of the range: a slope over less would be mostly rounding error
_HARMLESS_RATIO = 1.5
_STIFFNESS = 2.0


class Rounding(NamedTuple):
    """The ``step`` between the values that each column can take, or 0, and its ``least`` target: (..., 1, k)."""

    step: Tensor
    least: Tensor

    @classmethod
    def of(cls, y: Tensor) -> "Rounding":
        """The step is the least gap in each column of ``y``, (..., n, k), that repeats a value."""
        ordered = y.sort(-2).values
        gaps = ordered.diff(dim=-2, prepend=ordered[..., :1, :])
        distinct = gaps > _LEAST_RESOLUTION * gaps.sum(-2, keepdim=True)
        step = gaps.where(distinct, math.inf).amin(-2, keepdim=True)
        repeats = (gaps[..., 1:, :] == 0).any(-2, keepdim=True)
        return cls(step.where(repeats & step.isfinite(), 0), ordered[..., :1, :].clone())

    def map(self, change: Callable[[Tensor], Tensor]) -> "Rounding":
        """The rounding with ``change`` applied to both tensors, to lay them out as y is for a transform."""
        return Rounding(change(self.step), change(self.least))

    def log_slope(self, transform: Transform, y: Tensor) -> Tensor:
        """The logarithm of g's mean slope over the values that round to y, which is log g′(y) where the step is 0.

        A half of that interval is left out if it leaves the domain. So is the one below the least target if the
        domain's end is learned, or that end would be drawn to where it makes the half steepest.
        """
        half = self.step / 2
        with torch.no_grad():
            below, above = (half.where(transform.log_derivative(y + side * half) > -math.inf, 0) for side in (-1, 1))
            below = below.where(y > self.least, 0) if transform._has_inner_end else below
        width = below + above
        slope = (transform(y + above) - transform(y - below)) / width.where(width > 0, 1)
        return slope.where(width > 0, 1).log().where(width > 0, transform.log_derivative(y))

    def spike_penalty(self, transform: Transform, y: Tensor) -> Tensor:
        """For each target, 0 unless g′ is over 1.5 times its mean slope. Beyond, it soon outweighs the Jacobian."""
        excess = transform.log_derivative(y) - self.log_slope(transform, y) - math.log(_HARMLESS_RATIO)
        return _STIFFNESS * excess.clamp_min(0).square()


class StoredRounding(Float64Buffers):
    """A :class:`Rounding` as part of a model's state. It follows the model's device, and stays in float64 as y does."""

    step: Tensor
    least: Tensor
    _float64_buffers = ("step", "least")

    def __init__(self, rounding: Rounding) -> None:
        super().__init__()
        self.register_buffer("step", rounding.step)
        self.register_buffer("least", rounding.least)

    def forward(self) -> Rounding:
        return Rounding(self.step, self.least)
