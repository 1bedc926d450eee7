""":class:`Transform`, the interface of a map of the targets, and :class:`Compose`, which chains several."""

from abc import ABC, abstractmethod
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._arrays import as_float64, require
from .._modules import Float64Buffers
from .chain import Chain, ContinuedChain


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


class Compose(Float64Buffers, Transform):
    """Several transforms, applied in the order given, which makes a flexible map from simple ones.

        g(y) = … g₂(g₁(y))

    The inverse and the log derivative follow from those of the parts (Rios and Tobar, 2019), and ``transform[i]`` is
    the i-th part.

    An ``Affine`` or ``ArcSinh`` without a given shift starts with positive values if ``Log`` or ``BoxCox`` follows it.

    No fit can rule out a new target. In a model, the formula holds from the least training target to the greatest.
    Beyond them, the parts after the first learned one give way to a straight line, no steeper than their chord,
    wherever they would be steeper than it or their domain ends. An end that no parameter moves stays where it is.

    Args:
        *transforms: One or more transforms. The first sees y.

    Example:
        >>> import torch
        >>> from gpyx.transforms import Affine, Compose, Log
        >>> Compose(Affine(shift=1.0), Log())(torch.tensor([0.0])).item()  # log(1 + y)
        0.0
    """

    _advice = "Start the parts so that each maps the targets into the next one's domain, or use YeoJohnson."
    _range: Tensor | None
    """The least and the greatest training target, (..., 2), once a model has learned parts that others follow."""

    def __init__(self, *transforms: Transform) -> None:
        super().__init__()
        if not transforms:
            raise ValueError("Compose needs at least one transform.")
        self.parts = torch.nn.ModuleList(check_transform(part, "Each part of Compose") for part in transforms)
        self._needs_positive = transforms[0]._needs_positive
        self._has_inner_end = transforms[0]._has_inner_end or any(
            part._needs_positive or part._has_inner_end for part in transforms[1:]
        )
        self._has_learned_end = any(part._needs_positive for part in self._split()[1])
        self.register_buffer("_range", None)

    def __getitem__(self, index: int) -> Transform:
        return self._parts()[index]

    def _parts(self) -> list[Any]:
        return list(self.parts)

    def _flatten(self) -> list[Any]:
        return [leaf for part in self._parts() for leaf in (part._flatten() if type(part) is Compose else [part])]

    def _split(self) -> tuple[list[Any], list[Any]]:
        """The parts up to the first that has parameters, frozen or not, and those after it."""
        parts = self._flatten()
        count = next((i + 1 for i, part in enumerate(parts) if list(part.parameters())), len(parts))
        return parts[:count], parts[count:]

    def _chain(self, values: Tensor, *, are_targets: bool = True) -> Chain | ContinuedChain:
        """The map for these values. A fit asks mostly inside the range, which only the CPU can tell without a wait."""
        ends = None if self._range is None else self._range.to(values)
        if ends is None or (are_targets and values.is_cpu and (values == values.clamp(*ends.split(1, -1))).all()):
            return Chain(self._flatten())
        return ContinuedChain(*self._split(), ends)

    def forward(self, y: Tensor) -> Tensor:
        y = floating(y)
        return self._chain(y).forward(y)

    def inverse(self, z: Tensor) -> Tensor:
        z = floating(z)
        return self._chain(z, are_targets=False).inverse(z)

    def log_derivative(self, y: Tensor) -> Tensor:
        y = floating(y)
        return self._chain(y).log_derivative(y)

    @torch.no_grad()
    def _cover(self, y: Tensor) -> None:
        """A later model widens the range, so that the formula holds for its targets too, as far as it takes them."""
        if not self._split()[1]:
            return
        ends, known = torch.stack(y.double().aminmax(dim=-1), -1), self._range
        if known is not None:
            ends = ends if ends.shape == known.shape else torch.stack(ends.aminmax())
            ends = torch.stack([known[..., 0].minimum(ends[..., 0]), known[..., 1].maximum(ends[..., 1])], -1)
            formula = Chain(self._flatten())
            if not (formula.forward(ends) + formula.log_derivative(ends)).isfinite().all():
                return
        self._range = ends

    @property
    def _float64_buffers(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self._range is None else ("_range",)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """The range comes with the parameters. A state without one, as from an earlier release, is the bare formula."""
        if (stored := state_dict.get(f"{prefix}_range")) is not None:
            self._range = torch.empty_like(stored, dtype=torch.float64, device=next(self.parameters(), stored).device)
        elif all(prefix + name in state_dict for name, _ in self.named_parameters()):
            self._range = None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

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
