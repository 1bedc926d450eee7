""":class:`Compose`, which chains several transforms."""

from typing import Any

import torch
from torch import Tensor

from .base import Transform, check_transform
from .chain import Chain
from .continued import Continued


class Compose(Continued):
    """Several transforms, applied in the order given, which makes a flexible map from simple ones.

        g(y) = … g₂(g₁(y))

    The inverse and the log derivative follow from those of the parts (Rios and Tobar, 2019), and ``transform[i]`` is
    the i-th part.

    An ``Affine`` or ``ArcSinh`` without a given shift starts with positive values if ``Log`` or ``BoxCox`` follows it.

    No fit can rule out a new target. In a model, the formula holds from the least training target to the greatest.
    Beyond them, parts whose place is learned give way to a straight line, no steeper than their chord, wherever they
    would run far ahead of it or their domain ends. An end that no parameter moves stays where it is.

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
        self._has_learned_end = any(part._needs_positive for part in self._divide()[1])

    def __getitem__(self, index: int) -> Transform:
        return self._parts()[index]

    def _parts(self) -> list[Any]:
        return list(self.parts)

    def _flatten(self) -> list[Any]:
        return [leaf for part in self._parts() for leaf in (part._flatten() if type(part) is Compose else [part])]

    def _divide(self) -> tuple[list[Any], list[Any]]:
        """The parts up to the first with parameters, even frozen, and the rest, which has that one if it can jump."""
        parts = self._flatten()
        counts = (index + (not part._can_jump) for index, part in enumerate(parts) if list(part.parameters()))
        count = next(counts, len(parts))
        return parts[:count], parts[count:]

    def _get_formula(self) -> Chain:
        return Chain(self._flatten())

    def _split(self) -> tuple[Chain, Chain] | None:
        first, rest = self._divide()
        return (Chain(first), Chain(rest)) if rest else None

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
