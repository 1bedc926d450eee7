"""The covariance Φ Φᵀ + diag(d), whose n × m features exist only a chunk at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from .._group import ALONE, Group
from ..exceptions import NumericalError
from .cholesky import add_diagonal, inverse_factor
from .chunks import map_rows, row_slices, take_rows, worth_keeping
from .dense import dense_terms
from .evidence import streamed_terms
from .features import FeatureMap, Features, Inputs
from .interface import Marginals, Posterior, Solver, Terms
from .natural import IMPROPER, DenseSolution
from .posterior import LowRankPosterior
from .sites import NaturalSites, Sites, share_variance, sites_at, widened
from .solve import Layout, sample_slices, solve_system
from .sums import outer_square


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

    def terms(self, sites: Sites) -> Terms:
        phi = self.first_row.phi
        if self._is_wide() and self.first_row.penalized is None:
            return dense_terms(self._matrix(), sites)
        feature_map = self.feature_map
        if isinstance(sites, NaturalSites) and isinstance(feature_map.scale, Tensor):
            feature_map = FeatureMap.sum([feature_map])  # the scale joins the state, as these sites pass no gradient on
        scale = torch.as_tensor(feature_map.scale, dtype=torch.float64, device=phi.device)
        sites, log_scale = widened(sites).rescaled(torch.atleast_2d(scale))
        one_weight = share_variance(sites) and self.first_row.diagonal is None
        function, state, keep = feature_map.function, feature_map.state, self._worth_keeping()
        quadratic, logdet, penalty = streamed_terms(
            function, state, self.inputs, sites, self._layout(), keep_graphs=keep, one_weight=one_weight
        )
        return Terms(quadratic, logdet + self.num_rows * self.group.once(log_scale[..., 0, 0]), penalty)

    def _matrix(self) -> Tensor:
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
        sums, seen = (None, 0) if earlier is None else (earlier.system.sums, earlier.num_rows)
        num_rows = seen + self.num_rows
        system = solve_system(self._features, widened(sites), self._layout()._replace(num_rows=num_rows), sums)
        return LowRankPosterior.of(self.feature_map, system, num_rows)

    @torch.no_grad()
    def solver(self) -> Solver:
        slices = self.slices()
        if self._is_wide():
            return partial(DenseSolution, self._matrix())

        @torch.no_grad()
        def features(rows: slice) -> Features:
            phi, diagonal, _, _ = self.feature_map(*take_rows(self.inputs, rows))
            return Features(phi.detach().double(), None if diagonal is None else diagonal.detach().double())

        if not self._worth_keeping():
            return partial(_LowRankSolution, features, slices, self.group)
        kept = {rows.start: features(rows) for rows in slices}
        return partial(_LowRankSolution, lambda rows: kept[rows.start], slices, self.group)

    def cavities(self, sites: Sites, posterior: Posterior) -> Marginals:
        assert isinstance(posterior, LowRankPosterior)
        sites = widened(sites)

        def at(rows: slice) -> tuple[Tensor, Tensor]:
            features = self.feature_map(*take_rows(self.inputs, rows))
            weight, target, _, _ = sites_at(sites, rows).absorb(features.diagonal)
            mean, root = posterior.project(features.phi.to(posterior.system.product_dtype))
            variance = root.square().sum(-1, keepdim=True)
            remaining = (1 - weight * variance).clamp_min(torch.finfo(torch.float64).eps)
            mean, variance, residual = (mean - variance * target) / remaining, variance / remaining, features.residual()
            dtype = features.phi.dtype
            return mean.to(dtype), (variance if residual is None else variance + residual).to(dtype)

        return Marginals(*map_rows(at, self.slices()))


class _LowRankSolution:
    """The posterior of f = φᵀw + e at the training rows, where e has the variance of the features' diagonal."""

    def __init__(
        self, features: Callable[[slice], Features], slices: list[slice], group: Group, sites: NaturalSites
    ) -> None:
        self._features, self._slices, self._sites = features, slices, sites
        self._system = solve_system(features, sites, Layout(slices, torch.float64, slices[-1].stop, group))
        self.logdet = self._system.terms().logdet
        if not self.logdet.isfinite().all():
            raise NumericalError(IMPROPER)
        self.strength = self._system.sums.gram.diagonal(dim1=-2, dim2=-1).sum(-1)
        self._moments: tuple[Tensor, ...] = ()

    def _project(self, root: Tensor | None) -> tuple[Tensor, ...]:
        """The mean, α and, given a ``root`` of the weights' covariance, the variance, in one pass over the rows."""

        def at(rows: slice) -> tuple[Tensor, ...]:
            phi, diagonal, _, _ = self._features(rows)
            precision, shift = take_rows(self._sites, rows)
            mean = phi @ self._system.mean
            alpha = shift - precision * mean
            spread = [] if root is None else [torch.linalg.vector_norm(phi @ root, dim=-1, keepdim=True).square()]
            if diagonal is None:
                return mean, alpha, *spread
            total = 1 + diagonal * precision
            alpha = alpha / total
            return mean + diagonal * alpha, alpha, *((diagonal + part / total) / total for part in spread)

        return map_rows(at, self._slices)

    @property
    def mean(self) -> Tensor:
        self._moments = self._moments or self._project(None)
        return self._moments[0]

    @property
    def alpha(self) -> Tensor:
        self._moments = self._moments or self._project(None)
        return self._moments[1]

    @cached_property
    def variance(self) -> Tensor:
        self._moments = self._project(inverse_factor(self._system.factor).mT)
        return self._moments[2]
