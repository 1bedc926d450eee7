"""The posterior of a low-rank prior at its own rows, for the many natural sites that EP and Laplace's method try.

Features in float32 are whitened once for all sites, by their own Gram matrix, so a solution depends on its sites alone
and no route has to be chosen on the host. No rough mean is known beforehand. The mean is corrected once instead, by the
residuals that it leaves. Those take only O(nm) flops and are in float64, or the end of an iteration would depend on the
rounding along its way.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property, reduce

import torch
from torch import Tensor

from ..exceptions import NumericalError
from .cholesky import cholesky, cholesky_or_nan, log_determinant
from .chunks import map_rows, take_rows
from .features import Features
from .magnified import Magnification, is_too_coarse
from .natural import FLOAT64_ROUNDING, IMPROPER
from .precision import product_rounding, rounded
from .preconditioner import Preconditioner
from .products import add_lower_gram, mirrored, triangular_product
from .sites import NaturalSites
from .solve import PRECISION_MATRIX, Layout
from .sums import Sums, System


def _total(parts: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, parts)


class LowRankSolver:
    """Solves for constant ``features`` in the layout's precision, with a float64 diagonal. It may ``keep`` them."""

    def __init__(
        self,
        features: Callable[[slice], Features],
        layout: Layout,
        magnifications: Sequence[Magnification] = (),
        *,
        keep: bool,
    ) -> None:
        def chunk(index: int) -> Features:
            return features(layout.slices[index])

        self.layout, self.numbers = layout, {rows.start: index for index, rows in enumerate(layout.slices)}
        self.magnifications = magnifications
        self.identity: Tensor | None = None
        self.features = chunks = cache(chunk) if keep else chunk
        self.summed, self.preconditioner = chunks, None
        if layout.dtype != torch.float64:
            self.preconditioner = preconditioner = self._whitening_all_rows()

            def whitened(index: int) -> Features:
                own = chunks(index)
                return own._replace(phi=preconditioner.whiten(own.phi))

            self.summed = cache(whitened) if keep else whitened

    def _whitening_all_rows(self) -> Preconditioner:
        """That of one weight so large that the prior no longer counts, which serves any smaller one too."""
        gram = None
        for index in self.numbers.values():
            phi = self.features(index).phi
            gram = add_lower_gram(gram, phi, phi.new_ones(1, 1, dtype=torch.float64))
        assert gram is not None
        gram, limits = self.layout.group.sum(mirrored(gram)), torch.finfo(self.layout.dtype)
        size = gram.diagonal(dim1=-2, dim2=-1).mean(-1).clamp_min(limits.tiny)[..., None, None]
        return Preconditioner.of(gram / (limits.eps * size), torch.zeros_like(gram[..., :1]), self.layout.dtype)

    def __call__(self, sites: NaturalSites, checked: bool = True) -> "LowRankSolution":
        return LowRankSolution(self, sites, checked)


class LowRankSolution:
    """The posterior of f = φᵀw + e at the training rows, where e has the variance of the features' diagonal."""

    def __init__(self, solver: LowRankSolver, sites: NaturalSites, checked: bool) -> None:
        self._solver, self._moments = solver, tuple[Tensor, ...]()
        # Once e is integrated out, the sites are divided by ``total``, which is None for features without a diagonal.
        self._sites: list[tuple[Tensor, Tensor, Tensor | None]] = []
        gram, projections, logdets = None, [], []
        for index, rows in enumerate(solver.layout.slices):
            (phi, diagonal, _, _), (weight, target), total = solver.summed(index), take_rows(sites, rows), None
            if diagonal is not None:
                total = (diagonal * weight).add_(1)
                weight, target = weight / total, target / total
                logdets.append(total.log().sum((-2, -1)))
            self._sites.append((weight, target, total))
            gram = add_lower_gram(gram, phi, weight)
            projections.append((phi.mT @ target.to(phi.dtype)).double())
            del phi  # so that the next chunk reuses this memory while it is still in the cache
        assert gram is not None
        gram, projection, *of_rows = solver.layout.group.sums(
            [gram, *map(_total, filter(None, [projections, logdets]))]
        )
        if solver.preconditioner is not None:
            self._whitened_gram = gram = mirrored(gram)
            gram, projection = solver.preconditioner.restored_products(gram, projection)
        self._gram = gram
        matrix = gram + self._identity(gram)  # of which a factor reads only the lower triangle
        self._factor = cholesky_or_nan(matrix)
        self.logdet = _total([*of_rows, log_determinant(self._factor)])
        if checked and not self.logdet.isfinite().all():
            self._factor = cholesky(mirrored(matrix), PRECISION_MATRIX)
            self.logdet = _total([*of_rows, log_determinant(self._factor)])
            if not self.logdet.isfinite().all():
                raise NumericalError(IMPROPER)
        self._projection, self._weights = projection, torch.cholesky_solve(projection, self._factor)

    def _identity(self, like: Tensor) -> Tensor:
        if self._solver.identity is None:
            self._solver.identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        return self._solver.identity

    @cached_property
    def _whitening(self) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, self._identity(self._factor), upper=False)

    def with_shift(self, shift: Tensor) -> "LowRankSolution":
        """That of the same precisions with another ``shift``, in O(nm)."""
        other, solver = copy.copy(self), self._solver
        vars(other).pop("_correction", None)
        other._moments, other._sites, projections = (), [], []
        for index, (rows, (weight, _, total)) in enumerate(zip(solver.layout.slices, self._sites, strict=True)):
            target = shift[..., rows, :] if total is None else shift[..., rows, :] / total
            other._sites.append((weight, target, total))
            projections.append(solver.features(index).phi.double().mT @ target)
        other._projection = solver.layout.group.sum(_total(projections))
        other._weights = torch.cholesky_solve(other._projection, self._factor)
        return other

    def system(self) -> System:
        """The weights' posterior, for a backward pass. Of the sums, only those of the features are filled in."""
        whitened, nothing = self._solver.preconditioner is not None, torch.zeros_like(self.logdet)
        mean = self._weights + self._correction[1] if whitened else self._weights
        sums = Sums(mirrored(self._gram), self._projection, nothing.unsqueeze(-1), nothing, nothing)
        return System(sums, self._factor, mean, self._solver.layout.dtype, whitened)

    @property
    def rounding(self) -> Tensor:
        strength = self._gram.diagonal(dim1=-2, dim2=-1).sum(-1)
        if self._solver.preconditioner is None:
            return FLOAT64_ROUNDING * strength
        return product_rounding(self._solver.layout.dtype, strength.device) * strength.abs().sqrt()

    def holds(self) -> bool:
        """Whether the products were fine enough for these sites. Below float64 it waits for the device."""
        if (preconditioner := self._solver.preconditioner) is None:
            return True
        step, layout = self._correction[1], self._solver.layout
        sound = preconditioner.holds(
            self._whitened_gram, self._gram, self._whitening, self._weights + step, step, layout.num_rows
        )
        if self._solver.magnifications:
            strength = self._gram.diagonal(dim1=-2, dim2=-1).abs().sum(-1) / layout.num_rows
            sound = sound & ~is_too_coarse(self._solver.magnifications, strength, layout.dtype)
        return layout.group.all(bool(sound.all()))

    @cached_property
    def _correction(self) -> tuple[Tensor, Tensor]:
        """Φμ for the first mean μ of the weights, and the step from μ that its residuals ask for."""
        solver, pulls = self._solver, []

        def at(rows: slice) -> list[Tensor]:
            index = solver.numbers[rows.start]
            phi, (weight, target, _) = solver.features(index).phi.double(), self._sites[index]
            rough = phi @ self._weights
            pulls.append(phi.mT @ torch.addcmul(target, weight, rough, value=-1))
            return [rough]

        (rough,) = map_rows(at, solver.layout.slices)
        return rough, torch.cholesky_solve(solver.layout.group.sum(_total(pulls)) - self._weights, self._factor)

    def _project(self, whitening: Tensor | None) -> tuple[Tensor, ...]:
        """The mean, α and, given the inverse of the factor, the variance, in one pass over the rows."""
        solver = self._solver
        rough, weights = (None, self._weights) if solver.preconditioner is None else self._correction

        def at(rows: slice) -> tuple[Tensor, ...]:
            index = solver.numbers[rows.start]
            (phi, diagonal, _, _), (weight, target, total) = solver.features(index), self._sites[index]
            mean = phi @ weights.to(phi.dtype)
            mean = mean if rough is None else rough[..., rows, :] + mean
            alpha = torch.addcmul(target, weight, mean, value=-1)
            spread = [] if whitening is None else [_squared_norms(whitening, phi)]
            if diagonal is None or total is None:
                return mean, alpha, *spread
            return mean.addcmul(diagonal, alpha), alpha, *(diagonal.addcdiv(part, total) / total for part in spread)

        return map_rows(at, solver.layout.slices)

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
        dtype = self._solver.layout.dtype
        self._moments = self._project(self._whitening if dtype == torch.float64 else rounded(self._whitening, dtype))
        return self._moments[2]


def _squared_norms(whitening: Tensor, phi: Tensor) -> Tensor:
    """φᵢᵀA⁻¹φᵢ, (..., n, 1), in float64."""
    return triangular_product(whitening, phi.mT, upper=False).square_().sum(-2).unsqueeze(-1).double()
