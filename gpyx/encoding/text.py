"""Recognising what arrives as text but is not a category: dates, durations, and numbers that were not converted."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .columns import Column, dates_of, factorized, read_column
from .zones import DAY

_MOST = 0.9
"""The share of a column's values that must be dates, or numbers, for the others to be taken as mistakes."""
_PROBES = 200
_NO_VALUE = {
    "na",
    "n/a",
    "#n/a",
    "nan",
    "nat",
    "<na>",
    "null",
    "none",
    "nil",
    "missing",
    "unknown",
    "?",
    "-",
    "--",
    ".",
}
_NUMBER = re.compile(r"[-+−(]?[$€£¥]? ?-?(\d+([,.' \xa0]\d{3})*([.,]\d*)?|[.,]\d+|inf)(e[-+]?\d+)? ?[%$€£)]?", re.I)
_DURATION = re.compile(r"(?:(-?\d+) days?,? ?)?(?:\+?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)?")

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: number for number, name in enumerate(_NAMES.split(), 1) for end in (3, 4, None)}
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_CLOCK = (
    r"(?:(?:T|,? )(?P<hour>00?)(?::?(?P<minute>00)(?::?(?P<second>00)(?:[.,](?P<fraction>0{1,6})0*)?)?)?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[-+])(?P<zone_hour>00)(?::?(?P<zone_minute>00))?)?)?"
)
_SPELLINGS = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"(?P<year>0000)([-/.])(?P<month>00?)\2(?P<day>00?){_CLOCK}",
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)(?=T){_CLOCK}",
        rf"(?P<first>00?)([-/.])(?P<other>00?)\2(?P<year>0000){_CLOCK}",
        rf"(?:[a-z]{{3,9}}, )?(?P<day>00?)\.?[- /]?{_NAME}[- /]?(?P<year>0000){_CLOCK}",
        rf"(?:[a-z]{{3,9}}, )?{_NAME}[- /](?P<day>00?),?[- /](?P<year>0000){_CLOCK}",
        rf"{_NAME}[- /]?(?P<year>0000)",
        rf"(?P<year>0000)[- /]{_NAME}",
        r"(?P<year>0000)[-/](?P<month>00)",
        r"(?P<month>00)/(?P<year>0000)",
    )
]
"""Patterns of a date's shape: its text, with each digit replaced by 0."""
_SHORT_YEAR = re.compile(rf"(00?/00?/00|00([-.])00\2(00)|(00?[- ])?{_NAME}[- ]00){_CLOCK}", re.I)
_TO_SHAPE = str.maketrans("123456789", "0" * 9)


class Spelling(NamedTuple):
    """How to read dates: by a ``format`` of ``strptime``, or else as they look, with the day first or not."""

    format: str | None = None
    dayfirst: bool | None = None


def _texts(column: Column) -> tuple[list[str], np.ndarray]:
    """The levels without surrounding space, and whether each is a value, and not a word for a gap."""
    texts = [level.strip() for level in column.levels or ()]
    return texts, np.array([text.lower() not in _NO_VALUE for text in texts], dtype=bool)


def _probes(column: Column) -> list[str]:
    """Some values from all over the column, to tell cheaply what it is not."""
    levels = column.levels or ()
    texts = (level.strip() for level in levels[:: 1 + len(levels) // _PROBES])
    return [text for text in texts if text.lower() not in _NO_VALUE]


def _mostly(found: Sequence[Any] | np.ndarray) -> bool:
    return len(found) > 0 and sum(map(bool, found)) >= _MOST * len(found)


def _mostly_in(column: Column, found: np.ndarray, is_value: np.ndarray) -> bool:
    """Whether most of the distinct values were ``found``, or the values of most rows."""
    counts = np.bincount(column.values + 1, minlength=len(found) + 1)[1:]
    return _mostly(found[is_value]) or 0 < counts[found].sum() >= _MOST * counts[is_value].sum()


def refuse_numbers(column: Column) -> None:
    """Raise if text is mostly numbers. Codes of one width with leading zeros, as postal codes have, are not numbers."""
    if not any(map(_NUMBER.fullmatch, _probes(column))):
        return
    texts, is_value = _texts(column)
    is_number = np.array([_NUMBER.fullmatch(text) is not None for text in texts])
    digits = [text for text in texts if text.isdigit()]
    are_codes = len(set(map(len, digits))) == 1 and any(text[0] == "0" and len(text) > 1 for text in digits)
    if _mostly_in(column, is_number, is_value) and not are_codes:
        raise column.error(
            f"holds numbers as text, such as {column.example(first_non_number(column))}. Convert them to numbers, with "
            f"missing values for the rest. If they are codes, pass Encoder(categorical=[{column.name!r}])."
        )


def first_non_number(column: Column) -> int:
    """The first level that a reader of files would not have taken as a number, or else the first of all."""
    plain = (re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", level) for level in column.levels or ())
    return next((place for place, found in enumerate(plain) if not found), 0)


def read_durations(column: Column) -> Column | None:
    """Text such as "2 days 01:30:00" or "13:45" in seconds, if all of it is such."""
    if not _mostly(list(map(_DURATION.fullmatch, _probes(column)))):
        return None
    texts, is_value = _texts(column)
    found = list(map(_DURATION.fullmatch, texts))
    if any(match is None and needed for match, needed in zip(found, is_value, strict=True)):
        return None
    parts = np.array([match.groups("0") if match else ["nan"] * 4 for match in found], dtype=float)
    return Column(column.name, "durations", column.spread(parts @ [DAY, 3600, 60, 1]))


def read_dates(column: Column, spelling: Spelling, *, required: bool) -> tuple[Column, Spelling] | None:
    """Text as dates, and how it was read. Unless they are ``required``, text that is mostly no dates gives ``None``."""
    probes = _probes(column)
    if spelling.format is not None and _mostly([_by_format(text, spelling.format) for text in probes]):
        return _read_by_format(column, spelling.format), spelling
    shapes = [text.translate(_TO_SHAPE) for text in probes]
    if not required and not any(map(_match, shapes)):
        if _mostly(list(map(_SHORT_YEAR.fullmatch, shapes))):
            raise column.error(
                f"has dates with a year of two digits, such as {probes[0]!r}, which can be read in several ways. Pass "
                f"their format, as in Encoder(date_format={{{column.name!r}: '%d/%m/%y'}}), or name it in categorical=."
            )
        return None
    texts, is_value = _texts(column)
    fields = _fields(column, texts)
    readings = {dayfirst: _instants(fields, dayfirst) for dayfirst in (False, True)}
    if not required and not _mostly_in(column, ~np.isnan(readings[False]) | ~np.isnan(readings[True]), is_value):
        return None
    dayfirst = spelling.dayfirst if required and spelling.dayfirst is not None else _order(column, readings, spelling)
    instants = readings[bool(dayfirst)]
    _require_read(column, np.isnan(instants) & is_value, dayfirst)
    zones = [None if offset != offset else int(offset) for offset in fields["offset"].tolist()]
    return dates_of(column, instants, zones), Spelling(None, dayfirst)


def _order(column: Column, readings: dict[bool, np.ndarray], spelling: Spelling) -> bool | None:
    """Whether the day comes first: as the only reading that works has it, or else as the user said."""
    failures = {dayfirst: np.isnan(instants).sum() for dayfirst, instants in readings.items()}
    if failures[True] != failures[False]:
        return bool(failures[True] < failures[False])
    differs = np.nan_to_num(readings[True]) != np.nan_to_num(readings[False])
    if spelling.dayfirst is None and differs.any():
        raise column.error(
            f"has dates that can be read with the day or the month first, such as {column.example(differs.argmax())}. "
            "Pass Encoder(dayfirst=True) or Encoder(dayfirst=False), or convert the column to dates."
        )
    return spelling.dayfirst


def _require_read(column: Column, unread: np.ndarray, dayfirst: bool | None = None) -> None:
    if unread.any():
        order = "" if dayfirst is None else f" with the {'day' if dayfirst else 'month'} first"
        raise column.error(
            f"must hold dates{order}, but has {column.example(int(unread.argmax()))}. Correct it or make it a missing "
            "value, or give the dates' format as Encoder(date_format=...)."
        )


def _by_format(text: str, spelling: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.strptime(text, spelling)
    except ValueError:
        return None


def _read_by_format(column: Column, spelling: str) -> Column:
    texts, is_value = _texts(column)
    moments = [_by_format(text, spelling) for text in texts]
    _require_read(column, np.array([moment is None for moment in moments]) & is_value)
    dates = read_column(column.name, moments)
    return Column(column.name, "dates", column.spread(dates.values), zone=dates.zone)


def _match(shape: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(shape) for pattern in _SPELLINGS)), None)


def _fields(column: Column, texts: list[str]) -> dict[str, np.ndarray]:
    """The year, month and so on of each text. All texts of one shape have their digits in the same places."""
    starts = {"year": np.nan, "month": 1, "day": 1, "first": np.nan, "other": np.nan, "clock": 0, "offset": np.nan}
    fields = {name: np.full(len(texts), start, dtype=float) for name, start in starts.items()}
    at_once = "\0".join(texts).translate(_TO_SHAPE).split("\0")  # several times as fast as one by one
    each = at_once if len(at_once) == len(texts) else [text.translate(_TO_SHAPE) for text in texts]
    codes, shapes = factorized(column.name, each)
    members = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum())[:-1]
    for shape, rows in zip(shapes, members, strict=True):
        if (match := _match(shape)) is not None:
            digits = np.array([texts[row] for row in rows.tolist()]).view(np.int32).reshape(len(rows), -1) - ord("0")
            for name, values in _fields_of_shape(match, digits).items():
                fields[name][rows] = values
    return fields


def _fields_of_shape(match: re.Match[str], digits: np.ndarray) -> dict[str, Any]:
    words = {name: word for name, word in match.groupdict().items() if word}
    numbers = {
        name: digits[:, slice(*match.span(name))] @ 10 ** np.arange(len(word))[::-1]
        for name, word in words.items()
        if word.isdigit()
    }
    fields: dict[str, Any] = {
        name: numbers[name] for name in ("year", "month", "day", "first", "other") if name in numbers
    }
    if "name" in words:
        fields["month"] = _MONTHS[words["name"].lower()]
    hour, minute, second, fraction = (numbers.get(name, 0) for name in ("hour", "minute", "second", "fraction"))
    is_time = (hour <= (12 if "half" in words else 24)) & (minute < 60) & (second <= 60)
    if "half" in words:
        hour = hour % 12 + 12 * (words["half"].upper() == "PM")
    microseconds = (3600 * hour + 60 * minute + second) * 1e6 + fraction * 10 ** (6 - len(words.get("fraction", "")))
    fields["clock"] = np.where(is_time, microseconds, np.nan)
    if "zone" in words:
        offset = 3600 * numbers.get("zone_hour", 0) + 60 * numbers.get("zone_minute", 0)
        fields["offset"] = -offset if words.get("sign") == "-" else offset
    return fields


def _instants(fields: dict[str, np.ndarray], dayfirst: bool) -> np.ndarray:
    """Seconds from 1970 under one order of day and month, with NaN for what is no date."""
    either = (fields["first"], fields["other"])[:: 1 if dayfirst else -1]
    day, month = np.where(np.isnan(fields["first"]), (fields["day"], fields["month"]), either)
    months = np.nan_to_num(12 * (fields["year"] - 1970) + month - 1).astype(np.int64)
    start, end = ((months + step).astype("M8[M]").astype("M8[D]").astype(np.int64) for step in (0, 1))
    is_date = (fields["year"] >= 1) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    midnight = (start + day - 1) * DAY - np.nan_to_num(fields["offset"])
    return np.where(is_date, (midnight * 1e6 + fields["clock"]) / 1e6, np.nan)
