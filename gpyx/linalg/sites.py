"""Sites: Gaussian factors, one for each row, whose product with the prior is the posterior.

Gaussian noise gives them as observed values with a variance. EP and Laplace's method give them in natural parameters, a
precision and a precision-weighted mean, which stay defined where the precision is zero or negative.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from .chunks import take_rows


class Absorbed(NamedTuple):
    """Sites as the low-rank part of the prior sees them, once its diagonal part is integrated out."""

    weight: Tensor
    """w, (..., n or 1, 1): the weights' posterior precision is A = I + Φᵀ diag(w) Φ."""
    target: Tensor
    """b, (..., n, k): their posterior mean is A⁻¹ Φᵀ b."""
    logdet: Tensor
    """Each row's share of the log determinant, (..., n or 1, 1)."""
    quadratic: Tensor
    """Each row's share of the quadratic form, (..., n, k)."""


class Sensitivity(NamedTuple):
    """What the backward pass knows of a chunk, for the sites to turn into gradients of their own tensors."""

    alpha: Tensor
    """α = (K + S)⁻¹ y, (..., n, k)."""
    quadratic: Tensor
    """The gradient that arrived for the quadratic form, (..., 1, k)."""
    diagonal: Tensor
    """The gradient for the diagonal of K + S."""


class HeldSites(Protocol):
    """A tuple of per-row tensors that describes Gaussian factors on a zero-mean latent function."""

    def __init__(self, *tensors: Tensor) -> None: ...

    def __iter__(self) -> Iterator[Tensor]: ...

    def rescaled(self, scale: Tensor) -> tuple[Self, Tensor]:
        """The same sites on f / √scale, and what that takes from each row's share of the log determinant."""

    def absorb(self, diagonal: Tensor | None) -> Absorbed:
        """Integrate out independent variation of variance ``diagonal``."""

    def gradients(self, sensitivity: Sensitivity) -> tuple[Tensor | None, ...]:
        """The gradient for each of the tensors, before any sum over the dimensions that it broadcasts along."""


class Observations(NamedTuple):
    """The latent function seen through Gaussian noise: ``values``, (..., n, k), of ``variance``, (..., n or 1, 1)."""

    values: Tensor
    variance: Tensor

    def rescaled(self, scale: Tensor) -> tuple["Observations", Tensor]:
        return Observations(self.values * scale.rsqrt(), self.variance / scale), scale.log()

    def absorb(self, diagonal: Tensor | None) -> Absorbed:
        total = self.variance if diagonal is None else self.variance + diagonal
        target = self.values / total
        return Absorbed(total.reciprocal(), target, total.log(), self.values * target)

    def gradients(self, sensitivity: Sensitivity) -> tuple[Tensor, Tensor]:
        return 2 * sensitivity.alpha * sensitivity.quadratic, sensitivity.diagonal


class NaturalSites(NamedTuple):
    """exp(h f − τ f² / 2), for a ``precision`` τ of any sign, (..., n, 1), and a ``shift`` h, (..., n, k).

    Their terms are log|I + T K| and −hᵀ(K⁻¹ + T)⁻¹h. They are constants, and get no gradient.
    """

    precision: Tensor
    shift: Tensor

    def rescaled(self, scale: Tensor) -> tuple["NaturalSites", Tensor]:
        return NaturalSites(self.precision * scale, self.shift * scale.sqrt()), torch.zeros_like(scale)

    def absorb(self, diagonal: Tensor | None) -> Absorbed:
        if diagonal is None:
            return Absorbed(self.precision, self.shift, torch.zeros_like(self.precision), torch.zeros_like(self.shift))
        total = 1 + diagonal * self.precision
        target = self.shift / total
        return Absorbed(self.precision / total, target, total.log(), -diagonal * self.shift * target)

    def gradients(self, sensitivity: Sensitivity) -> tuple[None, None]:
        return None, None


@dataclass(frozen=True)
class LazyObservations:
    """Observations that exist a chunk at a time, in float64, as a pure ``function`` of a ``state`` and the rows."""

    function: Callable[[Sequence[Tensor], slice], Observations]
    state: Sequence[Tensor]
    shared: bool
    """Whether all rows, on all ranks, have one variance."""

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.state)

    def rescaled(self, scale: Tensor) -> tuple["LazyObservations", Tensor]:
        def function(state: Sequence[Tensor], rows: slice) -> Observations:
            return self.function(state[:-1], rows).rescaled(state[-1])[0]

        return LazyObservations(function, (*self.state, scale), self.shared), scale.log()


Sites = HeldSites | LazyObservations


def rebuilder(sites: Sites) -> Callable[..., Sites]:
    """What makes sites like these from tensors like theirs."""
    return (lambda *state: replace(sites, state=state)) if isinstance(sites, LazyObservations) else type(sites)


def share_variance(sites: Sites) -> bool:
    """Whether the sites are observations with one variance for all rows."""
    if isinstance(sites, LazyObservations):
        return sites.shared
    return isinstance(sites, Observations) and sites.variance.shape[-2] == 1


def sites_at(sites: Sites, rows: slice) -> HeldSites:
    """The sites of those rows."""
    if isinstance(sites, LazyObservations):
        return sites.function(sites.state, rows)
    return type(sites)(*take_rows(sites, rows))


def widened(sites: Sites) -> Sites:
    """The sites in float64. They are few next to the features, and the evidence is a difference of their sums."""
    return sites if isinstance(sites, LazyObservations) else type(sites)(*(tensor.double() for tensor in sites))
