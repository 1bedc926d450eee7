"""How many inducing points each kernel of a :class:`gpyx.MultitaskGP` needs, and where they start.

Points are taken greedily where the variance that the earlier ones miss is greatest, which is a pivoted Cholesky
factorisation, until what is missed is small beside the noise (Burt, Rasmussen and van der Wilk, 2020).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._modules import evaluated
from ...data.spacing import thinned
from ...inducing import Points
from ...inducing.placement import place_points
from ...kernels.inducing import InducingFeatureKernel, column_lengthscales
from ...kernels.lowrank import is_low_rank
from ...kernels.tasks import TaskKernel
from ...observation.tasks import entries_of
from ...training import Run
from ..starts import take_start

_FEWEST_POINTS, _MOST_POINTS = 16, 256
_MOST_SHARED_WEIGHTS = 2048
"""Those of all shared terms together, whose number an iteration's cost has to the third power."""
_ROWS = 1500
_MISSED_AT_START, _MISSED_AT_END = 1.0, 0.02
"""As shares of the noise variance at a typical row. A fit makes the most of the points that it is given."""
_WORTHWHILE_GROWTH = 1.3


def exact_kernel(kernel: Any) -> Any:
    """The kernel itself, or the one that its inducing points approximate."""
    return kernel.base_kernel if type(kernel) is InducingFeatureKernel else kernel


def _most_points(kernel: TaskKernel) -> int:
    most = _MOST_SHARED_WEIGHTS // kernel.num_loadings
    return max(min(most, _MOST_POINTS), _FEWEST_POINTS)


def approximate(kernel: TaskKernel, x: Tensor, count: int | None, seed: int) -> tuple[int, ...]:
    """Give the parts without features inducing points under VFE, at random rows for now. It says which parts."""
    lacking = tuple(index for index, part in enumerate(kernel.parts()) if not is_low_rank(part))
    z = place_points(x, count or min(len(x), 64 * x.shape[-1], _most_points(kernel)), "random", seed)
    for parts in (kernel.kernels, kernel.own_kernels):
        for index, part in enumerate(parts):
            if not is_low_rank(part):
                parts[index] = InducingFeatureKernel(part, Points(z), approximation="vfe")
    return lacking


class _Need(NamedTuple):
    kernel: InducingFeatureKernel
    rows: Tensor
    """A sample of those at which it counts, in the order in which they are taken."""
    enough: int

    @classmethod
    def of(cls, kernel: InducingFeatureKernel, x: Tensor, tolerance: float) -> "_Need":
        """The greedy choice that leaves a mean variance of at most ``tolerance``."""
        matrix = evaluated(kernel.base_kernel, x).double().cpu().numpy()
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(
            matrix, tol=max(tolerance / 10, 1e-10 * matrix.max()), lower=1
        )
        missed = matrix.trace() - np.square(np.tril(factor[:, :rank])).sum(0).cumsum()
        count = min(int((missed > tolerance * len(x)).sum()) + 1, rank)
        return cls(kernel, x[torch.from_numpy(order - 1).to(x.device, torch.long)], count)

    def meet(self, count: int, seed: int) -> None:
        """Too few points do more at the centres of clusters than at the outermost rows, which are taken first."""
        if self.enough <= count <= len(self.rows):
            self.kernel.inducing._replace(self.rows[:count])
            return
        lengthscale = column_lengthscales(self.kernel.base_kernel, self.rows)
        self.kernel.inducing._replace(place_points(self.rows / lengthscale, count, "kmeans", seed) * lengthscale)


def _needs(model: Any, share: float) -> list[tuple[_Need, int]]:
    """For each kernel whose points are the model's, with the number that it is to get. Own kernels get the same."""
    kernel, rows = model.kernel, model._rows
    x, entries, count = model._standardize_x(rows.x), entries_of(rows), len(kernel.kernels)
    noise = model._get_observation()._noise(model.likelihood, rows.per_row, rows).expand_as(rows.y)
    noise = noise.where(entries.observed, 0.0).sum(0) / entries.observed.sum(0)
    needs = {}
    for index, (part, shared) in enumerate(kernel.terms()):
        if index in model._approximated:
            seen = thinned(x if index < count else x[entries.rows[index - count]], _ROWS)
            needs[index] = _Need.of(part, seen, share / max((shared.diagonal() / noise).max().item(), 1e-30))
    own = max((need.enough for index, need in needs.items() if index >= count), default=0)
    wanted = ((need, need.enough if index < count else own) for index, need in needs.items())
    return [(need, min(max(size, _FEWEST_POINTS), _most_points(kernel))) for need, size in wanted]


def parameters(model: Any) -> list[Tensor]:
    """The points that the model has given to its kernels."""
    return [model.kernel.parts()[index].inducing.raw_z for index in model._approximated]


def _may_resize(model: Any, run: Run) -> bool:
    """An optimiser that is built already holds the present points."""
    are_free = all(raw.requires_grad for raw in parameters(model))
    return model.num_inducing is None and isinstance(run.optimizer, str | type) and are_free


@torch.no_grad()
def place(model: Any, run: Run, *, generously: bool) -> None:
    """Place the points that the user has neither moved nor frozen: as many as the start needs, or ``generously``.

    Rough data gets the most at once. With fewer, VFE would take the detail for noise, and then see no need of more.
    """
    needs = _needs(model, _MISSED_AT_START) if model._approximated else []
    unset = [model._defaults.untouched(need.kernel.inducing.raw_z) for need, _ in needs]
    resize = all(unset) and _may_resize(model, run)
    for (need, count), is_unset in zip(needs, unset, strict=True):
        if is_unset:
            count = min(_most_points(model.kernel), len(model._rows)) if generously else count
            need.meet(count if resize else len(need.kernel.inducing), model._placement_seed)


@torch.no_grad()
def place_again(model: Any, kernel: Any) -> None:
    """Place as many points afresh for one kernel, which has changed."""
    for need, _ in _needs(model, _MISSED_AT_END) if model._approximated else []:
        if need.kernel is kernel:
            need.meet(len(need.kernel.inducing), model._placement_seed)


@torch.no_grad()
def add_missed_to_noise(model: Any) -> None:
    """Start each task's noise above what the points miss. Far below, VFE's penalty would swamp the first steps."""
    x = model._standardize_x(thinned(model._rows.x, _ROWS))
    if model._takes_features(x) and (missed := model.kernel.features(x)(x).penalized) is not None:
        holder = model.likelihood.noise_covar
        take_start(model, {(holder, "noise"): holder.noise + missed.mean(-2)})


@torch.no_grad()
def add_if_too_few(model: Any, run: Run) -> bool:
    """Give more points to the kernels that turn out to need them, and say whether any did."""
    needs = _needs(model, _MISSED_AT_END) if model._approximated and _may_resize(model, run) else []
    growing = [(need, count) for need, count in needs if count > _WORTHWHILE_GROWTH * len(need.kernel.inducing)]
    for need, count in growing:
        need.meet(count, model._placement_seed)
    return bool(growing)
