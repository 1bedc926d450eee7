"""The bounds on raw parameters that GPyTorch leaves to the optimiser, and coordinates in which no step can cross them.

A constraint normally holds by itself, through its transform. One with ``transform=None``, as BoTorch writes them, does
not. Nor does the support of a prior, whose edge would be a wall that stops a line search along every parameter.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._parameters import inside

_MARGIN_IN_EPSILONS = 64
"""A raw value stays so far inside, lest its constrained value be rounded onto the edge of a support."""


class Box(NamedTuple):
    """The bounds of each entry of a raw parameter, which may be infinite."""

    lower_bound: Tensor
    upper_bound: Tensor

    def free(self, raw: Tensor) -> Tensor:
        """The coordinates of values inside. As under softplus, the value far from a bound and a logarithm near it."""
        below, above = ((-(-gap).expm1()).log() for gap in self._gaps(raw))
        return (raw + below - above).to(raw)

    def raw(self, free: Tensor) -> Tensor:
        """The inverse of :meth:`free`, kept off the bounds."""
        (lower, upper), precision = self, torch.finfo(free.dtype)
        below, above = ((-gap.abs()).exp().log1p() for gap in self._gaps(free))
        raw = (free.clamp(lower, upper) + (below - above)).to(free)
        low, high = (_MARGIN_IN_EPSILONS * precision.eps * end.nan_to_num(0, 0, 0).abs() for end in self)
        return raw.clamp(lower + low + precision.tiny, upper - high - precision.tiny)

    def moved(self, free: Tensor, start: Tensor, value: Tensor) -> Tensor:
        """:meth:`raw`, but what is still at its ``start`` gets its ``value`` back exactly, and so its known loss."""
        return value.where(free == start, self.raw(free))

    def slope(self, raw: Tensor) -> Tensor:
        """The derivative of :meth:`raw`, at these values."""
        below, above = (gap.expm1().reciprocal() for gap in self._gaps(raw))
        return (1 + below + above).reciprocal().to(raw)

    def _gaps(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return value.double() - self.lower_bound, self.upper_bound - value.double()


class Chart:
    """Coordinates for a vector of values about ``point``. They are the values themselves but in the ``spans``."""

    def __init__(self, spans: Sequence[tuple[slice, Box]], point: Tensor) -> None:
        self._spans, self._values = spans, point
        self.origin = self._changed(point, lambda span, box, raw: box.free(raw))
        """The coordinates of ``point``."""

    def point(self, coordinates: Tensor) -> Tensor:
        """The values at these coordinates."""
        origin, values = self.origin, self._values
        return self._changed(coordinates, lambda span, box, free: box.moved(free, origin[span], values[span]))

    def gradient(self, point: Tensor, of_values: Tensor) -> Tensor:
        """The gradient of the coordinates at ``point``, from that of the values."""
        return self._changed(of_values, lambda span, box, part: part * box.slope(point[span]))

    def _changed(self, vector: Tensor, change: Callable[[slice, Box, Tensor], Tensor]) -> Tensor:
        result = vector.clone() if self._spans else vector
        for span, box in self._spans:  # each in the precision of its parameter
            result[span] = change(span, box, vector[span].to(box.lower_bound.dtype))
        return result


class Bounds:
    """Those trainable parameters of ``model`` that have such bounds, of which most models have none."""

    def __init__(self, model: nn.Module | None) -> None:
        self._boxes: dict[Tensor, Box] = {}
        if not isinstance(model, gpytorch.Module):
            return
        constraints = {
            raw: module._constraints.get(f"{name}_constraint") if isinstance(module, gpytorch.Module) else None
            for module in model.modules()
            for name, raw in module.named_parameters(recurse=False)
            if raw.requires_grad
        }
        for raw, constraint in constraints.items():
            if constraint is not None and not constraint.enforced:
                self._narrow(raw, *_ends(constraint, raw))
        for raw, support in _supports(model, constraints):
            lower, upper = _ends(support, raw)
            constraint = constraints[raw]
            if constraint is not None and constraint.enforced:
                least, most = _ends(constraint, raw)
                lower = constraint.inverse_transform(lower).where(lower > least, -math.inf)
                upper = constraint.inverse_transform(upper).where(upper < most, math.inf)
            self._narrow(raw, lower, upper)

    def _narrow(self, raw: Tensor, lower: Tensor, upper: Tensor) -> None:
        if raw in self._boxes:
            lower, upper = lower.maximum(self._boxes[raw].lower_bound), upper.minimum(self._boxes[raw].upper_bound)
        if not (lower < upper).all():
            raise ValueError(
                f"The constraint and the priors of a parameter of shape {tuple(raw.shape)} have no value in common. "
                "Widen one of them."
            )
        if (lower.isfinite() | upper.isfinite()).any():
            self._boxes[raw] = Box(lower, upper)

    def within(self, raw: Tensor, value: Tensor) -> Tensor:
        """A ``value`` for the parameter ``raw``, with each entry on or beyond a bound moved a little inside it."""
        return inside(self._boxes[raw], value) if raw in self._boxes else value

    @torch.no_grad()
    def enter(self) -> None:
        """Move the parameters :meth:`within` their bounds."""
        for raw in self._boxes:
            raw.copy_(self.within(raw, raw))

    @torch.no_grad()
    def off_the_edges(self) -> dict[Tensor, Tensor]:
        """Values a little further in for those that are so near a bound that their coordinates have no gradient."""
        moved = {}
        for raw, box in self._boxes.items():
            nearest = box.lower_bound.where(raw - box.lower_bound < box.upper_bound - raw, box.upper_bound)
            further = inside(box, nearest)
            is_stuck = (raw == self.within(raw, raw)) & ((raw - nearest).abs() < (further - nearest).abs() / 10)
            if is_stuck.any():
                moved[raw] = further.where(is_stuck, raw)
        return moved

    def chart(self, parameters: Sequence[Tensor], point: Tensor) -> Chart:
        """Coordinates about ``point``, which holds the values of these ``parameters`` one after another."""
        spans, start = [], 0
        for raw in parameters:
            if raw in self._boxes:
                spans.append((slice(start, start + raw.numel()), Box(*(end.reshape(-1) for end in self._boxes[raw]))))
            start += raw.numel()
        return Chart(spans, point)

    def step(self, optimizer: Optimizer, closure: Callable[[], float]) -> None:
        """Take one step, in which the optimiser sees coordinates and their gradients, and ``closure`` sees values."""
        boxes = self._boxes
        values = {raw: raw.detach().clone() for raw in boxes}
        starts = {raw: box.free(values[raw]) for raw, box in boxes.items()}

        @torch.no_grad()
        def swap(new: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
            old = {raw: raw.clone() for raw in new}
            for raw, value in new.items():
                raw.copy_(value)
            return old

        def to_values() -> dict[Tensor, Tensor]:
            return swap({raw: box.moved(raw.detach(), starts[raw], values[raw]) for raw, box in boxes.items()})

        def in_coordinates() -> float:
            coordinates = to_values()
            try:
                loss = closure()
                for raw, box in boxes.items():
                    if raw.grad is not None:
                        raw.grad *= box.slope(raw.detach())
            finally:
                swap(coordinates)
            return loss

        swap(starts)
        try:
            optimizer.step(in_coordinates)
        finally:
            to_values()


def _ends(bounds: Any, raw: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds of a constraint or a support, for each entry of ``raw``."""
    bounds = getattr(bounds, "base_constraint", bounds)
    ends = getattr(bounds, "lower_bound", -math.inf), getattr(bounds, "upper_bound", math.inf)
    lower, upper = (torch.as_tensor(end, dtype=raw.dtype, device=raw.device).detach() for end in ends)
    if lower.numel() > raw.numel() or upper.numel() > raw.numel():  # one value has to suit them all
        lower, upper = lower.max(), upper.min()
    return lower + torch.zeros_like(raw), upper + torch.zeros_like(raw)


def _supports(model: gpytorch.Module, constraints: dict[Tensor, Any]) -> Iterable[tuple[Tensor, Any]]:
    """Each parameter whose own value has a prior, with that support. Priors on other functions are left out."""
    for _, module, prior, closure, _ in model.named_priors():
        try:
            support = prior.support
        except NotImplementedError:
            continue
        if getattr(prior, "_transform", None) is None:
            given = partial(closure, module)
            yield from ((raw, support) for raw, own in constraints.items() if _is_value_of(raw, own, given))


@torch.no_grad()
def _is_value_of(raw: Tensor, constraint: Any, given: Callable[[], Tensor]) -> bool:
    """Whether ``given`` returns the parameter's value, also elsewhere: |0| is 0 too, and √1 is 1."""
    present = raw.data
    try:
        for probe in (present, present.abs() + 0.7, -present.abs() - 0.7):
            raw.data = probe
            if not torch.equal(given(), raw if constraint is None else constraint.transform(raw)):
                return False
    finally:
        raw.data = present
    return True
