"""The view of a model with an encoder. Its inputs are features, but axes, ``at`` and ``bounds`` are in raw units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FixedLocator, StrMethodFormatter

from ..encoding.columns import Column, read_column
from ..encoding.dates import Dates
from ..encoding.levels import Levels, Ranks
from ..encoding.numbers import Numbers
from ..encoding.zones import DAY, time_zone
from ..models.base import Model
from ._drawing import literal
from ._view import View, position, read_bounds

_MOST_LEVELS = 30
_TICKS = 5


def view_of(model: Any, member: Any = None, output: Any = None) -> View:
    """The view that suits the model."""
    has_encoder = isinstance(model, Model) and model._x_encoder is not None
    return (EncodedView if has_encoder else View)(model, member, output)


class EncodedView(View):
    """A column of the table stands for its first feature, and takes its other features along when it varies."""

    def __init__(self, model: Any, member: Any = None, output: Any = None) -> None:
        super().__init__(model, member, output)
        self._encoding = model._x_encoder.encoding
        self._sources = np.array([source for source, _ in self._encoding.outputs])

    def _coder(self, place: int) -> Any:
        return self._encoding.sources[self._sources[place]].coder

    def _siblings(self, place: int) -> np.ndarray:
        """The features that come from the same column."""
        return np.flatnonzero(self._sources == self._sources[place])

    def _numbers(self, place: int) -> Numbers | None:
        """The map from a column's numbers, or days, to this feature, if it is such a one."""
        coder = self._coder(place)
        if coder is None or self._encoding.features[place].kind not in ("number", "trend"):
            return None
        return coder.days if isinstance(coder, Dates) else coder

    def _encode(self, place: int, values: Any) -> np.ndarray:
        """All features of this one's column, at raw values or at a :class:`Column` of them."""
        name = self._encoding.features[place].column
        column = values if isinstance(values, Column) else read_column(name, values)
        return np.stack([np.asarray(part, dtype=float) for part in self._coder(place).encode(column, False)], -1)

    def _is_feature(self, key: Any) -> bool:
        return isinstance(key, str) and key in self.model._x_names and key not in self._encoding.labels

    def place(self, key: Any) -> int:
        """A position is one in the table, as a name may be. A feature is known only by its name."""
        labels = self._encoding.labels
        if self._is_feature(key):
            return self.model._x_names.index(key)
        source = position(key, (*labels, *self.model._x_names), len(labels), "column")
        if self._encoding.sources[source].coder is None:
            raise ValueError(f"The model does not use the column {key!r} ({self._encoding.sources[source].note}).")
        return int(np.argmax(self._sources == source))

    def first_places(self, count: int) -> list[int]:
        """Numbers and dates come first, unless all features are shown."""
        places = range(self.num_dims)
        return sorted(sorted(places, key=lambda place: self._numbers(place) is None)[:count])

    def axis_label(self, place: int) -> str:
        return self.x_label(place) if self._numbers(place) is None else self._column_label(place)

    def _column_label(self, place: int) -> str:
        column = self._encoding.features[place].column
        name = literal(column) if self._encoding.names else f"x[{column}]"
        return f"{name} (seconds)" if getattr(self._coder(place), "durations", False) else name

    def on_axis(self, place: int, values: np.ndarray) -> np.ndarray:
        numbers = self._numbers(place)
        return values if numbers is None else numbers.inverse(torch.tensor(values, device="cpu")).numpy()

    def scale_axes(self, ax: Axes, places: Sequence[int]) -> None:
        """An axis is as even as the model sees its feature. Days from 1970 are also matplotlib's unit of dates."""
        for place, name in zip(places, "xy", strict=False):
            numbers, axis = self._numbers(place), getattr(ax, f"{name}axis")
            if numbers is not None and isinstance(self._coder(place), Dates):
                clock = time_zone(self._coder(place).zone or 0)
                axis.set_major_locator(locator := AutoDateLocator(clock, minticks=2, maxticks=6))
                axis.set_major_formatter(ConciseDateFormatter(locator, clock))
            elif numbers is not None and numbers.asinh is not None:
                _set_asinh_scale(ax, name, *numbers.asinh)

    def box(self, columns: Sequence[int], bounds: Any, margin: float = 0.0) -> np.ndarray:
        ends = np.array(bounds, dtype=object)
        if ends.shape[:1] != (2,) or ends.size != 2 * len(columns):
            return super().box(columns, bounds, margin)
        sides = zip(columns, ends.reshape(2, -1).T, strict=True)
        found = [side if self._numbers(place) is None else self._encode(place, side)[:, 0] for place, side in sides]
        return read_bounds(np.stack(found, -1), len(columns))

    def typical_row(self) -> np.ndarray:
        """The median of each number, but the commonest level and the median date, whose features go together."""
        row = super().typical_row()
        if len(self.rows):
            x = self.data(torch.arange(len(self.rows)))[0]
            for first in np.unique(self._sources, return_index=True)[1]:
                own = self._siblings(first)
                if isinstance(coder := self._coder(first), Dates):
                    row[own] = x[np.argmax(x[:, first] == row[first]), own]
                elif isinstance(coder, Levels) and coder.common:
                    commonest = first + x[:, own[: len(coder.common)]].sum(0).argmax()
                    row[own] = self._encode_levels(first, [coder.common[commonest - first]])[0]
        return row

    def hold(self, row: np.ndarray, key: Any, value: Any, columns: Sequence[int]) -> None:
        place = self.place(key)
        if self._is_feature(key):
            return super().hold(row, key, value, columns)
        if set(self._siblings(place)) & set(columns):
            raise ValueError(f"at gives values to inputs that are not on an axis, got {key!r}: {value!r}.")
        row[self._siblings(place)] = self._encode(place, [value])[0]
        return None

    def vary(self, grid: np.ndarray, place: int, values: np.ndarray) -> None:
        if self._numbers(place) is not None:
            raw, coder = self.on_axis(place, values), self._coder(place)
            if isinstance(coder, Dates):
                column = Column("", "dates", raw * DAY, zone=coder.zone)
            else:
                column = Column("", "durations" if coder.durations else "numbers", raw)
            grid[:, self._siblings(place)] = self._encode(place, column)
        super().vary(grid, place, values)

    def _encode_levels(self, place: int, codes: Sequence[int]) -> np.ndarray:
        levels = self._coder(place).levels
        return self._encode(place, Column("", "text", np.where(np.less(codes, len(levels)), codes, -1), levels))

    def levels(self, place: int, at: Any) -> tuple[str, list[str], np.ndarray] | None:
        coder = self._coder(place)
        if not isinstance(coder, Levels | Ranks):
            return None
        codes = getattr(coder, "common", ()) or range(min(len(coder.levels), _MOST_LEVELS))
        own = self._siblings(place)
        grid = self.slice(own.tolist(), list(self._encode_levels(place, codes).T), at)
        return self._column_label(place), [literal([*coder.levels, "missing"][code]) for code in codes], grid

    def slice_note(self, columns: Sequence[int], at: Any) -> str:
        given: Mapping[Any, Any] = {} if at is None else dict(at.items())
        words = [literal(f"{key if isinstance(key, str) else f'x[{key}]'} = {value}") for key, value in given.items()]
        if set(self._sources) - {self._sources[place] for place in (*columns, *map(self.place, given))}:
            words.append("other inputs at typical values")
        return self.note(words)


def _set_asinh_scale(ax: Axes, name: str, centre: float, scale: float) -> None:
    """Give the axis of this name that scale, with round ticks that are about evenly spaced on it."""

    def forward(raw: Any) -> Any:
        return np.arcsinh((raw - centre) / scale)

    def inverse(mapped: Any) -> Any:
        return centre + scale * np.sinh(mapped)

    axis = getattr(ax, f"{name}axis")
    getattr(ax, f"set_{name}scale")("function", functions=(forward, inverse))
    lower, upper = forward(np.sort(axis.get_view_interval()))
    edges = inverse(np.linspace(lower, upper, 2 * _TICKS + 1))
    steps = 10 ** np.floor(np.log10(edges[1::2] - edges[:-1:2]))
    axis.set_major_locator(FixedLocator((edges[1::2] / steps).round() * steps + 0.0))
    axis.set_major_formatter(StrMethodFormatter("{x:.10g}"))
