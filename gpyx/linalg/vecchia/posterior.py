"""Predictions of f = Φw + r: the weights' posterior, and r kriged from the nearest training rows N.

With the kriging weights v and variance s², with u = φ(x) − Φ_Nᵀv, and with the posterior N(μ, A⁻¹) of w,

    mean = vᵀy_N + uᵀμ        variance = s² + uᵀA⁻¹u

Two points covary through w, and through the errors of their kriging. The covariance of those errors under the local
kernel is positive semidefinite, has s² on its diagonal, and is the exact posterior's if N holds all rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from ..chunks import broadcast_shapes, map_rows, row_slices
from ..exact import ExactSum
from ..interface import Marginals
from ..operator import FeatureOperator
from ..posterior import LowRankPosterior
from ..sites import Observations
from .basis import Basis
from .kriging import Kriged, LocalKernel, block_slices, combine, gather, krige, with_floor
from .neighbors import NeighborSearch


class _Moments(NamedTuple):
    """A prediction at t points, in float64."""

    mean: Tensor
    root: Tensor
    """Of the covariance that comes from w, (t, m)."""
    kriging: Tensor
    """s², (t, 1)."""
    diagonal: Tensor
    """The global kernel's own, as under FITC, (t, 1)."""

    def marginals(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.root.square().sum(-1, keepdim=True) + self.kriging + self.diagonal


@dataclass(frozen=True)
class VecchiaPosterior:
    """The posterior given the ``residuals`` at the rows of ``basis``. A point costs O(k³ + km + m²), k = ``count``."""

    local: LocalKernel
    basis: Basis
    residuals: Observations
    weights: LowRankPosterior
    search: NeighborSearch
    count: int

    def _slices(self, num_points: int) -> list[slice]:
        x = self.basis.x
        return block_slices(num_points, self.count, x.shape[-1] + self.basis.size // 4, x.device)

    def _krige(self, x: Tensor, index: Tensor) -> Kriged:
        points = torch.cat([gather(self.basis.x, index), x.unsqueeze(-2)], -2)
        return krige(self.local(points.double()), gather(self.residuals.variance, index).squeeze(-1))

    def _moments(self, x: Tensor, index: Tensor) -> _Moments:
        weights, variance, _ = self._krige(x, index)
        features = self.basis.feature_map(x)
        diagonal = torch.zeros_like(variance) if features.diagonal is None else features.diagonal.double()
        mean, root = self.weights.project(features.phi.double() - self.basis.combined(index, weights).phi)
        return _Moments(mean + combine(self.residuals.values, index, weights), root, variance, diagonal)

    def _over(self, x: Tensor, function: Any) -> list[Tensor]:
        """``function`` of the moments at the rows of ``x``, (..., t, d), in chunks. Its results get their shape."""
        flat = x.flatten(0, -2)
        index = self.search.nearest(flat, self.count)
        parts = map_rows(lambda rows: function(self._moments(flat[rows], index[rows])), self._slices(len(flat)))
        return [part.unflatten(0, x.shape[:-1]).to(x.dtype) for part in parts]

    def marginals(self, *inputs: Tensor) -> Marginals:
        return Marginals(*self._over(inputs[0], _Moments.marginals))

    def joint(self, x: Tensor) -> tuple[Tensor, LinearOperator]:
        """The mean, (..., t, k), and the lazy covariance at new rows. Its diagonal needs no t × t matrix."""
        mean, root, kriging, diagonal = self._over(x, tuple)
        # The variances travel with the points, so that they follow them through any indexing of the lazy matrix.
        points = torch.cat([x, kriging], -1)
        errors = LazyEvaluatedKernelTensor(points, points, _ErrorKernel(self))
        if not self.basis.size:
            return mean, ExactSum(errors)
        return mean, ExactSum(errors, FeatureOperator.from_features(root, diagonal=diagonal))

    def left_out(self, influence: Callable[[Tensor], tuple[Tensor, Tensor]] | None, only: Tensor | None) -> Marginals:
        """The prediction from the others at all training rows, or ``only`` at these.

        If there are features, ``influence`` gives that on w of the rows with some numbers.
        """
        x = self.basis.x
        numbers = torch.arange(len(x), device=x.device) if only is None else only
        index = self.search.others(numbers, min(self.count, len(x) - 1))

        def at(rows: slice) -> tuple[Tensor, Tensor]:
            moments = self._moments(x[numbers[rows]], index[rows])
            mean, variance = moments.marginals()
            if influence is not None:  # the rank-one update that takes an observation back out
                error, root = influence(numbers[rows])
                shared = (moments.root * root).sum(-1, keepdim=True)
                gain = shared / (1 - root.square().sum(-1, keepdim=True)).clamp_min(torch.finfo(root.dtype).eps)
                mean, variance = mean - gain * error, variance + gain * shared
            return mean.to(x.dtype), variance.to(x.dtype)

        return Marginals(*map_rows(at, self._slices(len(numbers))))

    def error_covariance(self, x: Tensor) -> Tensor:
        """The covariance of the kriging errors at ``x``, (b, t, d), in O(p²) time for p neighbours in all: (b, t, t).

        The errors are W z, where z is r at the neighbours, with their noise, and at the points. W is sparse.
        """
        flat = x.flatten(0, 1)
        index = self.search.nearest(flat, self.count)
        (weights,) = map_rows(lambda rows: self._krige(flat[rows], index[rows])[:1], self._slices(len(flat)))
        rows, places = _distinct(index.view(len(x), -1))
        own = rows.shape[-1] + torch.arange(x.shape[1], device=x.device).expand(len(x), -1)
        places = torch.cat([places.view(*x.shape[:2], -1), own.unsqueeze(-1)], -1)
        weights = torch.nn.functional.pad(-weights, (0, 1), value=1.0).view(places.shape)
        points = torch.cat([gather(self.basis.x, rows), x], -2).double()
        variances = self.local(points, diag=True)
        noise = with_floor(gather(self.residuals.variance, rows).squeeze(-1), variances[:, : -x.shape[1]], self.count)
        variances = variances + torch.nn.functional.pad(noise, (0, x.shape[1]))
        size, total = points.shape[1], points.new_zeros(())
        in_batch = (places + size * torch.arange(len(x), device=x.device)[:, None, None]).flatten(0, 1)
        for columns in row_slices(size, 4 * len(x) * size, x.device, fewest=16):
            slab = self.local(points, points[:, columns])
            slab = slab.diagonal_scatter(variances[:, columns], -columns.start, 1, 2)
            left = combine(slab.flatten(0, 1), in_batch, weights.flatten(0, 1)).unflatten(0, x.shape[:2])
            inside = (places >= columns.start) & (places < columns.stop)
            right = torch.zeros_like(left).scatter_add(-1, (places - columns.start) * inside, weights * inside)
            total = total + left @ right.mT
        return (total + total.mT) / 2


def _distinct(index: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct entries of each row of ``index``, padded to one length, and the place of each entry among them."""
    values, order = index.long().sort(-1)
    ranks = torch.nn.functional.pad((values.diff() > 0).cumsum(-1), (1, 0))
    distinct = values[:, -1:].repeat(1, int(ranks[:, -1].max()) + 1).scatter_(-1, ranks, values)
    return distinct, torch.empty_like(ranks).scatter_(-1, order, ranks)


class _ErrorKernel(Kernel):
    """The covariance of the kriging errors, as a kernel that GPyTorch can slice and evaluate lazily.

    The last column of its inputs holds each point's variance.
    """

    def __init__(self, posterior: VecchiaPosterior) -> None:
        super().__init__(lengthscale_constraint=False)  # it has no lengthscale, and the default would make tensors
        self._posterior = posterior

    @property
    def dtype(self) -> torch.dtype:
        return self._posterior.basis.x.dtype

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        same = x1 is x2 or torch.equal(x1, x2)
        if diag and same:
            return x1[..., -1]
        batch = broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        points = x1 if same else torch.cat([x.expand(*batch, -1, -1) for x in (x1, x2)], -2)
        matrix = torch.diag_embed(points[..., -1])
        if points.shape[-2] > 1:
            between = self._posterior.error_covariance(points[..., :-1].reshape(-1, *points[..., :-1].shape[-2:]))
            matrix = between.view(matrix.shape).to(matrix.dtype).diagonal_scatter(points[..., -1], 0, -2, -1)
        matrix = matrix if same else matrix[..., : x1.shape[-2], x1.shape[-2] :]
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix
