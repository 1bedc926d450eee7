"""The covariance Φ Φᵀ + diag(d), whose n × m features exist only a chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from .._group import ALONE, Group
from .cholesky import add_diagonal
from .chunks import map_rows, row_slices, take_rows, worth_keeping
from .dense import dense_terms
from .evidence import streamed_terms
from .features import FeatureMap, Features, Inputs
from .interface import Marginals, Posterior, Solver, Terms
from .magnified import is_too_coarse, pending, refine, warn_of_crowding
from .natural import DenseSolution
from .posterior import LowRankPosterior
from .precision import product_rounding
from .sites import NaturalSites, Sites, share_variance, sites_at, widened
from .solve import Layout, sample_slices, solve_system, warn_of_float64
from .sums import outer_square
from .sweeps import LowRankSolution, LowRankSolver

_ROWS_FOR_SIGNAL = 16
_LEAST_REMAINING = 1e3
"""In units of the products' rounding, the least share of a marginal's precision that its cavity may keep."""


@dataclass(frozen=True)
class LowRankCovariance:
    """The covariance that ``feature_map`` gives the rows of ``inputs``. Its methods take O(nm²) time.

    With ``streamed_rows``, the number on all ranks, the inputs are this rank's, and they and the sites may be lazy.
    """

    feature_map: FeatureMap
    inputs: Inputs
    group: Group = ALONE
    streamed_rows: int | None = None
    rows_read: int = 1
    """How many rows of features the map holds at once for each row that it gives."""

    @property
    def num_rows(self) -> int:
        return self.streamed_rows or self.inputs[0].shape[-2]

    def _is_wide(self) -> bool:
        """Whether the n × n problem is the smaller of the two equal ones, and can be formed."""
        return self.streamed_rows is None and self.num_rows < self.first_row.phi.shape[-1]

    def _worth_keeping(self) -> bool:
        return worth_keeping(self.inputs[0].shape[-2], self._width(), self.first_row.phi.device)

    def _width(self) -> int:
        return self.first_row.phi.numel() * self.rows_read

    @cached_property
    def first_row(self) -> Features:
        """The features of one row, which tell their number, batch shape, precision and kinds of residual."""
        with torch.no_grad():
            return self.feature_map(*take_rows(self.inputs, slice(0, 1)))

    def slices(self) -> list[slice]:
        """The chunks of rows."""
        return row_slices(self.inputs[0].shape[-2], self._width(), self.first_row.phi.device)

    def _layout(self) -> Layout:
        slices, phi = self.slices(), self.first_row.phi
        sample = sample_slices(slices, self.num_rows, phi.shape[-1], in_runs=self.streamed_rows is not None)
        return Layout(slices, phi.dtype, self.num_rows, self.group, sample)

    def _features(self, rows: slice) -> Features:
        return self.feature_map(*take_rows(self.inputs, rows))

    def chunks(self) -> Iterator[tuple[slice, Features]]:
        """Each chunk's rows and features."""
        for rows in self.slices():
            yield rows, self._features(rows)

    @torch.no_grad()
    def refine_for(self, sites: Sites) -> bool:
        """Switch inducing features to float64 if their rounding matters beside these ``sites``, and say if it did."""
        coarse = pending(self.feature_map.magnifications)
        if not coarse or (dtype := self.first_row.phi.dtype) == torch.float64:
            return False
        held, count = self.streamed_rows is None, self.inputs[0].shape[-2]
        stride = max(count // _ROWS_FOR_SIGNAL, 1) if held else None  # streamed rows are read only in ranges
        few = self._features(slice(0, count if held else min(_ROWS_FOR_SIGNAL, count), stride))
        signal, residual = few.phi.square().sum(-1, keepdim=True), few.residual()
        signal = signal if residual is None else signal + residual
        # FITC's diagonal acts as more noise. Only rows from all over the data tell how little of it there is.
        diagonal = few.diagonal.amin(-2, keepdim=True) if held and few.diagonal is not None else None
        weight = sites_at(widened(sites), slice(0, count) if held else self.slices()[0]).absorb(diagonal).weight
        strength = signal.mean((-2, -1)) * weight.abs().mean((-2, -1))
        if not self.group.any(bool(is_too_coarse(coarse, strength, dtype).any())):
            return False
        refine(coarse)
        warn_of_crowding(dtype)
        return True

    def terms(self, sites: Sites, solution: LowRankSolution | None = None) -> Terms:
        """With the solver's ``solution`` for these sites, no sums are taken, and only the gradients are right."""
        phi = self.first_row.phi
        if self._is_wide() and self.first_row.penalized is None:
            return dense_terms(self._matrix(), sites)
        if not isinstance(sites, NaturalSites):  # for which the solver has seen to it
            self.refine_for(sites)
        feature_map = self.feature_map
        if solution is not None or (isinstance(sites, NaturalSites) and isinstance(feature_map.scale, Tensor)):
            # The scale joins the features, as these sites pass no gradient on, and the solver has rounded them so.
            feature_map = FeatureMap.sum([feature_map])
        scale = feature_map.scale  # a number is filled in on the device, since a copy from the host would wait for it
        scale = (
            scale.to(phi.device, torch.float64)
            if isinstance(scale, Tensor)
            else phi.new_full((), scale, dtype=torch.float64)
        )
        sites, log_scale = widened(sites).rescaled(torch.atleast_2d(scale))
        one_weight = share_variance(sites) and self.first_row.diagonal is None
        solved = None if solution is None else solution.system()
        function, state, keep = feature_map.function, feature_map.state, self._worth_keeping()
        quadratic, logdet, penalty = streamed_terms(
            function, state, self.inputs, sites, self._layout(), keep_graphs=keep, one_weight=one_weight, solved=solved
        )
        return Terms(quadratic, logdet + self.num_rows * self.group.once(log_scale[..., 0, 0]), penalty)

    def _matrix(self) -> Tensor:
        refine(self.feature_map.magnifications)  # which costs less than their m × m algebra, as the rows are fewer
        features = self.feature_map(*self.inputs)
        matrix = outer_square(features.phi.double())
        return matrix if features.diagonal is None else add_diagonal(matrix, features.diagonal.double())

    def condition(self, sites: Sites, earlier: Posterior | None = None) -> LowRankPosterior:
        if not isinstance(earlier, LowRankPosterior) or not self.group.alone:
            return self.extend(None, sites)
        new = slice(earlier.num_rows, None)
        return LowRankCovariance(self.feature_map, take_rows(self.inputs, new)).extend(earlier, sites_at(sites, new))

    def extend(self, earlier: LowRankPosterior | None, sites: Sites) -> LowRankPosterior:
        """The posterior given the rows that ``earlier`` has seen, and these."""
        self.refine_for(sites)
        sums, seen = (None, 0) if earlier is None else (earlier.system.sums, earlier.num_rows)
        num_rows = seen + self.num_rows
        system = solve_system(self._features, widened(sites), self._layout()._replace(num_rows=num_rows), sums)
        return LowRankPosterior.of(self.feature_map, system, num_rows)

    @torch.no_grad()
    def solver(self, *, in_float64: bool = False) -> Solver:
        if in_float64:
            refine(self.feature_map.magnifications)
        if self._is_wide():
            return partial(DenseSolution, self._matrix())
        layout = self._layout()._replace(dtype=torch.float64) if in_float64 else self._layout()

        @torch.no_grad()
        def features(rows: slice) -> Features:
            phi, diagonal, _, _ = self._features(rows)
            return Features(phi.detach().to(layout.dtype), None if diagonal is None else diagonal.detach().double())

        return LowRankSolver(features, layout, pending(self.feature_map.magnifications), keep=self._worth_keeping())

    def cavities(self, sites: Sites, posterior: Posterior) -> Marginals:
        assert isinstance(posterior, LowRankPosterior)
        self.refine_for(sites)
        sites = widened(sites)

        def at(rows: slice) -> tuple[Tensor, ...]:
            features = self._features(rows)
            weight, target, _, _ = sites_at(sites, rows).absorb(features.diagonal)
            mean, root = posterior.project(features.phi.to(posterior.system.product_dtype))
            variance = root.square().sum(-1, keepdim=True)
            remaining = (1 - weight * variance).clamp_min(torch.finfo(torch.float64).eps)
            least.append(remaining.detach().min())
            mean, variance, residual = (mean - variance * target) / remaining, variance / remaining, features.residual()
            dtype = features.phi.dtype
            return mean.to(dtype), (variance if residual is None else variance + residual).to(dtype)

        least: list[Tensor] = []
        cavities = Marginals(*map_rows(at, self.slices()))
        if not posterior.system.preconditioned:
            return cavities
        # A row that alone pins its own value leaves a cavity that is a small difference.
        dtype, device = posterior.system.product_dtype, cavities.mean.device
        if not self.group.any(bool(torch.stack(least).min() < _LEAST_REMAINING * product_rounding(dtype, device))):
            return cavities
        warn_of_float64(dtype, device)
        system = solve_system(self._features, sites, self._layout()._replace(dtype=torch.float64))
        return self.cavities(sites, LowRankPosterior.of(self.feature_map, system, self.num_rows))
