"""How far apart typical rows are, in each column and in all together. Starting lengthscales follow from it."""

import torch
from torch import Tensor

from .rows import choose_rows
from .units import Units

_ROWS = 2048
_PAIRED_ROWS = 256
_TYPICAL_SHARE = 0.9
_WILD = 4.0
"""Half of a range counts up to so many spreads. It is 1.1 for a uniform column, and about 2 for a normal one."""
_MOST_DISTANCE = 5.0
"""In lengthscales. Under half of each range, typical rows are so far apart when there are some 36 inputs.
Rows that are further apart are brought to half of that."""


def thinned(table: Tensor, count: int) -> Tensor:
    """All rows of (..., n, c), or a fixed random choice of ``count``."""
    size = table.shape[-2]
    return table if size <= count else table.index_select(-2, choose_rows(size, count, 0).to(table.device))


def half_range(x: Tensor) -> Tensor:
    """Half of each column's range, or 1 for a constant column, shape (..., 1, d)."""
    half = (x.amax(-2, keepdim=True) - x.amin(-2, keepdim=True)) / 2
    return half.where(half > 1e-9 * Units.of(x).scale, 1.0)


def spread(x: Tensor) -> Tensor:
    """How far from its column's median nine in ten of the other values lie, shape (..., 1, d).

    A few wild values do not change it. Nor does a column that is mostly zero get a spread of zero.
    """
    few = thinned(x, _ROWS)
    gaps = (few - few.median(-2, keepdim=True).values).abs().sort(-2, descending=True).values
    count = (gaps > 0).sum(-2, keepdim=True)
    typical = gaps.gather(-2, ((1 - _TYPICAL_SHARE) * (count - 1)).ceil().long().clamp_min(0))
    return typical.where(count > 0, half_range(x))


def typical_distance(x: Tensor) -> Tensor:
    """The median distance between two rows that differ, or 1 if none do, shape (..., 1, 1)."""
    few = thinned(x, _PAIRED_ROWS)
    distances = row_distances(few, few)
    return distances.where(distances > 0, torch.nan).flatten(-2).nanmedian(-1).values.nan_to_num(1.0)[..., None, None]


def row_distances(first: Tensor, second: Tensor) -> Tensor:
    """Euclidean distances, (..., n, m), which are exactly zero for equal rows."""
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def reach(x: Tensor) -> Tensor:
    """Half of each column's range without its wild values, and more if so many columns would isolate each row."""
    lengths = half_range(x).minimum(_WILD * spread(x))
    distance = typical_distance(x / lengths)
    return lengths * (2 * distance / _MOST_DISTANCE).where(distance > _MOST_DISTANCE, 1.0)
