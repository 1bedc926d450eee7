""":class:`Encoding`, all that an encoder has learned: a coder for each column. It never changes, so models share it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import Names
from .coder import Coder, Feature, Output
from .columns import Column
from .dates import Dates
from .effects import TargetColumns, Targets
from .levels import Levels, Ranks, is_identifier
from .numbers import Numbers, require_no_infinity
from .table import Table
from .target import read_target
from .text import Spelling, read_dates, read_durations, refuse_numbers

_CODERS: dict[str, type] = {"numbers": Numbers, "ranks": Ranks, "levels": Levels, "dates": Dates}


class Options(NamedTuple):
    """The keywords of :class:`Encoder`."""

    max_levels: int
    categorical: tuple[Hashable, ...]
    date_format: str | dict[Hashable, str] | None
    dayfirst: bool | None
    tails: str = "normal"


class Source(NamedTuple):
    """What became of a column: its coder, unless it was dropped, and that in words."""

    coder: Coder | None
    note: str


@dataclass(frozen=True, eq=False)
class Encoding:
    options: Options
    names: Names | None
    sources: tuple[Source, ...]

    @classmethod
    def fit(cls, options: Options, table: Table, y: Any) -> "Encoding":
        targets: Targets = ()
        if y is not None:
            values, is_labels = read_target(y)
            if len(values) != table.num_rows:
                raise ValueError(f"y must have one row for each of the {table.num_rows} of x, got {len(values)}.")
            targets = TargetColumns(values, is_labels)
        fitter = _Fitter(options, table, targets)
        return cls(options, table.names, tuple(map(fitter.fit, range(len(table.labels)))))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Encoding":
        return self

    @property
    def labels(self) -> Names:
        """The training columns' names, or else their positions."""
        return self.names or tuple(range(len(self.sources)))

    def coders(self) -> Iterator[tuple[int, Coder]]:
        """The place and the coder of each column that is used."""
        return ((place, source.coder) for place, source in enumerate(self.sources) if source.coder is not None)

    @property
    def has_long_tails(self) -> bool:
        """Whether the option ``tails`` has had a say."""
        return any(isinstance(coder, Numbers) and coder.asinh is not None for _, coder in self.coders())

    @cached_property
    def outputs(self) -> list[tuple[int, Output]]:
        """Each feature with the place of its column. A table of which nothing is left gives one constant."""
        found = [(place, output) for place, coder in self.coders() for output in coder.outputs()]
        return found or [(0, Output("constant", "number"))]

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        found: dict[str, Feature] = {}
        group = -1
        for place, output in self.outputs:
            name = output.name.replace("{}", str(self.names[place]) if self.names else f"x[{place}]", 1)
            while name in found:
                name += "'"
            group += not output.joins
            found[name] = Feature(name, self.labels[place], output.kind, group)
        return tuple(found.values())

    def encode(self, table: Table, *, training: bool = False) -> Tensor:
        """The features of a table, (..., n, d'). For ``training``, the rows that it was fitted on are cross-fitted."""
        coders = dict(self.coders())
        features: list[Tensor] = []
        for (own, coder), place in zip(
            coders.items(), table.find(self.names, len(self.sources), [*coders]), strict=True
        ):
            parts = coder.encode(table.read(place, self.labels[own]), training)
            features += [torch.as_tensor(part, device=table.device) for part in parts]
        first, *others = features or [torch.zeros(table.num_rows, device=table.device)]
        found = torch.stack([first.double(), *others])
        return found.T.contiguous().reshape(*table.batch_shape, -1, len(self.features))

    def write_record(self) -> dict[str, Any]:
        """The encoding as plain values."""
        kinds = {cls: name for name, cls in _CODERS.items()}
        columns = [
            {"note": note, "coder": coder and kinds[type(coder)]}
            | {"fields": coder and {field.name: getattr(coder, field.name) for field in fields(coder)}}
            for coder, note in self.sources
        ]
        options = {key: value for key, value in self.options._asdict().items() if (key, value) != ("tails", "normal")}
        return {"options": options, "names": self.names, "columns": columns}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Encoding":
        def coder(column: dict[str, Any]) -> Coder:
            stored = column["fields"].items()
            return _CODERS[column["coder"]](**{k: v.cpu() if isinstance(v, Tensor) else v for k, v in stored})

        sources = (Source(column["coder"] and coder(column), column["note"]) for column in record["columns"])
        return cls(Options(**record["options"]), record["names"], tuple(sources))


class _Fitter:
    """Decides what kind each column of a training table is, and fits its coder."""

    def __init__(self, options: Options, table: Table, targets: Targets) -> None:
        self._options, self._table, self._targets = options, table, targets
        self._categorical = {self._place(key, "categorical") for key in options.categorical}
        formats = options.date_format if isinstance(options.date_format, dict) else {}
        self._formats = {self._place(key, "date_format"): spelling for key, spelling in formats.items()}
        self._first_with_gaps: dict[bytes, Hashable] = {}

    def _place(self, key: Any, option: str) -> int:
        labels = self._table.labels
        if key in labels:
            return labels.index(key)
        if isinstance(key, int) and -len(labels) <= key < len(labels):
            return key % len(labels)
        raise ValueError(f"{option} names the column {key!r}, but x has {list(labels)}.")

    def fit(self, place: int) -> Source:
        column, spelling = self._read(place)
        self._table.interpreted[place] = column
        if (gaps := column.gaps).all():
            return Source(None, "dropped: no values")
        if column.levels is not None and is_identifier(column):
            return Source(None, "dropped: an identifier, as nearly all its values differ")
        if column.levels is not None and not Ranks.suits(column):
            return _source(Levels.fit(column, self._options.max_levels, self._targets), "")
        marks_gaps, note = False, ""
        if gaps.any():
            first = self._first_with_gaps.setdefault(np.packbits(gaps).tobytes(), column.name)
            marks_gaps = first == column.name
            note = "; gaps marked" if marks_gaps else f"; gaps where {first!r} has them"
        if column.levels is not None:
            return _source(Ranks.fit(column, marks_gaps=marks_gaps), note)
        if column.kind == "dates":
            return _source(Dates.fit(column, spelling, marks_gaps=marks_gaps), note)
        durations, gentle = column.kind == "durations", self._options.tails == "gentle"
        return _source(Numbers.fit(column.values, marks_gaps=marks_gaps, durations=durations, gentle=gentle), note)

    def _read(self, place: int) -> tuple[Column, Spelling]:
        """A column as what it stands for, and how any dates in it are spelt."""
        column, formats, dayfirst = self._table.read(place), self._options.date_format, self._options.dayfirst
        require_no_infinity(column)
        spelling = Spelling(formats if isinstance(formats, str) else self._formats.get(place), dayfirst)
        if place in self._categorical:
            return column.as_levels(), spelling
        if is_named := place in self._formats and column.as_values().kind in ("numbers", "text"):
            column = column.as_values().as_text()
        if column.kind != "text":
            return column, spelling
        if (dates := read_dates(column, spelling, required=is_named)) is not None:
            return dates
        refuse_numbers(column)
        return read_durations(column) or column, spelling


def _source(coder: Coder, note: str) -> Source:
    words = coder.describe() + note
    return Source(coder, words) if coder.outputs() else Source(None, f"dropped: {words}")
