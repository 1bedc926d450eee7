"""The starting places of inducing features, in standardised units (Lázaro-Gredilla, 2010, section 4.4).

Points are placed in inputs that are divided by the lengthscales, so that they spread along the inputs that matter.
Frequencies are drawn from the kernel's spectrum.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._random import RandomStream
from .._warn import filtered
from ..data.units import Units
from ..spectra import draw_frequencies
from .base import TabulatedFeatures
from .points import Points
from .windows import Frequency, Multiscale, TimeFrequency

KINDS = ("points", "multiscale", "frequency", "time-frequency")
_KMEANS_ROWS = 10_000
_KMEANS_ITERATIONS = 20

Placement = Callable[[np.ndarray, int, int], np.ndarray]
"""Rows (n, d), a count and a seed, to that many points."""


def _distinct_rows(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The distinct rows, in their order, of a sample that is large enough to place ``count`` points."""
    size = max(_KMEANS_ROWS, 20 * count)
    if len(x) > size:
        x = x[np.random.default_rng(seed).choice(len(x), size, replace=False)]
    return x[np.sort(np.unique(x, axis=0, return_index=True)[1])]


def _random_rows(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Distinct rows. Beyond their number, points on the lines between two of them."""
    random = np.random.default_rng(seed)
    x = random.permutation(_distinct_rows(x, count, seed))[:count]
    first, second = x[random.integers(len(x), size=(2, count - len(x)))]
    return np.concatenate([x, first + random.random((len(first), 1)) * (second - first)])


def _kmeans(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    from sklearn.cluster import KMeans  # slow to import
    from sklearn.exceptions import ConvergenceWarning

    x = _distinct_rows(x, count, seed)
    if len(x) <= count:
        return _random_rows(x, count, seed)
    with filtered("ignore", ConvergenceWarning):  # rows that differ only by rounding share a centre
        return KMeans(count, n_init=1, max_iter=_KMEANS_ITERATIONS, random_state=seed).fit(x).cluster_centers_


def _grid(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The cell centres of an even grid over the rows' range. If it has too many, an evenly spread subset."""
    low, span = x.min(0), np.ptp(x, axis=0)
    sides = np.ones(len(span), dtype=int)
    while sides.prod() < count:
        sides[np.argmax(span / sides)] += 1
    cells = np.indices(tuple(sides[sides > 1])).reshape(-1, sides.prod()).T
    places = np.zeros((count, len(span)))
    places[:, sides > 1] = cells[np.linspace(0, len(cells) - 1, count).round().astype(int)]
    return low + span * (places + 0.5) / sides


PLACEMENTS: dict[str, Placement] = {"kmeans": _kmeans, "grid": _grid, "random": _random_rows}


def _per_class(place: Placement, x: np.ndarray, labels: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each of two classes gets its share of the points, and at least one."""
    second = labels == labels.max()
    if second.all() or count == 1:
        return place(x, count, seed)
    share = int(np.clip(round(count * second.mean()), 1, count - 1))
    return np.concatenate([place(x[~second], count - share, seed), place(x[second], share, seed)])


def place_points(x: Tensor, count: int, placement: str, seed: int, labels: Tensor | None = None) -> Tensor:
    """``count`` points for each batch member of ``x``. With ``labels``, (..., n, 1), k-means goes class by class."""
    place, members = PLACEMENTS[placement], x.detach().reshape(-1, *x.shape[-2:]).cpu().numpy()
    if labels is None or placement != "kmeans":
        points = [place(member, count, seed) for member in members]
    else:
        classes = labels.reshape(members.shape[:2]).cpu().numpy()
        points = [_per_class(place, *member, count, seed) for member in zip(members, classes, strict=True)]
    return torch.from_numpy(np.stack(points)).to(x).reshape(*x.shape[:-2], count, -1)


def start_features(
    kind: str, x: Tensor, lengthscale: Tensor, count: int, placement: str, seed: int, labels: Tensor | None = None
) -> TabulatedFeatures:
    """Features for inputs ``x``, (..., n, d), under a kernel with this ``lengthscale``, (..., 1, d or 1)."""
    lengthscale = lengthscale.detach().to(x).expand(*x.shape[:-2], 1, x.shape[-1])
    if kind in ("points", "multiscale"):
        points = place_points(x / lengthscale, count, placement, seed, labels) * lengthscale
        return Points(points) if kind == "points" else Multiscale(points, widths=lengthscale / 2)
    random, (center, widths) = RandomStream(seed), Units.of(x)
    frequencies = draw_frequencies(count, x.shape[-1], math.inf, random).to(x) / lengthscale
    phases = torch.from_numpy(random.numpy().uniform(0, 2 * math.pi, count))
    if kind == "frequency":
        return Frequency(frequencies, phases=phases, widths=widths, center=center)
    return TimeFrequency(center.expand_as(frequencies), frequencies, phases=phases, widths=widths)
