"""The interface of a transform, and composition."""

import math
from abc import ABC, abstractmethod
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._arrays import require


class Transform(gpytorch.Module, ABC):
    """An increasing map z = g(y), applied to each entry of y, (..., n).

    A subclass gives :meth:`forward`, :meth:`inverse` and :meth:`log_derivative`. The batch dimensions of its parameters
    broadcast against the leading ones of y. Beyond an end of its domain the map keeps its limit there, so the log
    derivative is −∞, and g(−∞) and g(∞) are the ends of its image. Beyond those the inverse gives the domain's end.
    """

    _needs_positive = False
    _can_spike = True
    """Whether some parameters make g′ far higher at one value than next to it."""
    _has_inner_end = False
    """Whether a later part's domain has an end, which in the units of y moves with the parts before it."""
    _advice = "Choose a transform whose domain holds all targets, such as YeoJohnson."

    @abstractmethod
    def forward(self, y: Tensor) -> Tensor:
        """g(y)."""

    @abstractmethod
    def inverse(self, z: Tensor) -> Tensor:
        """The y with g(y) = z."""

    @abstractmethod
    def log_derivative(self, y: Tensor) -> Tensor:
        """log g′(y), shaped like g(y)."""

    def adapt(self, y: Tensor) -> None:
        """Take whatever was left open, such as units, from the training targets. A model calls it when it is built."""

    def _lift(self, y: Tensor) -> None:
        """Start with positive values at ``y``, if there is an offset that was left open."""

    @torch.no_grad()
    def check(self, y: Tensor) -> None:
        """Raise a ``ValueError`` unless every entry of ``y`` is in the domain."""
        valid = self(y).isfinite() & self.log_derivative(y).isfinite()
        require(valid, y.expand_as(valid), "y", f"in the domain of {self._name()}", advice=self._advice)

    def _name(self) -> str:
        return type(self).__name__


def check_transform(transform: Any, name: str = "transform") -> Transform:
    """Return ``transform`` if it is one."""
    if isinstance(transform, type) and issubclass(transform, Transform):
        raise TypeError(f"{name} must be an instance: write {transform.__name__}(), with the parentheses.")
    if not isinstance(transform, Transform):
        raise TypeError(f"{name} must be a gpyx.transforms.Transform, such as BoxCox(), got {transform!r}.")
    return transform


class Compose(Transform):
    """g(y) = … second(first(y)): the transforms are applied in the order given (Rios and Tobar, 2019).

    An ``Affine`` or ``ArcSinh`` without a given shift starts with positive values if ``Log`` or ``BoxCox`` follows it.
    The least possible y is then a fitted quantity, and a new target below it has no density. ``YeoJohnson`` in the
    place of ``BoxCox`` has no such end.

    Example:
        >>> from gpyx.transforms import Affine, Log
        >>> Compose(Affine(shift=1.0), Log())(torch.tensor([0.0]))
        tensor([0.], grad_fn=<LogBackward0>)
    """

    _advice = "Start the parts so that each maps the targets into the next one's domain, or use YeoJohnson."

    def __init__(self, *transforms: Transform) -> None:
        super().__init__()
        if not transforms:
            raise ValueError("Compose needs at least one transform.")
        self.parts = torch.nn.ModuleList(check_transform(part, "Each part of Compose") for part in transforms)
        self._needs_positive = transforms[0]._needs_positive
        self._has_inner_end = transforms[0]._has_inner_end or any(
            part._needs_positive or part._has_inner_end for part in transforms[1:]
        )

    def __getitem__(self, index: int) -> Transform:
        return self._parts()[index]

    def _parts(self) -> list[Any]:
        return list(self.parts)

    def forward(self, y: Tensor) -> Tensor:
        for part in self._parts():
            y = part(y)
        return y

    def inverse(self, z: Tensor) -> Tensor:
        for part in reversed(self._parts()):
            z = part.inverse(z)
        return z

    def log_derivative(self, y: Tensor) -> Tensor:
        *first, last = self._parts()
        terms = []
        for part in first:
            terms.append(part.log_derivative(y))
            y = part(y)
        stacked = torch.stack(torch.broadcast_tensors(*terms, last.log_derivative(y)))
        return stacked.sum(0).masked_fill(stacked.isneginf().any(0), -math.inf)

    @torch.no_grad()
    def adapt(self, y: Tensor) -> None:
        parts = self._parts()
        for part, following in zip(parts, [*parts[1:], None], strict=True):
            part.adapt(y)
            if following is not None and following._needs_positive:
                part._lift(y)
            y = part(y)

    def _lift(self, y: Tensor) -> None:
        *first, last = self._parts()
        for part in first:
            y = part(y)
        last._lift(y)

    def _name(self) -> str:
        return f"Compose({', '.join(part._name() for part in self._parts())})"
