"""Ordering the training rows, and finding the nearest of them: to new points, and among the earlier ones to each row.

SciPy's k-d tree does it on the host in O(n log n) time. It loses that advantage where many inputs matter, and then
distances are taken in chunks on the rows' device.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._modes import on_host
from ..chunks import even_slices, map_rows, row_slices

_TIE_BREAK = 1e-9
"""The size of the shifts that settle tied distances, as a share of the rows' spread. It is far above their rounding."""
_ROWS_PER_CELL = 32
_QUERY_ROWS = 2**15
_GROWTH = 1.3
"""How many times more rows each tree has than the one before, in the search for earlier neighbours."""


@dataclass(frozen=True)
class Conditioning:
    """Terms p(yᵢ | its neighbours) of the evidence, in the order of the rows."""

    index: Tensor
    """(terms, k + 1): the numbers of the k neighbours, and then of the row itself."""
    num_short: int
    """How many of the first terms have fewer than k earlier rows. They repeat their own number in the spare places."""
    importance: Tensor | None = None
    """In an uneven sample, how much each term counts, (terms, 1), with a mean of one."""

    def sample(self, count: int, sizes: Tensor) -> "Conditioning":
        """At most ``count`` of the terms, with chances in proportion to their ``sizes``, (terms,).

        Each counts in inverse proportion to its chance (Horvitz and Thompson, 1952). The order of the rows is
        random, so taking them at even steps along it needs no further draw.
        """
        chances = (sizes * (count / sizes.sum())).clamp_max(1)
        taken = torch.nn.functional.pad((chances.cumsum(0) + 0.5).floor(), (1, 0)).diff() > 0
        importance = chances[taken, None].reciprocal()
        return Conditioning(self.index[taken], int(taken[: self.num_short].sum()), importance / importance.mean())


class NeighborSearch:
    """Searches the rows ``x``, (n, d), under the distance ‖(x − x') ∘ ``rates``‖. The ``seed`` gives their order.

    The order is random. A row's place among the others and the shift that breaks its ties depend on its number alone,
    so neither changes when rows are appended, and no result depends on the method of search.
    """

    def __init__(self, x: Tensor, rates: Tensor, seed: int) -> None:
        self._x, self._rates, self._seed = x.detach().clone(), rates.detach().double(), seed
        self._conditionings: dict[tuple[int, int, bool], Conditioning] = {}

    def serves(self, x: Tensor, rates: Tensor, seed: int) -> bool:
        """Whether this is the search for those arguments."""
        alike = (seed, x.device, x.dtype) == (self._seed, self._x.device, self._x.dtype)
        return alike and torch.equal(rates.double(), self._rates) and torch.equal(x, self._x)

    def __len__(self) -> int:
        return len(self._x)

    @cached_property
    def order(self) -> Tensor:
        """The numbers of the rows, from the first to the last."""
        keys = np.random.default_rng([self._seed, 0]).random(len(self))
        return torch.from_numpy(keys.argsort()).to(self._x.device)

    @cached_property
    def _center(self) -> Tensor:
        return self._x.double().mean(0)

    def _scaled(self, x: Tensor) -> Tensor:
        return (x.detach().double() - self._center) * self._rates

    @cached_property
    def _points(self) -> Tensor:
        """The scaled rows, in their order."""
        points = self._scaled(self._x)
        shifts = torch.from_numpy(np.random.default_rng([self._seed, 1]).standard_normal(points.shape))
        spread = points.square().mean().sqrt()
        return points.addcmul_(shifts.to(points.device), spread.where(spread > 0, 1.0), value=_TIE_BREAK)[self.order]

    @cached_property
    def _suits_tree(self) -> bool:
        """Whether a tree can halve each input that matters and have rows to spare, which lets it rule out most."""
        if self._points.shape[-1] <= 3:
            return True
        spreads = torch.linalg.eigvalsh((self._points.mT @ self._points).cpu())
        num_dims = float(spreads.sum() ** 2 / spreads.square().sum())
        return num_dims <= math.log2(len(self) / _ROWS_PER_CELL)

    @cached_property
    def _host_points(self) -> np.ndarray:
        return on_host(self._points)

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return _tree_of(self._host_points)

    def nearest(self, x: Tensor, count: int) -> Tensor:
        """The numbers of the ``count`` rows nearest to each row of ``x``, (t, count)."""
        if torch.jit.is_tracing():
            raise RuntimeError("VecchiaGP and VecchiaKernel cannot be traced: that would fix the example's neighbours.")
        queries = self._scaled(x)
        if not self._suits_tree:
            return self._numbers(self._by_distances(queries, count))
        host, found = on_host(queries), np.empty((len(x), count), np.int32)
        for rows in even_slices(len(x), _QUERY_ROWS, 1):
            found[rows] = _query(self._tree, host[rows], count)
        return self._numbers(torch.from_numpy(found))

    def others(self, rows: Tensor, count: int) -> Tensor:
        """The numbers of the ``count`` other rows nearest to each of these ``rows``, (t, count)."""
        found = self.nearest(self._x[rows], count + 1)
        # A row with many twins may be missing from its own neighbours. The last one is then dropped in its place.
        return found.where(found != rows.unsqueeze(-1), found[:, -1:])[:, :-1]

    def _places(self, most: int) -> np.ndarray:
        """At ``most`` so many places in the order, evenly spaced."""
        most = min(most, len(self))
        return (2 * np.arange(most) + 1) * len(self) // (2 * most)

    def left_out(self, count: int, most: int) -> Conditioning:
        """For at ``most`` so many random rows, the term of each given its ``count`` nearest others, earlier or not."""
        rows = self.order[torch.from_numpy(self._places(most)).to(self._x.device)]
        return Conditioning(torch.cat([self.others(rows, min(count, len(self) - 1)), rows[:, None].int()], -1), 0)

    def conditioning(self, count: int, most: int | None = None) -> Conditioning:
        """The terms with ``count`` neighbours: those of all rows, or of at ``most`` so many from all over the order."""
        # A tensor that is made in inference mode cannot be part of a later gradient.
        key = count, min(most or len(self), len(self)), torch.is_inference_mode_enabled()
        if key not in self._conditionings:
            self._conditionings = {key: self._conditioning(count, self._places(key[1]))}
        return self._conditionings[key]

    def _conditioning(self, count: int, places: np.ndarray) -> Conditioning:
        found = np.empty((len(places), count + 1), np.int32)
        short, full = np.searchsorted(places, [count, count + 1])
        found[:full], found[:, -1] = np.minimum(np.arange(count + 1), places[:full, None]), places
        if count and full < len(places):
            search = self._earlier_by_trees if self._suits_tree else self._earlier_by_distances
            search(places[full:], found[full:, :-1])
        return Conditioning(self._numbers(torch.from_numpy(found)), int(short))

    @cached_property
    def _narrow_order(self) -> Tensor:
        """Four bytes a number halve the largest table of a model."""
        return self.order.int()

    def _numbers(self, places: Tensor) -> Tensor:
        """The numbers of the rows at these places in the order."""
        return self._narrow_order.index_select(0, places.to(self._x.device).flatten()).view(places.shape)

    def _by_distances(self, queries: Tensor, count: int, hide: Callable[[slice], Tensor] | None = None) -> Tensor:
        """The places of the nearest points. ``hide`` gives a chunk's mask over as many points as it may see at all."""
        norms = self._points.square().sum(-1)

        def at(rows: slice) -> tuple[Tensor]:
            hidden = None if hide is None else hide(rows)
            seen = slice(None if hidden is None else hidden.shape[-1])
            distances = torch.addmm(norms[seen], queries[rows], self._points[seen].mT, alpha=-2)
            distances = distances if hidden is None else distances.masked_fill_(hidden, math.inf)
            return (distances.topk(count, largest=False).indices.int(),)

        return map_rows(at, row_slices(len(queries), len(self), queries.device, fewest=16))[0]

    def _earlier_by_distances(self, places: np.ndarray, found: np.ndarray) -> None:
        own = torch.from_numpy(places).to(self._x.device)

        def later(rows: slice) -> Tensor:
            return torch.arange(places[rows.stop - 1], device=own.device) >= own[rows, None]

        found[:] = on_host(self._by_distances(self._points[own], found.shape[-1], later))

    def _earlier_by_trees(self, places: np.ndarray, found: np.ndarray) -> None:
        """Rows ask a tree of little more than the earlier rows, and ask again for more if too few of those come."""
        points, count, start = self._host_points, found.shape[-1], 0
        while start < len(places):
            size = min(math.ceil(_GROWTH * (places[start] + 1)), len(points))
            stop, tree = int(np.searchsorted(places, size)), _tree_of(points[:size])
            # In the tree's own order, one query finds the nodes of the one before still in the cache.
            block = start + tree.indices.argsort()[places[start:stop]].argsort()
            for rows in even_slices(len(block), _QUERY_ROWS, 1):
                pending, asked = block[rows], math.ceil(_GROWTH * count) + 2
                while len(pending):
                    near = _query(tree, points[places[pending]], min(asked, size))
                    earlier = near < places[pending, None]
                    rank = earlier.cumsum(-1)
                    done = rank[:, -1] >= count
                    found[pending[done]] = near[earlier & (rank <= count) & done[:, None]].reshape(-1, count)
                    pending, asked = pending[~done], 2 * asked
            start = stop


def _tree_of(points: np.ndarray) -> "scipy.spatial.KDTree":
    return scipy.spatial.KDTree(points, leafsize=24, balanced_tree=False)


def _query(tree: "scipy.spatial.KDTree", points: np.ndarray, count: int) -> np.ndarray:
    workers = torch.get_num_threads() if len(points) >= 1024 else 1
    return tree.query(points, count, workers=workers)[1].reshape(len(points), count)
