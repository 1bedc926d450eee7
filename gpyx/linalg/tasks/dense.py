"""Several tasks under any kernels, by a dense matrix of the N observed entries, in O(N³)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import MatmulLinearOperator
from torch import Tensor

from ..._group import ALONE
from ..._modules import evaluated
from ..cholesky import add_diagonal, cholesky
from ..chunks import map_rows, row_slices
from ..dense import CovarianceFunction, cross_covariance, dense_terms
from ..elementwise import Kronecker
from ..exact import ExactSum
from ..interface import Marginals, Terms
from ..sites import Observations
from .entries import Entries, without_rows


@dataclass(frozen=True)
class DenseTasks:
    """The covariance of the ``entries`` at the rows ``x``, (n, d). The shared kernels are evaluated once for a row."""

    kernels: Sequence[CovarianceFunction]
    """The k_q, and then any kₜ."""
    new_kernels: Sequence[CovarianceFunction]
    """The same as new rows have them with each other."""
    shared: Sequence[Tensor]
    """The B_q."""
    x: Tensor
    entries: Entries
    group = ALONE

    @property
    def num_rows(self) -> int:
        return len(self.entries)

    def _identity(self) -> Tensor:
        return torch.eye(len(self.entries.counts), dtype=self.x.dtype, device=self.x.device)

    def _own(self) -> list[tuple[CovarianceFunction, Tensor]]:
        return [(k, self.x[rows]) for k, rows in zip(self.kernels[len(self.shared) :], self.entries.rows, strict=False)]

    def matrix(self) -> Tensor:
        """The N × N prior covariance."""
        row, tasks = self.entries.row, self._identity()[self.entries.task]
        terms = [
            evaluated(kernel, self.x).index_select(0, row).index_select(1, row) * (tasks @ shared @ tasks.mT)
            for kernel, shared in zip(self.kernels, self.shared, strict=False)
        ]
        own = [evaluated(kernel, x) for kernel, x in self._own() if len(x)]
        return reduce(torch.add, [*terms, torch.block_diag(*own)] if own else terms)

    def cross(self, x: Tensor) -> Tensor:
        """The covariance of all tasks at new rows with the entries, (..., t, k, N), in float64."""
        row, task = self.entries.row, self.entries.task
        pairs = zip(self.kernels, self.shared, strict=False)
        terms = [(cross_covariance(kernel, x, self.x).index_select(-1, row), shared) for kernel, shared in pairs]
        if own := [cross_covariance(kernel, x, rows) for kernel, rows in self._own() if len(rows)]:
            terms.append((torch.cat(own, -1), self._identity()))
        return reduce(torch.add, (values.unsqueeze(-2) * shared[:, task] for values, shared in terms))

    def _new_terms(self) -> list[tuple[CovarianceFunction, Tensor]]:
        return list(zip(self.new_kernels, [*self.shared, *self._identity().diag_embed()], strict=False))

    def variance(self, x: Tensor) -> Tensor:
        """The prior variances at new rows, (..., t, k)."""
        terms = [evaluated(k, x, diag=True).unsqueeze(-1) * shared.diagonal() for k, shared in self._new_terms()]
        return torch.stack(terms).sum(0)

    def prior(self, x: Tensor) -> tuple[Tensor, ExactSum]:
        """The zero mean, (..., t, k), and the lazy covariance at new rows, in which the task changes fastest."""
        terms = (Kronecker(to_linear_operator(k(x)), to_linear_operator(shared)) for k, shared in self._new_terms())
        return x.new_zeros(*x.shape[:-1], len(self.entries.counts)), ExactSum(*terms)

    def _flat(self, sites: Observations) -> Observations:
        return Observations(*(self.entries.of(table).double() for table in sites))

    def terms(self, sites: Observations) -> Terms:
        return dense_terms(self.matrix(), self._flat(sites))

    def condition(self, sites: Observations, earlier: object = None) -> "DenseTaskPosterior":
        values, variance = self._flat(sites)
        factor = cholesky(add_diagonal(self.matrix().double(), variance))
        return DenseTaskPosterior(self, factor, torch.cholesky_solve(values, factor).squeeze(-1))

    def cavities(self, sites: Observations, posterior: "DenseTaskPosterior") -> Marginals:
        inverse, positions = torch.cholesky_inverse(posterior.factor), self.entries.positions()

        def at(rows: slice) -> Marginals:
            x, own = self.x[rows], positions[rows]
            cross, precision = self.cross(x), inverse[own.unsqueeze(-1), own.unsqueeze(-2)]
            gain, observed = cross @ inverse[own].mT, self.entries.observed[rows]
            return without_rows(posterior.at(x, cross), gain, precision, posterior.alpha[own], observed)

        return Marginals(*map_rows(at, posterior.slices(self.x)))


@dataclass(frozen=True)
class DenseTaskPosterior:
    """The ``prior`` given its entries, whose covariance with the noise is ``factor`` ``factor``ᵀ."""

    prior: DenseTasks
    factor: Tensor
    alpha: Tensor

    def slices(self, x: Tensor) -> list[slice]:
        width = x.shape[:-2].numel() * len(self.prior.entries.counts) * len(self.alpha)
        return row_slices(x.shape[-2], width, x.device, fewest=128)

    def _root(self, cross: Tensor) -> Tensor:
        """Of what the data takes from the prior covariance."""
        rows = torch.linalg.solve_triangular(self.factor.mT, cross.flatten(0, -2), upper=True, left=False)
        return rows.reshape(cross.shape)

    def at(self, x: Tensor, cross: Tensor) -> Marginals:
        variance = (self.prior.variance(x) - self._root(cross).square().sum(-1)).clamp_min(0)
        return Marginals((cross @ self.alpha).to(x.dtype), variance.to(x.dtype))

    def marginals(self, *inputs: Tensor) -> Marginals:
        def at(rows: slice) -> Marginals:
            x = inputs[0][..., rows, :]
            return self.at(x, self.prior.cross(x))

        return Marginals(*map_rows(at, self.slices(inputs[0])))

    def joint(self, x: Tensor) -> tuple[Tensor, LinearOperator]:
        """As :meth:`DenseTasks.prior`."""
        cross = self.prior.cross(x)
        root = self._root(cross).flatten(-3, -2).to(x.dtype)
        covariance = ExactSum(*self.prior.prior(x)[1].linear_ops, MatmulLinearOperator(-root, root.mT))
        return (cross @ self.alpha).to(x.dtype), covariance
