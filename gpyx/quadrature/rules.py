"""Rules for expectations under a standard normal distribution in many dimensions. Each gives (nodes, weights)."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy

from .._random import RandomStream

Rule = tuple[np.ndarray, np.ndarray]

_SOBOL_BITS = 30
_MAX_LEVEL = 11


def monte_carlo(num_nodes: int, num_dims: int, random: RandomStream) -> Rule:
    """Independent draws with equal weights."""
    return random.numpy().standard_normal((num_nodes, num_dims)), np.full(num_nodes, 1 / num_nodes)


def sobol_points(num_nodes: int, num_dims: int, random: RandomStream) -> np.ndarray:
    """Scrambled Sobol points strictly inside the unit cube. They are most even when their number is a power of two."""
    engine = scipy.stats.qmc.Sobol(num_dims, bits=_SOBOL_BITS, seed=random.seed())
    return engine.random_base2(math.ceil(math.log2(num_nodes)))[:num_nodes] + 0.5 / 2**_SOBOL_BITS


def quasi_monte_carlo(num_nodes: int, num_dims: int, random: RandomStream) -> Rule:
    """Scrambled Sobol points with equal weights."""
    return scipy.special.ndtri(sobol_points(num_nodes, num_dims, random)), np.full(num_nodes, 1 / num_nodes)


def sparse_grid(max_nodes: int, num_dims: int) -> Rule:
    """The finest Smolyak grid with at most ``max_nodes`` nodes. Some of its weights are negative.

    Each axis has Fejér's second rule in the probability Φ(u), with 1, 3, 7, … nested nodes. Unlike Gauss-Hermite
    nodes, these grow denser in proportion to their number, which a narrow integrand needs.
    """
    level = 0
    while level < _MAX_LEVEL and sparse_grid_size(level + 1, num_dims) <= max_nodes:
        level += 1
    differences = [_fejer_difference(own, level) for own in range(level + 1)]
    total: dict[tuple[tuple[int, int], ...], float] = defaultdict(float)
    middle = 2**level
    for axes, levels in _refinements(level, num_dims):
        for choice in itertools.product(*(differences[own] for own in levels)):
            key = tuple((axis, place) for axis, (place, _) in zip(axes, choice, strict=True) if place != middle)
            total[key] += math.prod(weight for _, weight in choice)
    nodes = np.zeros((len(total), num_dims))
    for row, key in enumerate(total):
        for axis, place in key:
            nodes[row, axis] = scipy.special.ndtri(math.sin(math.pi * place / (4 * middle)) ** 2)
    return nodes, np.array(list(total.values()))


def sparse_grid_size(level: int, num_dims: int) -> int:
    """The number of nodes of the grid whose axes' levels, counted from 0, sum to at most ``level``."""
    return sum(2**used * math.comb(used + num_dims - 1, used) for used in range(level + 1))


def _refinements(level: int, num_dims: int) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Each way to give some axes levels above 0 that sum to at most ``level``."""
    for count in range(min(level, num_dims) + 1):
        for sums in itertools.combinations(range(1, level + 1), count):
            levels = tuple(b - a for a, b in itertools.pairwise((0, *sums)))
            yield from ((axes, levels) for axes in itertools.combinations(range(num_dims), count))


def _fejer_weights(level: int) -> np.ndarray:
    size = 2 ** (level + 1)
    angles, odd = np.pi * np.arange(1, size) / size, np.arange(1, size, 2)
    return 2 * np.sin(angles) * (np.sin(np.outer(angles, odd)) / odd).sum(-1) / size


def _fejer_difference(level: int, finest: int) -> list[tuple[int, float]]:
    """The rule of ``level`` less the one before it, as places among the nodes of the ``finest`` rule, and weights."""
    weights = _fejer_weights(level)
    if level:
        weights[1::2] -= _fejer_weights(level - 1)
    return [(place * 2 ** (finest - level), weight) for place, weight in enumerate(weights.tolist(), 1)]
