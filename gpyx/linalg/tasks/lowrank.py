"""The covariance of several tasks under feature kernels, whose rows are summed a chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..._group import ALONE
from ..chunks import map_rows, row_slices, take_rows, worth_keeping
from ..features import Features
from ..interface import Marginals, Terms
from ..lazy import recomputed
from ..magnified import refine
from ..sites import Observations
from ..sums import outer_square
from .entries import Entries, without_rows
from .features import TaskFeatures, TaskPosterior, TaskSystem


@dataclass(frozen=True)
class LowRankTasks:
    """The covariance of the N ``entries`` at the rows ``x``, (n, d). Its evidence takes O(Nm²) time."""

    features: TaskFeatures
    x: Tensor
    entries: Entries
    group = ALONE

    @property
    def num_rows(self) -> int:
        return len(self.entries)

    def _chunk_sums(self, state: Sequence[Tensor], span: slice) -> Tensor:
        """For each task, the sums of :class:`TaskSystem` in a row, then its share of log|S| and of VFE's penalty.

        The ``state`` is the chunk's inputs, values and noise, and then the features' tensors.
        """
        x, sites, features = state[0], state[1:3], self.features.with_tensors(iter(state[3:]))
        shared, totals = [each(x) for each in features.shared], []
        for task, rows in enumerate(self.entries.within(span)):
            if not len(rows):
                totals.append(sites[0].new_zeros((sum(features.sizes) + 1) ** 2 + 2))
                continue
            seen = shared if len(rows) == len(x) else [_at_rows(each, rows) for each in shared]
            phi, diagonal, penalized, _ = features.of_task(task, seen, x.index_select(0, rows))
            values, noise = (table[:, task, None].index_select(0, rows) for table in sites)
            noise = noise if diagonal is None else noise + diagonal
            gram = outer_square((torch.cat([phi.double(), values], -1) * noise.rsqrt()).mT)
            penalty = noise.new_zeros(1) if penalized is None else (penalized / noise).sum(0)
            totals.append(torch.cat([gram.flatten(), noise.log().sum(0), penalty]))
        return torch.stack(totals)

    def _sums(self, sites: Observations) -> tuple[Tensor, Tensor, Tensor]:
        """The sums over all rows, log|S| and the penalty. They, and any inducing features, are taken in float64."""
        for each in (*self.features.shared, *self.features.own):
            refine(each.magnifications)
        size, num_rows = sum(self.features.sizes) + 1, len(self.x)
        tables = (self.x, *(table.double().expand(self.entries.observed.shape) for table in sites))
        width = size * max(len(self.entries) // num_rows, 1)
        state = self.features.tensors()
        if worth_keeping(num_rows, width, self.x.device):
            totals = self._chunk_sums((*tables, *state), slice(0, num_rows))
        else:
            slices = row_slices(num_rows, width, self.x.device)
            pieces = (table.split([span.stop - span.start for span in slices]) for table in tables)
            chunks = zip(slices, *pieces, strict=True)
            # A node for each chunk, or the gradient of each would be as long as the tables.
            parts = (recomputed(self._chunk_sums, (*own, *state), [span], total=True) for span, *own in chunks)
            totals = reduce(torch.add, parts)
        return totals[:, :-2].unflatten(-1, (size, size)), totals[:, -2].sum(), totals[:, -1].sum()

    def terms(self, sites: Observations) -> Terms:
        sums, noise_logdet, penalty = self._sums(sites)
        quadratic, logdet = TaskSystem(self.features, sums).terms()
        return Terms(quadratic, noise_logdet + logdet, penalty)

    def condition(self, sites: Observations, earlier: object = None) -> TaskPosterior:
        return TaskPosterior(self.features, self._sums(sites)[0])

    def cavities(self, sites: Observations, posterior: TaskPosterior) -> Marginals:
        def at(rows: slice) -> Marginals:
            features, (values, noise) = self.features(self.x[rows]), take_rows(sites, rows)
            mean, shared, own = (part.transpose(0, 1) for part in posterior.project(features.phi.double()))
            covariance = shared @ shared.mT + own.square().sum(-1).diag_embed()
            variance, residual = covariance.diagonal(dim1=-2, dim2=-1), features.residual()
            observed, mean = self.entries.observed[rows], mean.squeeze(-1)
            noise = noise.double() if features.diagonal is None else noise.double() + features.diagonal[..., 0].mT
            weight = noise.reciprocal().where(observed, 0.0)
            gain = covariance * weight.unsqueeze(-2)
            whole = Marginals(mean, variance if residual is None else variance + residual[..., 0].mT)
            precision = weight.diag_embed() - weight.unsqueeze(-1) * gain
            left_out = without_rows(whole, gain, precision, weight * (values - mean), observed)
            return Marginals(*(part.to(self.x.dtype) for part in left_out))

        return Marginals(*map_rows(at, self.features.slices(self.x)))


def _at_rows(features: Features, rows: Tensor) -> Features:
    return Features._make(None if part is None else part.index_select(0, rows) for part in features)
