"""What the transforms with parameters share: registering those, and the units of y that they refer to.

A default such as a width of 1 means nothing for targets in the millions. So a transform can take a shift and a scale
from the training targets, after which one set of starting values and priors suits any data.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from .._arrays import as_float64, require
from .._checks import check_flag
from .._modules import Float64Buffers
from .._parameters import is_unchanged, log_scale, register
from ..linalg.chunks import broadcast_shapes
from .base import Transform, floating


class Parametric(Float64Buffers, Transform):
    """g(y) = h(u) with u = (y − ``input_shift``) / ``input_scale``. A subclass gives h, its inverse and log h′.

    The units are 0 and 1 until :meth:`adapt` takes them from the targets, which keeps h's parameters of order one. By
    default it does so only if no parameter was given a value, since such a value describes a map of y itself.
    """

    input_shift: Tensor
    """What is subtracted from y before the formula applies, in the units of y: 0 unless ``standardize`` set it."""
    input_scale: Tensor
    """What y is then divided by: 1 unless ``standardize`` set it. The parameters refer to the result."""
    _float64_buffers = ("input_shift", "input_scale")

    def __init__(self, *, learn: bool, standardize: bool | None, batch_shape: Sequence[int]) -> None:
        super().__init__()
        self.batch_shape = torch.Size(batch_shape)
        self._learn = check_flag("learn", learn)
        self._standardize = None if standardize is None else check_flag("standardize", standardize)
        self._open: dict[str, list[float]] = {}
        self._names: list[str] = []
        self.register_buffer("input_shift", torch.zeros(self.batch_shape, dtype=torch.float64))
        self.register_buffer("input_scale", torch.ones(self.batch_shape, dtype=torch.float64))

    def _add(
        self,
        name: str,
        value: Any,
        default: float | Tensor,
        prior: Prior | None,
        constraint: Interval | None,
        *,
        positive: bool = False,
    ) -> None:
        """Register a parameter with the shape of ``default`` after the batch dimensions."""
        default = torch.as_tensor(default, dtype=torch.float64)
        start = default if value is None else as_float64(value, name)
        require(start.isfinite(), start, name, "finite")
        if positive:
            require(start > 0, start, name, "above 0")
        try:
            start = start.expand(broadcast_shapes(start.shape, (*self.batch_shape, *default.shape)))
        except RuntimeError:
            wanted = (*self.batch_shape, *default.shape)
            raise ValueError(f"{name} of shape {tuple(start.shape)} does not broadcast to {wanted}.") from None
        if constraint is None and positive and self._learn:
            constraint = log_scale()
        register(self, name, start, learn=self._learn, prior=prior, constraint=constraint)
        self._names.append(name)
        if value is None:
            self._open[name] = getattr(self, name).flatten().tolist()

    def _is_open(self, name: str) -> bool:
        """Whether a parameter was given no value, at construction or since."""
        return name in self._open and is_unchanged(getattr(self, name).flatten(), self._open[name])

    def _values(self, like: Tensor) -> list[Tensor]:
        """The parameters in the order of registration, each with a dimension for the rows."""
        return [getattr(self, name).to(like).unsqueeze(-1) for name in self._names]

    @torch.no_grad()
    def adapt(self, y: Tensor) -> None:
        wanted = all(map(self._is_open, self._names)) if self._standardize is None else self._standardize
        if wanted and (self.input_shift == 0).all() and (self.input_scale == 1).all():
            shift, scale = self._units_of(y.double())
            self.input_shift, self.input_scale = shift, scale.where(scale.isfinite() & (scale > 0), 1.0)
        ends = torch.stack(y.double().aminmax(dim=-1), -1)
        if ((ends.diff() > 0) & (self(ends).diff() == 0)).any():
            raise ValueError(
                f"{self._name()} maps all of y, from {ends.min():g} to {ends.max():g}, to one value in float64. Give "
                "it standardize=True, so that it works in the units of the targets."
            )

    def _units_of(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The median and the mean distance from it, which a long tail moves less than it does the moments."""
        median = y.median(-1, keepdim=True).values
        return median.squeeze(-1), (y - median).abs().mean(-1)

    def _units(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.input_shift.to(like).unsqueeze(-1), self.input_scale.to(like).unsqueeze(-1)

    def forward(self, y: Tensor) -> Tensor:
        y = floating(y)
        shift, scale = self._units(y)
        return self._map((y - shift) / scale)

    def inverse(self, z: Tensor) -> Tensor:
        z = floating(z)
        shift, scale = self._units(z)
        return shift + scale * self._inverse(z)

    def log_derivative(self, y: Tensor) -> Tensor:
        y = floating(y)
        shift, scale = self._units(y)
        return self._log_slope((y - shift) / scale) - scale.log()

    @abstractmethod
    def _map(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def _inverse(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_slope(self, u: Tensor) -> Tensor: ...
