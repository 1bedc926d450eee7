"""From rows to the weights' posterior, by the cheapest products that are fine enough.

Features in float32 have three routes: plain products, whitened ones, and float64 with a warning. A sample of the rows
foretells which of the first two will do, so that no pass is wasted, and the result is then checked. The route depends
on the arguments alone, and all batch members and all ranks take the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._group import ALONE, Group
from .._warn import warn
from ..exceptions import PrecisionWarning
from .cholesky import add_diagonal, cholesky, try_cholesky
from .features import Features
from .precision import product_rounding
from .preconditioner import Preconditioner, holds_unwhitened
from .sites import Sites
from .sums import Sums, System, Weighted, accumulate, weighted

_SAMPLE_PER_FEATURE = 4
_LEAST_SAMPLE = 512
_LEAST_STRIDE = 4
"""A sample that is a larger share of the rows than this saves too little."""
_RUNS = 16
_MAX_STEP_ERROR = 1e-2
"""The most that the step from a rough mean may add to the rounding of the quadratic form, without another pass."""
PRECISION_MATRIX = "The precision matrix of the features' weights"


class Layout(NamedTuple):
    """How a pass goes over the rows."""

    slices: Sequence[slice]
    """This rank's chunks."""
    dtype: torch.dtype
    """That of the features."""
    num_rows: int
    """On all ranks together, and with any whose sums are known already."""
    group: Group = ALONE
    sample: Sequence[slice] = ()
    """From :func:`sample_slices`."""


def sample_slices(slices: Sequence[slice], num_rows: int, num_features: int, *, in_runs: bool) -> list[slice]:
    """Chunks of an evenly spread sample of this rank's rows, or none if the ``num_rows`` of all ranks are few.

    Rows that can be read only in ranges are sampled ``in_runs``. No chunk is longer than the first of ``slices``.
    """
    stride, end, most = (
        num_rows // max(_SAMPLE_PER_FEATURE * num_features, _LEAST_SAMPLE),
        slices[-1].stop,
        slices[0].stop,
    )
    if stride < _LEAST_STRIDE:
        return []
    if not in_runs:
        stride |= 1  # an even one would meet only some columns of most grids
        return [slice(start, min(start + most * stride, end), stride) for start in range(0, end, most * stride)]
    length = min(max(end // (stride * _RUNS), 1), most)
    return [slice(start, min(start + length, end)) for start in range(0, end, length * stride)]


def warn_of_float64(dtype: torch.dtype, device: torch.device) -> None:
    """Say that whitening was not enough."""
    message = (
        f"The signal is too strong for the noise to sum these rows in {dtype}, so the products were taken again in "
        "float64. Use float64 from the start, or raise min_noise, to save that time."
    )
    if product_rounding(dtype, device) > torch.finfo(dtype).eps:
        message += ' Products are now rounded to TF32 or less: torch.set_float32_matmul_precision("highest") helps.'
    warn(message, PrecisionWarning)


def _attempt(sums: Sums, dtype: torch.dtype, *, preconditioned: bool = False) -> tuple[System, Tensor]:
    """The system, and for each batch member whether it has a factor."""
    factor, failed = try_cholesky(add_diagonal(sums.gram, 1.0))
    return System(sums, factor, torch.cholesky_solve(sums.projection, factor), dtype, preconditioned), ~failed


def _with_positive_weights(chunk: Weighted) -> Weighted:
    """In a sample, negative precisions could outweigh the rest by chance."""
    return chunk._replace(sites=chunk.sites._replace(weight=chunk.sites.weight.abs()))


@torch.no_grad()
def _foretold(features: Callable[[slice], Features], sites: Sites, layout: Layout) -> Sums:
    """The sums of the sample, scaled up to all rows."""
    end = layout.slices[-1].stop
    scale = end / sum(len(range(*rows.indices(end))) for rows in layout.sample)
    sums = accumulate(map(_with_positive_weights, weighted(features, layout.sample, sites, layout.dtype)))
    return Sums(*(scale * part for part in sums)).over(layout.group)


def _with_exact_quadratic(
    system: System, features: Callable[[slice], Features], sites: Sites, layout: Layout
) -> System:
    """The system with yᵀ(K + S)⁻¹y from the residuals of its mean, in float64 and O(nm) flops.

    That form is least at the true mean, so the rounding of the mean counts only in the second order.
    """
    with torch.no_grad():
        mean, total = system.mean.detach(), torch.zeros_like(system.sums.quadratic)
        for phi, (weight, target, _, quadratic), _ in weighted(features, layout.slices, sites, torch.float64):
            latent = phi @ mean
            total = total + (quadratic - latent * (2 * target - weight * latent)).sum(-2)
        change = layout.group.sum(total) + mean.square().sum(-2) - system.terms().quadratic
    return replace(system, sums=system.sums._replace(quadratic=system.sums.quadratic + change.detach()))


def _in_low_precision(
    features: Callable[[slice], Features], sites: Sites, layout: Layout, earlier: Sums | None
) -> System | None:
    """The system from products in the features' own precision, unless even whitened ones are too coarse."""
    slices, dtype, num_rows, group, sample = layout

    def agreed(sound: Tensor) -> bool:
        return group.all(bool(sound.all()))

    def plain(sums: Sums) -> System | None:
        system, factored = _attempt(sums, dtype)
        return system if agreed(factored & holds_unwhitened(system, num_rows)) else None

    rough = _foretold(features, sites, layout).plus(earlier) if sample else None
    attempts = 2  # a sample can miss rows that matter, and the sums of the first attempt then serve the second
    if rough is None or plain(rough) is not None:
        rough, attempts = accumulate(weighted(features, slices, sites, dtype)).over(group).plus(earlier), 1
        if (system := plain(rough)) is not None:
            return system
    for _ in range(attempts):
        preconditioner = Preconditioner.of(rough.gram, rough.projection, dtype)
        whitened = accumulate(map(preconditioner.applied, weighted(features, slices, sites, dtype))).over(group)
        rough = preconditioner.restored(whitened).plus(earlier)
        system, factored = _attempt(rough, dtype, preconditioned=True)
        step = system.mean - preconditioner.centre
        sound = preconditioner.holds(whitened.gram, rough.gram, system.whitening, system.mean, step, num_rows)
        error = product_rounding(dtype, step.device) * (system.factor.mT @ step).square().sum(-2)
        holds, is_far = torch.stack([(factored & sound).all(), (error > _MAX_STEP_ERROR).any()]).tolist()
        if group.all(holds):
            mend = earlier is None and group.any(is_far)
            return _with_exact_quadratic(system, features, sites, layout) if mend else system
    return None


def solve_system(
    features: Callable[[slice], Features], sites: Sites, layout: Layout, earlier: Sums | None = None
) -> System:
    """Sum over the rows with these ``features`` and float64 ``sites``, add the ``earlier`` sums, and solve."""
    if layout.dtype != torch.float64 and (system := _in_low_precision(features, sites, layout, earlier)) is not None:
        return system
    sums = accumulate(weighted(features, layout.slices, sites, torch.float64)).over(layout.group).plus(earlier)
    if layout.dtype != torch.float64:
        warn_of_float64(layout.dtype, sums.gram.device)
    return float64_system(sums)


def float64_system(sums: Sums) -> System:
    """The system of sums whose products were in float64."""
    factor = cholesky(add_diagonal(sums.gram, 1.0), PRECISION_MATRIX)
    return System(sums, factor, torch.cholesky_solve(sums.projection, factor), torch.float64)
