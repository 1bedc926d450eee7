"""The encoding of dates: a trend, and the cycles of the day, the week and the year that the training dates can show."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from .coder import GAP, Coder, Output, wrong_kind
from .columns import Column
from .numbers import Numbers
from .text import Spelling, read_dates
from .zones import DAY, Zone, local_clock, time_zone

_PERIODS = {"daily": DAY, "weekly": 7 * DAY, "yearly": 365.25 * DAY}
_LEAST_PERIODS = 1.5
"""A cycle can be told from the trend only if the dates come round to the same phase again."""
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_ROWS_PER_WEEKDAY = 10


def _weekday(clock: np.ndarray) -> np.ndarray:
    """Days from the start of Monday. 1970 began on a Thursday."""
    return (clock / DAY + 3) % 7


def _phase(clock: np.ndarray, cycle: str) -> np.ndarray:
    """The share of the cycle that has passed."""
    if cycle == "daily":
        return clock % DAY / DAY
    if cycle == "weekly":
        return _weekday(clock) / 7
    year = (clock // DAY).astype(np.int64).astype("M8[D]").astype("M8[Y]")
    start, end = ((year + np.timedelta64(step, "Y")).astype("M8[s]").astype(np.int64) for step in (0, 1))
    return (clock - start) / (end - start)


def _cycles(clock: np.ndarray) -> tuple[str, ...]:
    """The cycles that distinct, ordered times span and resolve. The weekday of a monthly figure means nothing."""
    step = np.diff(clock).min(initial=np.inf)
    resolved = {
        "daily": np.ptp(clock % DAY) > 0 and step < 27 * DAY,
        "weekly": np.ptp(_weekday(clock) // 1) > 0 and step < 27 * DAY,
        "yearly": step < 360 * DAY,
    }
    return tuple(name for name, size in _PERIODS.items() if resolved[name] and np.ptp(clock) >= _LEAST_PERIODS * size)


@dataclass(frozen=True, eq=False)
class Dates(Coder):
    trend: dict[str, Any]
    """The fields of the :class:`Numbers` that encode the days from 1970."""
    cycles: tuple[str, ...]
    weekdays: tuple[int, ...]
    """The days that get an indicator, as a weekend is too sharp for one sine."""
    zone: Zone
    format: str | None
    dayfirst: bool | None
    marks_gaps: bool

    @classmethod
    def fit(cls, column: Column, spelling: Spelling, *, marks_gaps: bool) -> Self:
        instants = column.values[~column.gaps]
        clock = local_clock(instants, column.zone)
        cycles = _cycles(np.unique(clock))
        counts = np.bincount(_weekday(clock).astype(int)) if "weekly" in cycles else np.zeros(0)
        weekdays = tuple(np.flatnonzero(counts >= _ROWS_PER_WEEKDAY).tolist())
        return cls(asdict(Numbers.fit(instants / DAY)), cycles, weekdays, column.zone, *spelling, marks_gaps)

    @property
    def days(self) -> Numbers:
        return Numbers(**self.trend)

    def outputs(self) -> list[Output]:
        found = [output._replace(name=f"{output.name} trend", kind="trend") for output in self.days.outputs()]
        for cycle in self.cycles:
            found += [Output(f"{{}} {cycle} {wave}", "cycle", 1.0, wave == "cos") for wave in ("sin", "cos")]
        found += [Output(f"{{}}={_WEEKDAYS[day]}", "level", 1.0, day != self.weekdays[0]) for day in self.weekdays]
        return found + [GAP] * self.marks_gaps

    def encode(self, column: Column, training: bool) -> list[np.ndarray | Tensor]:
        instants = self.read(column)
        present, found = ~np.isnan(instants), self.days.encode_values(instants / DAY)
        clock = local_clock(np.nan_to_num(instants), self.zone)
        for cycle in self.cycles:
            angle = 2 * np.pi * _phase(clock, cycle)
            found += [np.sin(angle) * present, np.cos(angle) * present]
        weekday = np.where(present, _weekday(clock) // 1, -1)
        return [*found, *(weekday == day for day in self.weekdays), *[~present] * self.marks_gaps]

    def read(self, column: Column) -> np.ndarray:
        """A new column's instants, in seconds from 1970."""
        column = column.as_values()
        if column.kind == "numbers" and self.format is not None:
            column = column.as_text()
        if column.kind == "text" and (found := read_dates(column, Spelling(self.format, self.dayfirst), required=True)):
            column = found[0]
        if column.gaps.all():
            return np.full(len(column.values), np.nan)
        if column.kind != "dates":
            raise wrong_kind(column, "dates", "Convert it to dates.")
        if self.zone is None and column.zone is not None:
            raise column.error(
                "has a time zone, but had none in training. Convert it to the clock of the training dates, and remove "
                "the zone."
            )
        if self.zone is not None and column.zone is None:
            raise column.error(
                f"has no time zone, but had {time_zone(self.zone)} in training. Give it the zone that its times are in."
            )
        return column.values

    def describe(self) -> str:
        parts = ["trend" if self.days.varies else "constant", *(f"{cycle} cycle" for cycle in self.cycles)]
        zone = "" if self.zone is None else f" in {time_zone(self.zone)}"
        return f"date{zone}: {', '.join(parts + ['weekday'] * bool(self.weekdays))}"
