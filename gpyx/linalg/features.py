"""A low-rank kernel as the algebra sees it: a pure function from rows to features, and the tensors that it reads."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .chunks import broadcast_shapes
from .magnified import Magnification

State = tuple[Tensor, ...]
Inputs = tuple[Tensor, ...]
"""x, then whatever else describes each row's input (such as its variance), all of shape (..., n, d)."""


def add_present(tensors: Iterable[Tensor | None]) -> Tensor | None:
    """The sum of the tensors that are not ``None``, if there are any."""
    present = [tensor for tensor in tensors if tensor is not None]
    return reduce(torch.add, present) if present else None


def root_of(variance: Any) -> Any:
    """The square root, with a finite gradient at zero."""
    return (variance + torch.finfo(variance.dtype).tiny).sqrt() if isinstance(variance, Tensor) else variance**0.5


class Features(NamedTuple):
    """Some rows' features Φ, (..., n, m), and the variance that the features miss, (..., n, 1), split by its role."""

    phi: Tensor
    diagonal: Tensor | None = None
    """Part of the training covariance, which is ΦΦᵀ + diag(diagonal), as in FITC."""
    penalized: Tensor | None = None
    """Left out of the training covariance, and charged for in the evidence, as in VFE."""
    omitted: Tensor | None = None
    """Left out of the training covariance at no charge, as in DTC."""

    def residual(self) -> Tensor | None:
        """All of the missed variance. Predictions include it, whatever its role in training."""
        return add_present(self[1:])

    def scaled(self, scale: Tensor | float) -> "Features":
        """The features of ``scale`` times the kernel."""
        if isinstance(scale, float) and scale == 1:
            return self
        return Features(self.phi * root_of(scale), *(None if part is None else part * scale for part in self[1:]))

    @staticmethod
    def joined(parts: Sequence["Features"]) -> "Features":
        """The features of a sum of kernels."""
        rows = broadcast_shapes(*(part.phi.shape[:-1] for part in parts))
        phi = torch.cat([part.phi.expand(*rows, -1) for part in parts], -1)
        return Features(phi, *map(add_present, zip(*(part[1:] for part in parts), strict=True)))

    def times(self, other: "Features") -> "Features":
        """The features of a product of kernels: the Kronecker product of each row's.

        A row's variance is the product of two sums, of what the features explain and then of each kind of residual. A
        cross term takes the role of the later of its two parts.
        """
        phi = (self.phi.unsqueeze(-1) * other.phi.unsqueeze(-2)).flatten(-2)
        if self.residual() is None and other.residual() is None:
            return Features(phi)
        left, right = (part.phi.square().sum(-1, keepdim=True) for part in (self, other))
        residuals = []
        for own, theirs in zip(self[1:], other[1:], strict=True):
            right = right if theirs is None else right + theirs
            terms = (None if own is None else own * right, None if theirs is None else left * theirs)
            residuals.append(add_present(terms))
            left = left if own is None else left + own
        return Features(phi, *residuals)


FeatureFunction = Callable[[State, Inputs], Features]
_Join = Callable[[Sequence[Features]], Features]


@dataclass(frozen=True)
class FeatureMap:
    """The kernel ``scale`` · (Φ Φᵀ + diag), with Φ = ``function(state, inputs)``.

    ``function`` reads no differentiable tensor but its arguments. That lets the backward pass call it again a chunk at
    a time, add up the gradients of ``state``, and go once through whatever produced ``state``. ``scale``, a number or
    (..., 1, 1), is kept apart because the algebra can apply it without a pass over the features.
    """

    function: FeatureFunction
    state: State = ()
    scale: Tensor | float = 1.0
    magnifications: tuple[Magnification, ...] = ()
    """Those of any inducing features below float64 that ``function`` computes."""

    def __call__(self, *inputs: Tensor) -> Features:
        return self.function(self.state, inputs).scaled(self.scale)

    def scaled(self, scale: Tensor | float) -> "FeatureMap":
        """The map of ``scale`` times the kernel."""
        return replace(self, scale=self.scale * scale)

    def without_penalty(self) -> "FeatureMap":
        """The map that omits at no charge what this one penalises."""
        return replace(self, function=partial(_without_penalty, self.function))

    def on_columns(self, columns: Tensor | None) -> "FeatureMap":
        """The map that reads only these columns of its inputs."""
        return self if columns is None else replace(self, function=partial(_on_columns, self.function, columns))

    @staticmethod
    def sum(maps: Sequence["FeatureMap"]) -> "FeatureMap":
        """The map of a sum of kernels."""
        return FeatureMap._combined(Features.joined, maps)

    @staticmethod
    def product(maps: Sequence["FeatureMap"]) -> "FeatureMap":
        """The map of a product of kernels."""
        return FeatureMap._combined(partial(reduce, Features.times), maps)

    @staticmethod
    def _combined(join: _Join, maps: Sequence["FeatureMap"]) -> "FeatureMap":
        state: State = ()
        parts = []
        for part in maps:
            span = slice(len(state), len(state) + len(part.state))
            state += part.state
            if isinstance(part.scale, Tensor):
                state += (part.scale,)
            parts.append((part.function, span, None if isinstance(part.scale, Tensor) else part.scale))
        magnifications = tuple(each for part in maps for each in part.magnifications)
        return FeatureMap(partial(_combine, join, parts), state, magnifications=magnifications)


def given_features(state: State, inputs: Inputs) -> Features:
    """The feature function for features that are already computed: the inputs are Φ."""
    return Features(*inputs)


def _without_penalty(function: FeatureFunction, state: State, inputs: Inputs) -> Features:
    phi, diagonal, *others = function(state, inputs)
    return Features(phi, diagonal, None, add_present(others))


def _on_columns(function: FeatureFunction, columns: Tensor, state: State, inputs: Inputs) -> Features:
    return function(state, tuple(tensor.index_select(-1, columns) for tensor in inputs))


def _combine(
    join: _Join, parts: Sequence[tuple[FeatureFunction, slice, float | None]], state: State, inputs: Inputs
) -> Features:
    return join(
        [
            function(state[span], inputs).scaled(state[span.stop] if scale is None else scale)
            for function, span, scale in parts
        ]
    )
