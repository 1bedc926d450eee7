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
_SAME = 1e-15  # of a value: 0.1 + 0.2 repeats 0.3
_MARGIN = 1e-3  # of a step, which is a difference of rounded numbers, perhaps in float32
_HARMLESS_RATIO = 1.5
_STIFFNESS = 2.0


class Rounding(NamedTuple):
    """The ``step`` between the values that each column can take, or 0, and its ``least`` target: (..., 1, k)."""

    step: Tensor
    least: Tensor

    @classmethod
    def of(cls, y: Tensor, transform: Transform | None = None) -> "Rounding":
        """The step is the least gap in each column of ``y``, (..., n, k), that repeats a value.

        If the end of the ``transform``'s domain is learned, every column has one: that end can make the density of the
        least target infinite, even if it occurs once.
        """
        ordered = y.sort(-2).values
        gaps = ordered.diff(dim=-2, prepend=ordered[..., :1, :])
        distinct = gaps > _LEAST_RESOLUTION * gaps.sum(-2, keepdim=True)
        step = gaps.where(distinct, math.inf).amin(-2, keepdim=True)
        repeats = (gaps <= _SAME * ordered.abs())[..., 1:, :].any(-2, keepdim=True)
        rounded = repeats | (transform is not None and transform._has_learned_end)
        return cls(step.where(rounded & step.isfinite(), 0), ordered[..., :1, :].clone())

    def map(self, change: Callable[[Tensor], Tensor]) -> "Rounding":
        """The rounding with ``change`` applied to both tensors, to lay them out as y is for a transform."""
        return Rounding(change(self.step), change(self.least))

    def log_slope(self, transform: Transform, y: Tensor) -> Tensor:
        """The logarithm of g's mean slope over the values that round to y, which is log g′(y) where the step is 0.

        A half of that interval is left out if it reaches the domain's end. So is the one below the least target if that
        end is learned, or it would be drawn to where it makes the half steepest. The result is at most 1.5 g′(y): an
        interval's probability is bounded, so a slope that explodes beside y must earn nothing either.
        """
        return self._log_slopes(transform, y)[0]

    def _log_slopes(self, transform: Transform, y: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`log_slope` and log g′(y). Both ends of the intervals go through the transform as one row."""
        half, own = self.step / 2, transform.log_derivative(y)
        with torch.no_grad():
            ends = torch.cat([y - (1 + _MARGIN) * half, y + (1 + _MARGIN) * half], -1)
            below, above = half.where(transform.log_derivative(ends) > -math.inf, 0).chunk(2, -1)
            below = below.where(y > self.least, 0) if transform._has_inner_end else below
        width, (low, high) = below + above, transform(torch.cat([y - below, y + above], -1)).chunk(2, -1)
        slope = ((high - low) / width.where(width > 0, 1)).where(width > 0, 1)
        return slope.log().minimum(own + math.log(_HARMLESS_RATIO)).where(width > 0, own), own

    def spike_penalty(self, transform: Transform, y: Tensor) -> Tensor:
        """For each target, 0 unless g′ is over 1.5 times its mean slope. Beyond, it soon outweighs the Jacobian."""
        mean, own = self._log_slopes(transform, y)
        return _STIFFNESS * (own - mean - math.log(_HARMLESS_RATIO)).clamp_min(0).square()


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
