"""The evidence of y = Φw + r, where each row of r is conditioned on its nearest earlier rows (Vecchia, 1988).

With the kriging weights vᵢ of row i on its neighbours N, and its conditional variance dᵢ with the noise,

    yᵢ − vᵢᵀy_N = (φᵢ − Φ_Nᵀvᵢ)ᵀw + eᵢ        eᵢ ~ N(0, dᵢ), independent

That is a low-rank model with a known noise for each row. The change of variables has a Jacobian of one, so its evidence
and its posterior of w are those of y.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._group import ALONE
from ...exceptions import NumericalError
from ..chunks import map_rows, worth_keeping
from ..interface import Marginals, Posterior, Solver, Terms
from ..lazy import recomputed
from ..lowrank import LowRankCovariance
from ..sites import Observations, Sites
from .basis import Basis
from .kriging import LocalKernel, block_slices, combine, gather, krige, with_floor
from .neighbors import Conditioning, NeighborSearch
from .posterior import VecchiaPosterior

NOT_GAUSSIAN = "VecchiaKernel and VecchiaGP need Gaussian noise. For another likelihood use InducingGP or SSGP."
_KEPT_CHUNKS = 8


class Whitened(NamedTuple):
    """The terms as a low-rank model."""

    covariance: LowRankCovariance
    sites: Observations


@dataclass(frozen=True)
class VecchiaCovariance:
    """The covariance of the rows of ``basis``. It takes O(n(k³ + km + m²)) time for k neighbours and m features.

    Args:
        search: Finds the ``num_neighbors`` rows on which a training row is conditioned, and the
            ``num_prediction_neighbors`` for a prediction.
        chosen: The terms of the evidence, in place of those that ``search`` gives. If they are a sample, its parts are
            scaled up to all rows.
    """

    local: LocalKernel
    basis: Basis
    search: NeighborSearch
    num_neighbors: int
    num_prediction_neighbors: int
    chosen: Conditioning | None = None
    group = ALONE

    @cached_property
    def conditioning(self) -> Conditioning:
        return self.search.conditioning(self.num_neighbors) if self.chosen is None else self.chosen

    @property
    def num_rows(self) -> int:
        return len(self.basis.x)

    def with_terms(self, terms: Conditioning) -> "VecchiaCovariance":
        """The same covariance, whose evidence comes from these terms."""
        return replace(self, chosen=terms)

    def _residuals(self, sites: Sites) -> Observations:
        """The sites in float64, with the global kernel's diagonal as part of their noise."""
        if not isinstance(sites, Observations):
            raise TypeError(NOT_GAUSSIAN)
        diagonal, noise = self.basis.diagonal, sites.variance.double()
        return Observations(sites.values.double().contiguous(), noise if diagonal is None else noise + diagonal)

    def _conditionals(self, state: Sequence[Tensor], rows: slice) -> Tensor:
        """For some terms, side by side: d over the scale, y − vᵀy_N, and with features the weights (−v, 1)."""
        x, values, noise, *own = state
        index, count = self.conditioning.index[rows], self.conditioning.index.shape[-1] - 1
        absent = index[:, :-1] == index[:, -1:] if rows.start < self.conditioning.num_short else None
        noises = gather(noise, index).squeeze(-1)
        weights, variance, prior = krige(self.local.function(own, gather(x, index).double()), noises[:, :-1], absent)
        weights = torch.nn.functional.pad(-weights, (0, 1), value=1.0)
        parts = [variance + with_floor(noises[:, -1:], prior, count), combine(values, index, weights)]
        return torch.cat([*parts, weights] if self.basis.size else parts, -1)

    def whitened(self, residuals: Observations) -> Whitened:
        """The low-rank model of the terms."""
        index, x = self.conditioning.index, self.basis.x
        state = (x, residuals.values, residuals.variance / self.local.scale, *self.local.state)
        slices = block_slices(len(index), index.shape[-1] - 1, x.shape[-1], x.device)
        if worth_keeping(len(index), index.shape[-1] * (index.shape[-1] + x.shape[-1]), x.device, chunks=_KEPT_CHUNKS):
            (table,) = map_rows(lambda rows: [self._conditionals(state, rows)], slices)
        else:
            table = recomputed(self._conditionals, state, slices, total=False)
        variance, values, weights = table.tensor_split([1, 1 + residuals.values.shape[-1]], -1)
        variance = variance * self.local.scale
        if not (variance > 0).all():
            raise NumericalError(
                "The covariance of some rows' neighbours is not positive definite. Check the local kernel and its "
                "parameters, or raise min_noise."
            )
        return Whitened(self.basis.whitened(index, weights), Observations(values, variance))

    def _with_fine_features(self, sites: Sites) -> tuple[Observations, Whitened]:
        """The residuals and their terms, whose variances tell whether the global features are rounded too coarsely."""
        residuals = self._residuals(sites)
        whitened = self.whitened(residuals)
        return self._with_fine_features(sites) if self.basis.refine_for(whitened.sites) else (residuals, whitened)

    def conditional_variances(self, sites: Sites) -> Tensor:
        """The variance dᵢ of each term, (terms, 1)."""
        return self.whitened(self._residuals(sites)).sites.variance

    def squared_errors(self, sites: Sites) -> Tensor:
        """The square of each term's error in units of √dᵢ, at the posterior mean of w, (terms, k)."""
        covariance, (values, variance) = self.whitened(self._residuals(sites))
        if self.basis.size:
            values = values - covariance.condition(Observations(values, variance)).marginals(*covariance.inputs).mean
        return values.square() / variance

    def terms(self, sites: Sites) -> Terms:
        covariance, (values, variance) = self._with_fine_features(sites)[1]
        importance = self.conditioning.importance
        if importance is None:
            terms = covariance.terms(Observations(values, variance))
        else:  # a density to a power is one of less variance, but for its constant
            terms = covariance.terms(Observations(values, variance / importance))
            terms = terms._replace(logdet=terms.logdet + ((importance - 1) * variance.log() + importance.log()).sum())
        return Terms(*(part * (self.num_rows / covariance.num_rows) for part in terms))

    def condition(self, sites: Sites, earlier: Posterior | None = None) -> VecchiaPosterior:
        if self.basis.size:
            residuals, (covariance, whitened) = self._with_fine_features(sites)
        else:  # there are no weights to find, and a prediction needs only its own neighbours
            residuals = self._residuals(sites)
            covariance, whitened = self._no_terms(residuals)
        count = self.num_prediction_neighbors
        return VecchiaPosterior(self.local, self.basis, residuals, covariance.condition(whitened), self.search, count)

    def _no_terms(self, residuals: Observations) -> Whitened:
        row = torch.ones_like(residuals.values[:1])
        return Whitened(self.basis.whitened(row, row), Observations(row, row[:, :1]))

    def solver(self, *, in_float64: bool = False) -> Solver:
        raise TypeError(NOT_GAUSSIAN)

    def cavities(self, sites: Sites, posterior: Posterior, rows: Tensor | None = None) -> Marginals:
        """Each row, or each of these, kriged from its nearest others, under the posterior that w has without it."""
        assert isinstance(posterior, VecchiaPosterior)
        if not self.basis.size:
            return posterior.left_out(None, rows)
        if not self.num_neighbors:
            return posterior.left_out(partial(self._own_influence, posterior), rows)
        error, root = self._influence(posterior)
        return posterior.left_out(lambda numbers: (error[numbers], root[numbers]), rows)

    def _own_influence(self, posterior: VecchiaPosterior, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`_influence` of some rows where no row has neighbours, so that nothing is kept for all of them."""
        basis, (values, noise), index = posterior.basis, posterior.residuals, numbers.unsqueeze(-1)
        prior = posterior.local(basis.x[numbers].double(), diag=True).unsqueeze(-1)
        weight = (prior + with_floor(gather(noise, numbers), prior, 0)).rsqrt()
        mean, root = posterior.weights.project(basis.combined(index, weight).phi.double())
        return values[numbers] * weight - mean, root

    def _influence(self, posterior: VecchiaPosterior) -> tuple[Tensor, Tensor]:
        """What each row tells of w beyond all the others: an observation of ψᵢᵀw with unit noise.

        For the sparse precision Q of r, ψᵢ = (QΦ)ᵢ / √Qᵢᵢ, and the observation is (Qy)ᵢ / √Qᵢᵢ. The results are the
        observation less its posterior mean, (n, k), and a root of the posterior variance of ψᵢᵀw, (n, m).
        """
        covariance, (values, variance) = self.whitened(posterior.residuals)
        index, weights = covariance.inputs
        totals = values.new_zeros(self.num_rows, values.shape[-1] + self.basis.size)
        for rows, features in covariance.chunks():
            mean, root = posterior.weights.project(features.phi.double())
            own = torch.cat([values[rows] - mean, root], -1) / variance[rows]
            for place in range(index.shape[-1]):
                totals.index_add_(0, index[rows, place], own * weights[rows, place, None])
        precision = values.new_zeros(self.num_rows).index_add_(0, index.flatten(), (weights**2 / variance).flatten())
        error, root = totals.mul_(precision.rsqrt().unsqueeze(-1)).tensor_split([values.shape[-1]], -1)
        return error, root
