"""The global features of the training rows, and the weighted sums of them over neighbours that whitening needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ..chunks import row_slices, worth_keeping
from ..features import FeatureFunction, FeatureMap, Features, Inputs, State
from ..lazy import recomputed
from ..lowrank import LowRankCovariance
from ..sites import Observations
from .kriging import combine, gather

_HELD_CHUNKS = 6


@dataclass(frozen=True)
class Basis:
    """The features that ``feature_map`` gives the rows ``x``, (n, d).

    A row is the neighbour of many others, so its features are computed once and held, if all of them fit in a few
    chunks. Otherwise each chunk computes those of its own neighbours.
    """

    feature_map: FeatureMap
    x: Tensor

    @classmethod
    def without_features(cls, x: Tensor) -> "Basis":
        """That of a model without a global kernel."""
        return cls(FeatureMap(_no_features), x)

    @cached_property
    def _first_row(self) -> Features:
        with torch.no_grad():
            return self.feature_map(self.x[:1])

    @property
    def size(self) -> int:
        """The number of features, m."""
        return self._first_row.phi.shape[-1]

    @cached_property
    def _held(self) -> Features | None:
        if not self.size or not worth_keeping(len(self.x), self.size, self.x.device, chunks=_HELD_CHUNKS):
            return None
        return self.feature_map.function(self.feature_map.state, (self.x,))

    @cached_property
    def diagonal(self) -> Tensor | None:
        """Each row's variance that the features miss and the covariance keeps, as under FITC: (n, 1), in float64."""
        if self._first_row.diagonal is None:
            return None
        if self._held is not None and self._held.diagonal is not None:
            return (self._held.diagonal * self.feature_map.scale).double()

        def at(state: Sequence[Tensor], rows: slice) -> Tensor:
            return self.feature_map.function(tuple(state[1:]), (state[0][rows],)).diagonal  # type: ignore[return-value]

        slices = row_slices(len(self.x), self.size, self.x.device)
        whole = recomputed(at, (self.x, *self.feature_map.state), slices, total=False)
        return (whole * self.feature_map.scale).double()

    @cached_property
    def combined(self) -> FeatureMap:
        """The map from an index and weights, both (t, k), to Σⱼ weightsᵢⱼ φ(x[indexᵢⱼ])."""
        own = self.feature_map
        if not self.size:
            return FeatureMap(_no_features)
        if self._held is not None:
            return FeatureMap(_from_held, (self._held.phi.contiguous(),), own.scale)
        return FeatureMap(partial(_from_rows, own.function), (self.x, *own.state), own.scale)

    def refine_for(self, sites: Observations) -> bool:
        """As :meth:`LowRankCovariance.refine_for`. Features that are held are then computed again."""
        refined = LowRankCovariance(self.feature_map, (self.x,)).refine_for(sites)
        if refined:
            for name in ("_held", "diagonal", "combined"):
                vars(self).pop(name, None)
        return refined

    def whitened(self, index: Tensor, weights: Tensor) -> LowRankCovariance:
        """The low-rank covariance of those sums."""
        rows_read = index.shape[-1] if self._held is None else 1
        return LowRankCovariance(self.combined, (index, weights), rows_read=rows_read)


def _no_features(state: State, inputs: Inputs) -> Features:
    """Of rows, and of their weighted sums."""
    return Features(inputs[-1][..., :0])


def _from_held(state: State, inputs: Inputs) -> Features:
    return Features(combine(state[0], *inputs))


def _from_rows(function: FeatureFunction, state: State, inputs: Inputs) -> Features:
    index, weights = inputs
    phi = function(state[1:], (gather(state[0], index.flatten()),)).phi.unflatten(0, index.shape)
    return Features((phi * weights.to(phi.dtype).unsqueeze(-1)).sum(-2))
