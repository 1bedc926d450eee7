"""The matrix of an additive kernel, Σₖ wₖ f(aₖ − bₖ) for all pairs of rows, with a hand-written backward pass.

Autograd would keep an n × n matrix for each of the p inputs. Here both passes go over tiles of the result, one input at
a time, so memory does not grow with p.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._derivatives import Fused
from ..linalg.autograd import differentiable_backward
from ..linalg.chunks import broadcast_shapes, even_slices

# A tile is read several times for each input, so on a CPU it should stay in the cache.
_CPU_TILE = 2**15
_ACCELERATOR_TILE = 2**25
_MIN_TILE_ROWS = 32


@dataclass(frozen=True)
class Profile:
    """A 1-D correlation, or its logarithm, of distances that are multiplied by ``factor`` over the lengthscale.

    It is Gaussian if ``nu`` is ``None``, and otherwise Matérn.
    """

    nu: float | None
    log: bool = False

    @property
    def factor(self) -> float:
        return math.sqrt(0.5 if self.nu is None else 2 * self.nu)

    def _polynomial(self, r: Tensor) -> Tensor:
        if self.nu == 0.5:
            return torch.ones_like(r)
        return 1 + r if self.nu == 1.5 else 1 + r * (1 + r / 3)

    def value(self, d: Tensor) -> Tensor:
        if self.nu is None:
            exponent = torch.addcmul(d.new_zeros(()), d, d, value=-1)
            # The exponential is many times slower where it underflows.
            return exponent if self.log else exponent.clamp_min_(-80).exp_()
        r = d.abs()
        return self._polynomial(r).log() - r if self.log else self._polynomial(r) * (-r).exp()

    def smooth_value(self, d: Tensor) -> Tensor:
        """The same, written so that autograd finds its curvature at 0 too, where it has one."""
        if self.nu in (None, 0.5):
            return self.value(d)
        return self.value(d).where(d != 0, (0 if self.log else 1) - d.square() / (2 if self.nu == 1.5 else 6))

    def decay(self, d: Tensor) -> Tensor:
        """Minus half the slope of the correlation's logarithm."""
        if self.nu is None:
            return d
        if self.nu == 0.5:
            return d.sign() / 2
        r = d.abs()
        return (d / 2 if self.nu == 1.5 else d * (1 + r) / 6) / self._polynomial(r)


def _tiles(a: Tensor, b: Tensor, symmetric: bool) -> Iterator[tuple[slice, slice]]:
    """Rows and columns that cover the matrix, or its upper triangle."""
    budget = _CPU_TILE if a.device.type == "cpu" else _ACCELERATOR_TILE
    size = max(_MIN_TILE_ROWS, budget // max(1, b[0].numel()))
    for rows in even_slices(a.shape[-1], size, 1):
        yield rows, slice(rows.start if symmetric else 0, None)


def _plain(profile: Profile, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
    terms = (w * profile.smooth_value(u.unsqueeze(-1) - v.unsqueeze(-2)) for u, v, w in zip(a, b, weights, strict=True))
    return sum(terms, a.new_zeros(()))


class _PairwiseSum(Fused):
    """Takes ``a``, (p, ..., n), ``b``, (p, ..., m), and ``weights``, (p, ..., 1, 1), with equal batch shapes."""

    @staticmethod
    def plain(a: Tensor, b: Tensor, weights: Tensor, profile: Profile, symmetric: bool) -> Tensor:
        return _plain(profile, a, b, weights)

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, weights: Tensor, profile: Profile, symmetric: bool) -> Tensor:
        ctx.save_for_backward(a, b, weights)
        ctx.profile, ctx.symmetric = profile, symmetric
        result = a.new_empty(*a.shape[1:], b.shape[-1])
        for rows, columns in _tiles(a, b, symmetric):
            tile = a.new_zeros(result[..., rows, columns].shape)
            for u, v, w in zip(a[..., rows, None], b[..., None, columns], weights, strict=True):
                tile.addcmul_(profile.value(u - v), w)
            result[..., rows, columns] = tile
            if symmetric:
                result[..., columns, rows] = tile.mT
        return result

    @staticmethod
    def backward(ctx: Any, arrived: Tensor) -> tuple[Tensor | None, ...]:
        a, b, weights = inputs = ctx.saved_tensors
        profile = ctx.profile
        if torch.is_grad_enabled():
            return *differentiable_backward(lambda *args: [_plain(profile, *args)], inputs, [arrived]), None, None
        of_a, of_b, of_weights = map(torch.zeros_like, inputs)
        for rows, columns in _tiles(a, b, ctx.symmetric):
            tile = arrived[..., rows, columns].clone(memory_format=torch.contiguous_format)
            if ctx.symmetric:
                tile[..., rows.stop - rows.start :] += arrived[..., rows.stop :, rows].mT
            sums = []
            for u, v in zip(a[..., rows, None], b[..., None, columns], strict=True):
                d = u - v
                weighted = profile.value(d).mul_(tile)
                total = weighted.sum((-2, -1), keepdim=True)
                slopes = tile * profile.decay(d) if profile.log else weighted.mul_(profile.decay(d))
                sums.append((slopes.sum(-1), slopes.sum(-2), total))
            for whole, parts in zip(
                (of_a[..., rows], of_b[..., columns], of_weights), zip(*sums, strict=True), strict=True
            ):
                whole += torch.stack(parts)
        return -2 * weights[..., 0] * of_a, 2 * weights[..., 0] * of_b, of_weights, None, None


def pairwise_sum(profile: Profile, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
    """(..., n, m), from scaled inputs ``a``, (..., n, p), and ``b``, (..., m, p), and ``weights``, (..., p).

    If ``b`` is ``a``, only one triangle is computed.
    """
    batch = broadcast_shapes(a.shape[:-2], b.shape[:-2], weights.shape[:-1])
    parts = (part.expand(*batch, -1, -1).movedim(-1, 0).contiguous() for part in (a, b, weights.to(a).unsqueeze(-2)))
    first, second, third = parts
    return _PairwiseSum.apply(first, second, third.unsqueeze(-1), profile, a is b)
