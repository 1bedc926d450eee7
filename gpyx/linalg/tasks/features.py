"""Several tasks under feature kernels: their features, and the posterior that the sums over each task's rows give.

Task t is a linear model on m features Ψₜ: those of the shared kernels, and then those of its own. Its weights are

    uₜ = Cₜ w + Sₜ vₜ        w ~ N(0, I)        vₜ ~ N(0, I)

where all tasks share w, Cₜ spreads it by row t of each W_q, and the diagonal Sₜ holds √v_q[t] and ones. That is the
product of each kernel's features with those of its task covariance. But the rows enter only through the m × m sums of
each task, and vₜ is integrated out one task at a time, so the cost grows with k and not with k³.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import BlockInterleavedLinearOperator
from torch import Tensor

from ..cholesky import add_diagonal, cholesky, inverse_factor, log_determinant
from ..chunks import map_rows, row_slices
from ..dense import dense_terms
from ..exact import ExactSum
from ..features import FeatureMap, Features, add_present, root_of
from ..interface import Marginals
from ..operator import FeatureOperator
from ..sites import Observations
from ..solve import PRECISION_MATRIX
from .entries import Loadings


@dataclass(frozen=True)
class TaskFeatures:
    """The feature maps of the ``shared`` kernels with their ``loadings``, and of each task's ``own``, if it has one.

    The own maps all have the same number of features. With them, no loadings have a ``variance``.
    """

    shared: Sequence[FeatureMap]
    loadings: Sequence[Loadings]
    own: Sequence[FeatureMap]
    sizes: Sequence[int]
    """The numbers of features of the shared maps, and then that of an own one."""

    @property
    def num_tasks(self) -> int:
        return len(self.loadings[0].factor)

    @property
    def variances(self) -> Tensor:
        """The diagonal of each task covariance, (terms, k)."""
        return torch.stack([each.matrix().diagonal() for each in self.loadings])

    def tensors(self) -> list[Tensor]:
        """All that the features depend on."""
        parts = [part for each in (*self.shared, *self.own) for part in (*each.state, each.scale)]
        parts += [part for each in self.loadings for part in each if part is not None]
        return [part for part in parts if isinstance(part, Tensor)]

    def with_tensors(self, tensors: Iterator[Tensor]) -> "TaskFeatures":
        """The same with others in place of its :meth:`tensors`."""

        def swapped(part: Any) -> Any:
            return next(tensors) if isinstance(part, Tensor) else part

        shared, own = (
            [replace(each, state=tuple(map(swapped, each.state)), scale=swapped(each.scale)) for each in maps]
            for maps in (self.shared, self.own)
        )
        return TaskFeatures(shared, [Loadings(*map(swapped, each)) for each in self.loadings], own, self.sizes)

    def of_task(self, task: int, shared: Sequence[Features], x: Tensor) -> Features:
        """Ψₜ and the variance that it misses at the rows ``x``, where the shared maps gave these features."""
        scales = self.variances[:, task]
        parts = [
            Features(phi, *(None if part is None else part * scale for part in residuals))
            for (phi, *residuals), scale in zip(shared, scales, strict=True)
        ]
        return Features.joined([*parts, self.own[task](x)] if self.own else parts)

    def __call__(self, x: Tensor) -> Features:
        """The same for all tasks, (..., k, t, m)."""
        shared = [each(x) for each in self.shared]
        tasks = [self.of_task(task, shared, x) for task in range(self.num_tasks)]
        fields = zip(*tasks, strict=True)
        return Features._make(None if parts[0] is None else torch.stack(parts, -3) for parts in fields)

    def slices(self, x: Tensor) -> list[slice]:
        """Chunks of new rows, for the features of all tasks and their products with the shared weights."""
        width = sum(self.sizes) + sum(w.shape[-1] * (span.stop - span.start) for w, span in self.spans())
        return row_slices(x.shape[-2], x.shape[:-2].numel() * self.num_tasks * width, x.device, fewest=128)

    def own_scales(self) -> Tensor:
        """The diagonal of each Sₜ, (k, m′), for the last m′ features, as it is zero before."""
        like = self.loadings[0].factor
        if self.own:
            return like.new_ones(self.num_tasks, self.sizes[-1]).double()
        roots = [
            like.new_zeros(self.num_tasks) if each.variance is None else root_of(each.variance)
            for each in self.loadings
        ]
        return torch.cat(
            [root[:, None].expand(-1, size) for root, size in zip(roots, self.sizes, strict=True)], -1
        ).double()

    def spans(self) -> list[tuple[Tensor, slice]]:
        """Each W_q, with the place of its kernel's features in Ψₜ."""
        ends = [sum(self.sizes[:count]) for count in range(len(self.shared) + 1)]
        return [
            (each.factor.double(), slice(*span)) for each, *span in zip(self.loadings, ends, ends[1:], strict=False)
        ]


class TaskSystem:
    """The m × m algebra. ``sums`` holds [Ψₜ y]ᵀ W [Ψₜ y] for each task, (k, m + 1, m + 1), in float64."""

    def __init__(self, features: TaskFeatures, sums: Tensor) -> None:
        self.scales, self.spans = features.own_scales().unsqueeze(-1), features.spans()
        self.start = start = sums.shape[-1] - 1 - self.scales.shape[-2]
        scaled = self.scales * sums[:, start:-1]
        self.own_factor = cholesky(add_diagonal(scaled[..., start:-1] * self.scales.mT, 1.0), PRECISION_MATRIX)
        end = self.spans[-1][1].stop
        shared = torch.cat([scaled[..., :end], scaled[..., -1:]], -1)
        self.taken = torch.linalg.solve_triangular(self.own_factor, shared, upper=False)
        """What each task's own weights explain of the shared features and of y."""
        kept = torch.cat([sums[:, :end], sums[:, -1:]], -2)
        left = torch.cat([kept[..., :end], kept[..., -1:]], -1) - self.taken.mT @ self.taken
        self.quadratic = left[:, -1, -1].sum()
        self.projection = torch.cat([(factor.mT @ left[:, span, -1]).reshape(-1, 1) for factor, span in self.spans])
        self.gram = torch.cat([torch.cat([_mixed(left, one, other) for other in self.spans], -1) for one in self.spans])

    def terms(self) -> tuple[Tensor, Tensor]:
        """yᵀ(K + S)⁻¹y, (1,), and log|K + S| − log|S|."""
        explained, logdet, _ = dense_terms(self.gram, Observations(self.projection, self.gram.new_ones(1, 1)))
        return self.quadratic - explained, logdet + log_determinant(self.own_factor).sum()

    def weights(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of each uₜ, (k, m, 1), and roots of its covariance: one that the tasks share, and one of its own."""
        factor = cholesky(add_diagonal(self.gram, 1.0), PRECISION_MATRIX)
        both = torch.cat([inverse_factor(factor).mT, torch.cholesky_solve(self.projection, factor)], -1)
        sizes = [loading.shape[-1] * (span.stop - span.start) for loading, span in self.spans]
        pairs = zip(self.spans, both.split(sizes), strict=True)
        spread = torch.cat(
            [(w @ part.reshape(w.shape[-1], -1)).view(len(w), -1, len(factor) + 1) for (w, _), part in pairs], 1
        )
        own_root = torch.nn.functional.pad(self.scales * inverse_factor(self.own_factor).mT, (0, 0, self.start, 0))
        left = -self.taken[..., :-1] @ spread
        left = torch.cat([left[..., :-1], left[..., -1:] + self.taken[..., -1:]], -1)
        whole = torch.nn.functional.pad(spread, (0, 0, 0, own_root.shape[-2] - spread.shape[-2])) + own_root @ left
        return whole[..., -1:], whole[..., :-1], own_root


def _mixed(grams: Tensor, first: tuple[Tensor, slice], second: tuple[Tensor, slice]) -> Tensor:
    """Σₜ (W[t]ᵀ W′[t]) ⊗ Gₜ for a block of the Gram matrices."""
    (left, rows), (right, columns) = first, second
    block = torch.tensordot(left.unsqueeze(-1) * right.unsqueeze(-2), grams[:, rows, columns], ([0], [0]))
    return block.transpose(1, 2).flatten(0, 1).flatten(1)


class TaskPosterior:
    """fₜ(x) = ψₜ(x)ᵀuₜ, given the ``sums`` of :class:`TaskSystem`. Sums of zero give the prior."""

    def __init__(self, features: TaskFeatures, sums: Tensor) -> None:
        self.features, self.sums = features, sums
        self.mean, self.shared_root, self.own_root = TaskSystem(features, sums).weights()

    def project(self, phi: Tensor) -> list[Tensor]:
        """The mean of Ψu and both roots of its covariance, each (..., k, t, c)."""
        rows = phi.movedim(-3, 0)  # so that no weights are copied for a batch of inputs
        results = (rows.flatten(1, -2) @ part.to(phi.dtype) for part in (self.mean, self.shared_root, self.own_root))
        return [result.unflatten(1, rows.shape[1:-1]).movedim(0, -3) for result in results]

    def marginals(self, *inputs: Tensor) -> Marginals:
        def at(rows: slice) -> Marginals:
            features = self.features(inputs[0][..., rows, :])
            mean, *roots = self.project(features.phi)
            variance = add_present([*(root.square().sum(-1, keepdim=True) for root in roots), features.residual()])
            assert variance is not None
            return Marginals(mean.squeeze(-1).mT, variance.squeeze(-1).mT)

        return Marginals(*map_rows(at, self.features.slices(inputs[0])))

    def joint(self, x: Tensor) -> tuple[Tensor, LinearOperator]:
        """The mean, (..., t, k), and the lazy covariance of what the features explain, with any FITC diagonal."""
        features = self.features(x)
        mean, shared, own = self.project(features.phi)
        between = FeatureOperator.from_features(shared.transpose(-3, -2).flatten(-3, -2))
        within = BlockInterleavedLinearOperator(FeatureOperator.from_features(own, diagonal=features.diagonal))
        return mean.squeeze(-1).mT, ExactSum(between, within)

    def draw(self, shared: Tensor, own: Tensor) -> Tensor:
        """Weights, (s, k, m), from standard normal numbers for the columns of each root, (s, c) and (s, k, c′)."""
        spread = torch.einsum("kmc,sc->skm", self.shared_root, shared)
        return self.mean.squeeze(-1) + spread + torch.einsum("kmc,skc->skm", self.own_root, own)
