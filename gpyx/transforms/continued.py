"""The base of transforms that a fit could make rule out a new target, and that so remember the training targets' range.

A fit can put the end of a domain, or a cliff, right beside that range. No training row objects, but a new target there
would have no density, or next to none. :class:`ContinuedChain` is what takes the formula's place there.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .base import Transform, floating
from .chain import Chain, ContinuedChain, Map


class Continued(Transform):
    """Its formula, which by default the next base class gives, until a model gives it a range."""

    _range: Tensor | None
    """The least and the greatest training target, (..., 2)."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register_buffer("_range", None)

    def _get_formula(self) -> Map:
        return super()  # type: ignore[return-value]

    def _split(self) -> tuple[Map, Map] | None:
        """The formula as a map that holds everywhere and then one to continue, unless nothing needs continuing."""
        return (Chain([]), self._get_formula()) if list(self.parameters()) else None

    def _get_map(self, y: Tensor | None, like: Tensor) -> Map:
        """A fit asks mostly for ``y`` inside the range, which only the CPU can tell without a wait."""
        if self._range is None:
            return self._get_formula()
        ends = self._range.to(like)
        inside = y is not None and y.is_cpu and bool((y == y.clamp(*ends.split(1, -1))).all())
        parts = None if inside else self._split()
        return self._get_formula() if parts is None else ContinuedChain(*parts, ends)

    def forward(self, y: Tensor) -> Tensor:
        y = floating(y)
        return self._get_map(y, y).forward(y)

    def inverse(self, z: Tensor) -> Tensor:
        z = floating(z)
        return self._get_map(None, z).inverse(z)

    def log_derivative(self, y: Tensor) -> Tensor:
        y = floating(y)
        return self._get_map(y, y).log_derivative(y)

    @torch.no_grad()
    def _cover(self, y: Tensor) -> None:
        """A later model widens the range, so that the formula holds for its targets too, if it takes them."""
        if self._split() is None:
            return
        ends, known, formula = torch.stack(y.double().aminmax(dim=-1), -1), self._range, self._get_formula()
        if known is not None:
            ends = ends if ends.shape == known.shape else torch.stack(ends.aminmax())
            ends = torch.stack([known[..., 0].minimum(ends[..., 0]), known[..., 1].maximum(ends[..., 1])], -1)
            if not (formula.forward(ends) + formula.log_derivative(ends)).isfinite().all():
                return
        self._range = ends

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The range is in the units of y, and so stays in float64."""
        kept = self._range
        super()._apply(fn, recurse)
        if kept is not None:
            self._range = kept.to(fn(kept).device)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """The range comes with the parameters. A state without one, as from an earlier release, is the bare formula."""
        if (stored := state_dict.get(f"{prefix}_range")) is not None:
            self._range = torch.empty_like(stored, dtype=torch.float64, device=next(self.parameters(), stored).device)
        elif all(prefix + name in state_dict for name, _ in self.named_parameters()):
            self._range = None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
