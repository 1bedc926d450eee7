"""What the dense and the low-rank algebra of tasks share: the observed entries of a table, and leaving its rows out."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..interface import Marginals


class Loadings(NamedTuple):
    """The task covariance W Wᵀ + diag(v) of one term."""

    factor: Tensor
    """W, (k, rank)."""
    variance: Tensor | None
    """v, (k,), if the term has one."""

    def matrix(self) -> Tensor:
        product = self.factor @ self.factor.mT
        return product if self.variance is None else product + self.variance.diag_embed()


class Entries:
    """The entries of a table, (n, k), that are ``observed``, in the order of the tasks and then of the rows."""

    def __init__(self, observed: Tensor) -> None:
        self.observed = observed
        self.task, self.row = observed.mT.nonzero().unbind(-1)
        task, row = (index.cpu().numpy() for index in (self.task, self.row))
        self.counts: list[int] = np.bincount(task, minlength=observed.shape[-1]).tolist()
        self.rows = self.row.split(self.counts)
        """Those of each task."""
        self._on_host = np.split(row, np.cumsum(self.counts)[:-1])

    def __len__(self) -> int:
        return len(self.row)

    def within(self, span: slice) -> list[Tensor]:
        """Each task's rows in this range, counted from its start. Nothing is read back from the device."""
        ends = (np.searchsorted(rows, [span.start, span.stop]).tolist() for rows in self._on_host)
        return [rows[first:last] - span.start for rows, (first, last) in zip(self.rows, ends, strict=True)]

    def of(self, table: Tensor) -> Tensor:
        """These entries, (N, 1), of a table that broadcasts to (n, k)."""
        return table.expand(self.observed.shape)[self.row, self.task].unsqueeze(-1)

    def positions(self) -> Tensor:
        """The number of each entry, (n, k), with 0 at the gaps."""
        numbers = torch.arange(len(self), device=self.row.device)
        return numbers.new_zeros(self.observed.shape).index_put_((self.row, self.task), numbers)


def without_rows(whole: Marginals, gain: Tensor, precision: Tensor, alpha: Tensor, observed: Tensor) -> Marginals:
    """The marginals at some training rows, (t, k), once all that each row itself observed is taken out.

    With C = K + S over the entries and α = C⁻¹y, ``precision`` P is a row's block of C⁻¹, (t, k, k), and ``gain`` H
    that of K C⁻¹. The mean loses H P⁻¹α, and the covariance gains H P⁻¹Hᵀ.
    """
    gain, identity = gain * observed.unsqueeze(-2), torch.eye(gain.shape[-1], dtype=gain.dtype, device=gain.device)
    precision = precision.where(observed.unsqueeze(-1) & observed.unsqueeze(-2), identity)
    solved = torch.linalg.solve_ex(precision, gain.mT).result.mT
    mean = whole.mean - (solved * (alpha * observed).unsqueeze(-2)).sum(-1)
    variance = whole.variance + (solved * gain).sum(-1).clamp_min(0)
    return Marginals(mean.to(whole.mean.dtype), variance.to(whole.mean.dtype))
