"""The sums over rows through which a low-rank model sees its data, and the m × m system that they define.

With the sites' precisions on the diagonal of W, they are the Gram matrix ΦᵀWΦ, the projection ΦᵀWy and a few scalars.
Sums can be taken a chunk at a time, added across processes, and extended by new rows.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivatives import Fused
from .._group import Group
from .cholesky import inverse_factor, log_determinant
from .chunks import sum_rows
from .features import Features
from .interface import Terms
from .products import add_lower_gram, mirrored, product_like
from .sites import Absorbed, Sites, sites_at


class Sums(NamedTuple):
    """Sums in float64. Those of two sets of rows add up to those of their union."""

    gram: Tensor
    """Φᵀ diag(w) Φ, (..., m, m)."""
    projection: Tensor
    """Φᵀ b, (..., m, k)."""
    quadratic: Tensor
    logdet: Tensor
    penalty: Tensor

    def plus(self, other: "Sums | None") -> "Sums":
        return self if other is None else Sums(*map(torch.add, self, other))

    def over(self, group: Group) -> "Sums":
        """Those of all ranks' rows."""
        return Sums(*group.sums(self))


@dataclass(frozen=True)
class System:
    """The posterior N(mean, A⁻¹) of the weights of the features, where A = I + gram = factor · factorᵀ."""

    sums: Sums
    factor: Tensor
    mean: Tensor
    product_dtype: torch.dtype
    """The precision that products with the features need."""
    preconditioned: bool = False
    """Whether that precision holds only products with :attr:`whitening`, and none with A⁻¹ itself."""

    @cached_property
    def whitening(self) -> Tensor:
        """The inverse of the factor."""
        return inverse_factor(self.factor)

    def terms(self) -> Terms:
        """The parts of the evidence, by the matrix inversion and determinant lemmas."""
        sums = self.sums
        quadratic = sums.quadratic - (sums.projection * self.mean).sum(-2)
        return Terms(quadratic, sums.logdet + log_determinant(self.factor), sums.penalty)


class Weighted(NamedTuple):
    """What a chunk adds to the sums."""

    phi: Tensor
    sites: Absorbed
    penalized: Tensor | None


def weighted(
    features: Callable[[slice], Features], slices: Sequence[slice], sites: Sites, dtype: torch.dtype
) -> Iterator[Weighted]:
    """The chunks of these rows, for products in ``dtype``. None is held once it has been given."""

    def at(rows: slice) -> Weighted:
        phi, diagonal, penalized, _ = features(rows)
        return Weighted(phi.to(dtype), sites_at(sites, rows).absorb(diagonal), penalized)

    return map(at, slices)


def accumulate(chunks: Iterable[Weighted]) -> Sums:
    """The sums over these chunks."""
    gram = None
    totals: list[Tensor] = []
    for phi, sites, charged in chunks:
        gram = add_lower_gram(gram, phi, sites.weight)
        logdet = sum_rows(sites.logdet, phi.shape[-2]).squeeze(-1)
        parts = [
            (phi.mT @ sites.target.to(phi.dtype)).double(),
            sites.quadratic.sum(-2),
            logdet,
            torch.zeros_like(logdet) if charged is None else (charged * sites.weight).sum((-2, -1)),
        ]
        totals = list(map(torch.add, totals, parts)) if totals else parts
        del phi  # so that the next chunk reuses this memory while it is still in the cache
    assert gram is not None
    return Sums(mirrored(gram), *totals)


class _OuterSquare(Fused):
    @staticmethod
    def plain(phi: Tensor) -> Tensor:
        return phi @ phi.mT

    @staticmethod
    def forward(ctx: Any, phi: Tensor) -> Tensor:
        ctx.save_for_backward(phi)
        return mirrored(add_lower_gram(None, phi.mT, phi.new_ones(1, 1)))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return product_like(ctx.saved_tensors[0].mT, gradient + gradient.mT).mT


def outer_square(phi: Tensor) -> Tensor:
    """Φ Φᵀ, in half the products of a plain one, forward and backward."""
    return _OuterSquare.apply(phi)
