"""The arithmetic of transforms in turn, and of their continuation beyond the training targets."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

_FAR = 1e30  # where a part is asked whether its domain has ended
_SLACK = 0.1  # of the range: about the gap between the two least of some tens of normal values


class Map(Protocol):
    """The mathematics of a transform."""

    def forward(self, y: Tensor) -> Tensor: ...

    def inverse(self, z: Tensor) -> Tensor: ...

    def log_derivative(self, y: Tensor) -> Tensor: ...


class Chain:
    """Transforms applied in turn. None at all are the identity."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = parts

    def forward(self, y: Tensor) -> Tensor:
        for part in self._parts:
            y = part(y)
        return y

    def inverse(self, z: Tensor) -> Tensor:
        for part in reversed(self._parts):
            z = part.inverse(z)
        return z

    def log_derivative(self, y: Tensor) -> Tensor:
        if not self._parts:
            return torch.zeros_like(y)
        *first, last = self._parts
        terms = []
        for part in first:
            terms.append(part.log_derivative(y))
            y = part(y)
        return _log_product(*terms, last.log_derivative(y))


def _log_product(*terms: Tensor) -> Tensor:
    """The sum of the logarithms of slopes, of which a zero outweighs an infinite one."""
    if len(terms) == 1:
        return terms[0]
    stacked = torch.stack(torch.broadcast_tensors(*terms))
    return stacked.sum(0).masked_fill(stacked.isneginf().any(0), -math.inf)


class ContinuedChain:
    """h(``first``(y)), where h is ``rest`` between the images of the least and greatest target, ``ends``, (..., 2).

    From each of those runs a straight line, with the slope of ``rest`` there or that of its chord, whichever is less.
    Beyond, h is that line if the domain of ``rest`` ends on that side. Otherwise it is ``rest``, but outruns the line
    by no more than a tenth of its rise over the range. So h takes every real number, and keeps a heavy tail.
    """

    def __init__(self, first: Map, rest: Map, ends: Tensor) -> None:
        self._first, self._rest, self._ends = first, rest, ends
        u = self._first.forward(ends)
        u, z, log_slope = torch.broadcast_tensors(u, self._rest.forward(u), self._rest.log_derivative(u))
        log_slope = log_slope.minimum(z.diff().log() - u.diff().log())
        # Parameters under which a training target has no density get no line, so that they stay impossible.
        self._valid = (z + log_slope).isfinite().all(-1, keepdim=True)
        self._u, self._z, self._log_slope = (part.where(self._valid, 0) for part in (u, z, log_slope))
        sides = 2 * torch.arange(2, dtype=ends.dtype, device=ends.device) - 1
        with torch.no_grad():
            self._has_end = ~(self._rest.log_derivative(_FAR * sides.double()) > -math.inf)
        self._levels = self._z + (_SLACK * sides * self._z.diff()).where(~self._has_end, 0)

    def _side(self, values: Tensor, ends: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Which values are below and above ``ends``, and the u, z, log slope and domain of each one's line."""
        below, above = self._valid & (values < ends[..., :1]), self._valid & (values > ends[..., 1:])
        pairs = (self._u, self._levels, self._log_slope, self._has_end)
        return below, above, [torch.where(above, pair[..., 1:], pair[..., :1]) for pair in pairs]

    def _at(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Where the line applies, its value and its log slope, and an input for ``rest`` that is harmless there."""
        u = self._first.forward(y)
        below, above, (start, level, log_slope, has_end) = self._side(y, self._ends)
        line = level + log_slope.exp() * (u - start)
        with torch.no_grad():
            curve = self._rest.forward(u)
            straight = (below & (has_end | ~(curve > line))) | (above & (has_end | ~(curve < line)))
        return straight, line, log_slope, start.where(straight, u)

    def forward(self, y: Tensor) -> Tensor:
        straight, line, _, u = self._at(y)
        return line.where(straight, self._rest.forward(u))

    def log_derivative(self, y: Tensor) -> Tensor:
        straight, _, log_slope, u = self._at(y)
        return _log_product(self._first.log_derivative(y), log_slope.where(straight, self._rest.log_derivative(u)))

    def inverse(self, z: Tensor) -> Tensor:
        below, above, (start, level, log_slope, has_end) = self._side(z, self._z)
        line = start + (z - level) / log_slope.exp()
        with torch.no_grad():
            curve = self._rest.inverse(z)
            straight = (below & (has_end | ~(curve < line))) | (above & (has_end | ~(curve > line)))
        return self._first.inverse(line.where(straight, self._rest.inverse(self._z[..., :1].where(straight, z))))
