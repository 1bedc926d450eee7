""":class:`Transform`, the interface of a map of the targets."""

from abc import ABC, abstractmethod
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._arrays import as_float64, require


class Transform(gpytorch.Module, ABC):
    """The base of increasing maps z = g(y), which act on each entry of y alone.

    If g(y) has the density q, then y has the density q(g(y)) g′(y). So a subclass gives :meth:`forward`,
    :meth:`inverse` and :meth:`log_derivative`. Each takes a tensor of shape (..., n), against whose leading dimensions
    the batch dimensions of the parameters broadcast.

    Beyond an end of its domain, the map must keep its limit at that end, so the log derivative there is −∞, and g(−∞)
    and g(∞) are the ends of its image. Beyond an end of the image, the inverse must give the end of the domain.

    Example:
        >>> import torch, gpyx
        >>> class Sinh(gpyx.transforms.Transform):
        ...     def forward(self, y):
        ...         return y.sinh()
        ...     def inverse(self, z):
        ...         return z.asinh()
        ...     def log_derivative(self, y):
        ...         return y.cosh().log()
        >>> x = torch.linspace(-3, 3, 30)
        >>> model = gpyx.GP(x, x.asinh(), transform=Sinh())
        >>> model.predict([1.0, 2.0]).median.shape
        torch.Size([2])
    """

    _needs_positive = False
    _can_spike = True
    """Whether some parameters make g′ far higher at one value than next to it."""
    _can_jump = False
    """Whether its parameters can place a cliff anywhere, and so just beyond the training targets."""
    _has_inner_end = False
    """Whether a later part's domain has an end, which in the units of y moves with the parts before it."""
    _has_learned_end = False
    """Whether one of those earlier parts has parameters."""
    _advice = "Choose a transform whose domain holds all targets, such as YeoJohnson."

    @abstractmethod
    def forward(self, y: Tensor) -> Tensor:
        """The transformed values g(y), for ``y`` of shape (..., n). Call it as ``transform(y)``."""

    @abstractmethod
    def inverse(self, z: Tensor) -> Tensor:
        """The values y for which g(y) = z, for ``z`` of shape (..., n)."""

    @abstractmethod
    def log_derivative(self, y: Tensor) -> Tensor:
        """The logarithm of the slope, log g′(y), shaped like g(y). Its sum over the targets joins the log evidence."""

    def adapt(self, y: Tensor) -> None:
        """Take whatever was left open, such as the units that the parameters refer to, from the training targets.

        A model calls it when it is built, with ``y`` of shape (..., n), unless it has ``standardize=False``. By default
        it does nothing.
        """

    def _lift(self, y: Tensor) -> None:
        """Start with positive values at ``y``, if there is an offset that was left open."""

    def _cover(self, y: Tensor) -> None:
        """Note that a model is trained on ``y``, which is in the domain."""

    @torch.no_grad()
    def check(self, y: Tensor) -> None:
        """Raise a ``ValueError`` that names the first entry of ``y`` outside the transform's domain, if any is."""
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


def floating(values: Any) -> Tensor:
    """A floating-point tensor as it is, and any other numbers in float64."""
    return values if isinstance(values, Tensor) and values.is_floating_point() else as_float64(values, "The argument")
