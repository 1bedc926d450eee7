""":class:`Transform`, the interface of a map of the targets, and :class:`Compose`, which chains several."""

import math
from abc import ABC, abstractmethod
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._arrays import require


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
    _has_inner_end = False
    """Whether a later part's domain has an end, which in the units of y moves with the parts before it."""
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


class Compose(Transform):
    """Several transforms, applied in the order given, which makes a flexible map from simple ones.

        g(y) = … g₂(g₁(y))

    The inverse and the log derivative follow from those of the parts (Rios and Tobar, 2019), and ``transform[i]`` is
    the i-th part.

    An ``Affine`` or ``ArcSinh`` without a given shift starts with positive values if ``Log`` or ``BoxCox`` follows it.
    The least possible y is then a fitted quantity, and a new target below it has no density. ``YeoJohnson`` in the
    place of ``BoxCox`` has no such end.

    Args:
        *transforms: One or more transforms. The first sees y.

    Example:
        >>> import torch
        >>> from gpyx.transforms import Affine, Compose, Log
        >>> Compose(Affine(shift=1.0), Log())(torch.tensor([0.0])).item()  # log(1 + y)
        0.0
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
