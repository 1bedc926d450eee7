"""Training rows that stay where they are: in a memory map, in host memory beside a GPU, or in other processes.

A model reads them a chunk at a time, so its memory does not grow with their number. For starting values and plots,
every process keeps the same random sample of them.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .._arrays import numbered_from
from .._group import Group
from ..linalg.chunks import row_slices
from ..linalg.lazy import transfer
from .rows import SAMPLE_ROWS, PerRow, Rows, choose_rows
from .units import ColumnStatistics

_CPU = torch.device("cpu")


class StreamedRows(Rows):
    """This process's rows are those of ``parts``, whose tensors may have any type and device, one after another.

    :meth:`take` gives some of them as a model wants them: in float64, on its ``device``. ``x``, ``y`` and ``per_row``
    are the stored tensors, for saving them. Making one is an exchange between the ranks of ``group``.
    """

    def __init__(self, parts: Sequence[Rows], device: torch.device, group: Group) -> None:
        layouts = group.gather([_layout(part) for part in parts])
        self._device, self._shared = device, _check_layouts(layouts)
        self._parts = [_expanded(part, self._shared) for part in parts]
        self._skipped = _indices(0, 0)
        self._count([sum(layout["rows"] for layout in own) for own in layouts], group)

    def _count(self, sizes: list[int], group: Group) -> None:
        self._sizes, self._group = sizes, group.holding(sizes)
        self._local_rows = sizes[group.rank]
        few = len(self) <= SAMPLE_ROWS
        self._sample = self._fetch(_indices(0, len(self)) if few else choose_rows(len(self), SAMPLE_ROWS, 0))
        if not self._group.counts:
            self._parts, self._skipped, self._local_rows = [self.head()], self._skipped[:0], len(self.head())

    def __len__(self) -> int:
        return sum(self._sizes)

    @property
    def local_rows(self) -> int:
        """How many rows this process computes with. One that has none borrows two, which count in no sum."""
        return self._local_rows

    @property
    def group(self) -> Group:
        return self._group

    @property
    def device(self) -> torch.device:
        return self._device

    @cached_property
    def _stored(self) -> Rows:
        if len(self._skipped):
            return self.take(slice(None))
        if len(self._parts) == 1:
            return self._parts[0]
        return _joined([self._loaded(part, _CPU) for part in self._parts], self._shared)

    x = property(lambda self: self._stored.x)
    y = property(lambda self: self._stored.y)
    per_row = property(lambda self: self._stored.per_row)

    def head(self) -> Rows:
        return self._sample.take(slice(0, 2))

    def sample(self) -> Rows:
        return self._sample

    def at_hand(self) -> Rows:
        return self._sample

    def take(self, rows: slice | Tensor, only: Callable[[Rows], Rows] = lambda rows: rows) -> Rows:
        """A range of this process's rows, or those with these ascending indices. ``only`` drops what is not needed."""
        if isinstance(rows, slice):
            rows = slice(*rows.indices(self._local_rows)[:2])
            rows = _indices(rows.start, rows.stop) if len(self._skipped) else rows
        if isinstance(rows, Tensor):
            rows = self._stored_indices(rows)
        pieces, start = [], 0
        for part in self._parts:
            if isinstance(rows, slice):
                own: Any = slice(max(rows.start - start, 0), min(rows.stop - start, len(part)))
                count = own.stop - own.start
            else:
                own = rows[(rows >= start) & (rows < start + len(part))] - start
                count = len(own)
            if count > 0:
                pieces.append(self._loaded(only(part).take(own), self._device))
            start += len(part)
        return _joined(pieces, self._shared)

    def chunks(self) -> Iterator[tuple[int, Rows]]:
        head = self.head().take(slice(0, 1))
        for rows in row_slices(self._local_rows, 4 * (head.x.numel() + head.y.numel()), self._device):
            yield rows.start, self.take(rows)

    def check(self, check: Callable[[Rows], None]) -> None:
        for start, chunk in self.chunks():
            with numbered_from(start):
                check(chunk)

    @cached_property
    def statistics(self) -> tuple[ColumnStatistics, ColumnStatistics]:
        def merged(first: Sequence[ColumnStatistics], second: Sequence[ColumnStatistics]) -> list[ColumnStatistics]:
            return list(map(ColumnStatistics.merged, first, second))

        own = reduce(merged, (list(chunk.statistics) for _, chunk in self.chunks()))
        ranks = self._group.gather([part.to(_CPU) for part in own] if self._group.counts else None)
        x, y = (part.to(self._device) for part in reduce(merged, filter(None, ranks)))
        return x, y

    def split(self, count: int, seed: int) -> tuple[Rows, Rows]:
        chosen, rest = choose_rows(len(self), count, seed), self._fresh()
        if self._group.counts:
            rest._skipped = torch.cat([self._skipped, self._stored_indices(self._own(chosen))]).sort().values
        ends = torch.searchsorted(chosen, chosen.new_tensor([0, *accumulate(self._sizes)]))
        rest._count([size - taken for size, taken in zip(self._sizes, ends.diff().tolist(), strict=True)], self._group)
        return self._fetch(chosen), rest

    def to(self, device: torch.device) -> Rows:
        if device == self._device:
            return self
        moved = self._fresh()
        moved._device, moved._sample = device, self._sample.to(device)
        return moved

    def plus(self, per_row: PerRow) -> Rows:
        return StreamedRows([self._stored.plus(per_row)], self._device, self._group) if per_row else self

    def with_x(self, change: Callable[[Tensor], Tensor]) -> Rows:
        x = torch.cat([change(chunk.x).to(self.x.device) for _, chunk in self.chunks()], -2)
        return StreamedRows([Rows(x, self.y, self.per_row)] if self._group.counts else [], self._device, self._group)

    def followed_by(self, other: Rows | None) -> Rows:
        assert not len(self._skipped)
        parts = [*(self._parts if self._group.counts else []), *([] if other is None else [other])]
        known = {**self.head().per_row, **({} if other is None else other.per_row)}
        zeros = {name: value.new_zeros(1, value.shape[-1]) for name, value in known.items()}
        return StreamedRows([Rows(p.x, p.y, {**zeros, **p.per_row}) for p in parts], self._device, self._group)

    def _fresh(self) -> "StreamedRows":
        rows = copy.copy(self)
        for cached in ("statistics", "_stored"):
            vars(rows).pop(cached, None)
        return rows

    @staticmethod
    def _loaded(rows: Rows, device: torch.device) -> Rows:
        return rows.map(lambda tensor: transfer(tensor, device))

    def _stored_indices(self, rows: Tensor) -> Tensor:
        return rows + torch.searchsorted(self._skipped - _indices(0, len(self._skipped)), rows, right=True)

    def _own(self, chosen: Tensor) -> Tensor:
        """From indices into all ranks' rows, the ones that this rank holds, as indices into its own rows."""
        start = sum(self._sizes[: self._group.rank])
        return chosen[(chosen >= start) & (chosen < start + self._sizes[self._group.rank])] - start

    def _fetch(self, chosen: Tensor) -> Rows:
        """The rows with these ascending indices among all ranks' rows, on every rank."""
        if not len(chosen):
            return self.head().take(chosen)
        own = self._own(chosen)
        # A clone, as a view would take all the rows behind it along.
        pieces = self._group.gather(self.take(own).map(lambda each: each.cpu().clone()) if len(own) else None)
        return _joined([piece for piece in pieces if piece is not None], self._shared).to(self._device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """``torch.load`` can put a pickle's tensors on another device. The sample tells which, and indices go back."""
        vars(self).update(state, _device=state["_sample"].device, _skipped=state["_skipped"].cpu())

    def __repr__(self) -> str:
        return f"StreamedRows({self._sizes})"


def _indices(start: int, stop: int) -> Tensor:
    """A range of rows, on the host whatever the default device."""
    return torch.arange(start, stop, device=_CPU)


def _layout(rows: Rows) -> dict[str, Any]:
    """What must agree between the ranks, and the values that all of these rows share."""
    shared = {name: value.tolist() if value.shape[-2] == 1 else None for name, value in rows.per_row.items()}
    shapes = {"x": rows.x.shape, "y": rows.y.shape}
    traits = {f"the shape of {name}": (*shape[:-2], "n", shape[-1]) for name, shape in shapes.items()}
    return {"rows": len(rows), "shared": shared, "traits": {**traits, "the per-row keywords": sorted(shared)}}


def _check_layouts(layouts: list[list[dict[str, Any]]]) -> frozenset[str]:
    """Raise unless the ranks' rows go together. Returns the per-row quantities that have one value for them all."""
    present = [(rank, layout) for rank, own in enumerate(layouts) for layout in own]
    if not present:
        raise ValueError("x must have at least one row on some rank, but is empty on all of them.")
    first_rank, first = present[0]
    for rank, layout in present:
        for name, value in layout["traits"].items():
            if value != first["traits"][name]:
                raise ValueError(
                    f"All ranks must agree on {name}, but rank {first_rank} has {first['traits'][name]} and rank "
                    f"{rank} has {value}."
                )
    shared = {name for name, value in first["shared"].items() if value is not None}
    return frozenset(name for name in shared if all(own["shared"][name] == first["shared"][name] for _, own in present))


def _expanded(rows: Rows, shared: frozenset[str]) -> Rows:
    """The rows with a row of each quantity for each of them, unless it is ``shared``."""
    size = (*rows.batch_shape, len(rows), -1)
    return rows.plus({name: value.expand(size) for name, value in rows.per_row.items() if name not in shared})


def _joined(pieces: Sequence[Rows], shared: frozenset[str]) -> Rows:
    first = pieces[0]
    if len(pieces) == 1:
        return first
    x, y = (torch.cat([getattr(piece, name) for piece in pieces], -2) for name in "xy")
    per_row = {
        name: value if name in shared else torch.cat([piece.per_row[name] for piece in pieces], -2)
        for name, value in first.per_row.items()
    }
    return Rows(x, y, per_row)
