"""Time zones as plain values that a file can hold, and the local clock in one."""

import datetime
import zoneinfo
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

Zone = str | int | None
"""A name in the IANA database, a fixed offset from UTC in seconds, or ``None`` for a clock without a zone."""

DAY = 86_400
_RANGE = (-2e9, 2e11)
"""The instants whose offset any platform can look up. Others take that of the nearer end."""


def zone_of(info: Any, moment: datetime.datetime) -> Zone:
    """The name of a ``tzinfo`` from zoneinfo, pytz or dateutil. One without a name gives its offset at ``moment``."""
    name = getattr(info, "key", None) or getattr(info, "zone", None)
    _, found, of_file = str(getattr(info, "_filename", "")).rpartition("zoneinfo/")
    if name or found:
        return name or of_file
    return int(info.utcoffset(moment).total_seconds())


def commonest(zones: Iterable[Zone]) -> Zone:
    """The zone that most dates have, if any has one."""
    counts = Counter(zone for zone in zones if zone is not None)
    return max(sorted(counts, key=str), key=counts.__getitem__, default=None)


def zone_name(zone: str | int) -> str:
    return zone if isinstance(zone, str) else str(datetime.timezone(datetime.timedelta(seconds=zone)))


def local_clock(instants: np.ndarray, zone: Zone) -> np.ndarray:
    """What the clocks of a zone show at these instants, both in seconds from 1970."""
    if not isinstance(zone, str) or zone == "UTC":
        return instants + (zone if isinstance(zone, int) else 0)
    info = zoneinfo.ZoneInfo(zone)

    def offsets(times: np.ndarray, step: int) -> np.ndarray:
        starts, places = np.unique(times.clip(*_RANGE) // step * step, return_inverse=True)
        found: list[Any] = [datetime.datetime.fromtimestamp(start, info).utcoffset() for start in starts]
        return np.array([offset.total_seconds() for offset in found])[places]

    shift = offsets(instants, DAY)
    changing = shift != offsets(instants + DAY, DAY)
    shift[changing] = offsets(instants[changing], 60)
    return instants + shift
