"""Time zones as plain values that a file can hold, and the local clock in one."""

import datetime
import functools
import zoneinfo
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

Zone = str | int | None
"""A name in the IANA database, a fixed offset from UTC in seconds, or ``None`` for a clock without a zone."""

DAY = 86_400
_FIRST, _LAST = -2e9, 2e11
"""The instants whose offsets are looked up. Others take that of the nearer end."""


def zone_of(info: Any, moment: datetime.datetime) -> Zone:
    """The name of a ``tzinfo`` from zoneinfo, pytz or dateutil. One without a name gives its offset at ``moment``."""
    name = getattr(info, "key", None) or getattr(info, "zone", None)
    _, found, of_file = str(getattr(info, "_filename", "")).rpartition("zoneinfo/")
    if name or found:
        return name or of_file
    return int(info.utcoffset(moment).total_seconds())


def common_zone(instants: np.ndarray, zones: Sequence[Zone]) -> Zone:
    """The zone that most of the dates have, or a named one that explains their offsets, as in summer and in winter."""
    counts = Counter(zone for zone in zones if zone is not None)
    if 1 < len(counts) <= 3 and all(isinstance(zone, int) for zone in counts):
        known = np.array([instants, zones], dtype=float)
        if (name := _zone_with(*known[:, ~np.isnan(known).any(0)])) is not None:
            return name
    return max(sorted(counts, key=str), key=counts.__getitem__, default=None)


def _zone_with(instants: np.ndarray, offsets: np.ndarray) -> str | None:
    """A zone that has these offsets at these instants. Of several, it is one whose rules most of them have now."""
    order = instants.argsort()
    changes = np.flatnonzero(np.diff(offsets[order]))
    probes = order[np.concatenate([changes, changes + 1])[:: 1 + len(changes) // 100]]
    later = instants.max() + 30 * DAY * np.arange(120)
    by_rules: dict[tuple[float, ...], list[str]] = {}
    for name in _zone_names():
        if all(_offset(instants[probe], name) == offsets[probe] for probe in probes):
            by_rules.setdefault(tuple(_offset(instant, name) for instant in later), []).append(name)
    return max(by_rules.values(), key=len)[0] if by_rules else None


@functools.cache
def _zone_names() -> list[str]:
    return sorted(name for name in zoneinfo.available_timezones() if "/" in name)


def _offset(instant: float, name: str) -> float:
    offset: Any = datetime.datetime.fromtimestamp(min(max(instant, _FIRST), _LAST), time_zone(name)).utcoffset()
    return offset.total_seconds()


def time_zone(zone: str | int) -> datetime.tzinfo:
    if zone == "UTC":  # which needs no database
        return datetime.UTC
    return zoneinfo.ZoneInfo(zone) if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))


def local_clock(instants: np.ndarray, zone: Zone) -> np.ndarray:
    """What the clocks of a zone show at these instants, both in seconds from 1970."""
    if not isinstance(zone, str):
        return instants + (zone or 0)

    def offsets(times: np.ndarray, step: int) -> np.ndarray:
        starts, places = np.unique(times // step * step, return_inverse=True)
        return np.array([_offset(start, zone) for start in starts.tolist()])[places]

    shift = offsets(instants, DAY)
    changing = shift != offsets(instants + DAY, DAY)
    shift[changing] = offsets(instants[changing], 60)
    return instants + shift
