"""One column of any container, as NumPy arrays. pandas and Polars are known by their methods, and never imported."""

import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from .zones import Zone, common_zone, zone_of

_EPOCH = datetime.datetime(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the ``kind`` "numbers", "durations", "dates", "booleans", "text" or "categories".

    The first three have ``values`` with NaN for a gap, and times are in seconds, from 1970 for dates. The others have
    indices into ``levels``, with −1 for a gap.
    """

    name: Hashable
    kind: str
    values: np.ndarray
    levels: Sequence[Any] | None = None
    ordered: bool = False
    zone: Zone = None
    tensor: Tensor | None = None
    """The numbers with their device and graph, if they came as a tensor."""

    @property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def error(self, fault: str) -> ValueError:
        return ValueError(f"Column {self.name!r} of x {fault}")

    def example(self, level: int) -> str:
        """Words for one of the levels, and where it first occurs."""
        assert self.levels is not None
        return f"{self.levels[level]!r} at row {np.argmax(self.values == level)}"

    def spread(self, of_levels: np.ndarray, gap: float = np.nan) -> np.ndarray:
        """For each row, the entry of its level."""
        return np.append(of_levels, gap)[self.values]

    def as_levels(self) -> "Column":
        """The column with each distinct value as a level."""
        if self.levels is not None:
            return self
        present, codes = ~self.gaps, np.full(len(self.values), -1)
        levels, codes[present] = np.unique(self.values[present], return_inverse=True)
        return Column(self.name, self.kind, codes, levels.tolist())

    def as_text(self) -> "Column":
        """The column with each value spelt out."""
        column = self.as_levels()
        return Column(self.name, "text", column.values, list(map(label, column.levels or ())))

    def as_values(self) -> "Column":
        """Categories as the numbers, dates or text that they are made of."""
        if self.kind != "categories" or self.levels is None:
            return self
        return _of_objects(self.name, self.values, self.levels)


def label(value: Any) -> str:
    """How a level is known. A whole number has one spelling, as a gap turns a column of integers into floats."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def read_column(name: Hashable, data: Any) -> Column:
    """A series, a one-dimensional array or tensor, or a list."""
    if isinstance(data, Tensor):
        tensor = data if data.is_complex() else data.double()
        return replace(_of_array(name, tensor.detach().cpu().numpy()), tensor=tensor)
    if hasattr(data, "null_count") and hasattr(data, "to_physical"):
        return _of_polars(name, data)
    if hasattr(data, "isna") and hasattr(data, "to_numpy"):
        return _of_pandas(name, data)
    return _of_array(name, data) if isinstance(data, np.ndarray) else _of_list(name, list(data))


def _of_pandas(name: Hashable, series: Any) -> Column:
    dtype, array = series.dtype, getattr(series, "array", series)
    if hasattr(dtype, "categories"):
        return _of_categories(name, np.asarray(array.codes, np.int64), dtype.categories.tolist(), bool(dtype.ordered))
    if isinstance(dtype, np.dtype):
        return _of_array(name, series.to_numpy())
    if getattr(dtype, "tz", None) is not None:
        instants = seconds(array.tz_convert(None).to_numpy())
        return Column(name, "dates", instants, zone=zone_of(dtype.tz, _EPOCH))
    if dtype.kind in "iuf":
        has_gaps = dtype.kind == "f" or series.isna().any()
        return _of_array(name, series.to_numpy(float, na_value=np.nan) if has_gaps else np.asarray(series))
    return _of_array(name, series.to_numpy(object))


def _of_polars(name: Hashable, series: Any) -> Column:
    dtype = type(series.dtype).__name__
    if dtype == "Enum":
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return _of_categories(name, codes, series.dtype.categories.to_list(), True)
    if dtype == "Categorical":
        return _of_categories(name, *factorized(name, series.to_list()), False)
    if dtype in ("Date", "Datetime", "Duration") or series.dtype.is_float() or series.dtype.is_integer():
        array = (series.cast(float) if dtype.endswith("128") else series).to_numpy()
        return replace(_of_array(name, array), zone=getattr(series.dtype, "time_zone", None))
    return _of_list(name, series.to_list())


def _of_array(name: Hashable, array: np.ndarray) -> Column:
    kind = array.dtype.kind
    if isinstance(array, np.ma.MaskedArray):
        column = _of_array(name, array.data)
        gap = np.nan if column.levels is None else -1
        return replace(column, values=np.where(np.ma.getmaskarray(array), gap, column.values))
    if kind in "iuf":
        return Column(name, "numbers", np.ascontiguousarray(array))
    if kind in "Mm":
        return Column(name, "dates" if kind == "M" else "durations", seconds(array))
    if kind == "b":
        return Column(name, "booleans", array.astype(np.int64), [False, True])
    return _of_list(name, array.tolist())


def _of_list(name: Hashable, items: list[Any]) -> Column:
    types = set(map(type, items))
    if types == {int} and max(map(abs, items)) < 2**63:  # codes may have more digits than a float
        return Column(name, "numbers", np.array(items))
    if float in types and types <= {float, int, type(None)}:  # which are too many to look at one by one
        return Column(name, "numbers", np.array(items, dtype=float))
    return _of_objects(name, *factorized(name, items))


def seconds(times: np.ndarray) -> np.ndarray:
    """NumPy's dates or durations in seconds. A time gives the same number in any unit."""
    if times.dtype.kind == "m" and np.datetime_data(times.dtype)[0] == "ns":
        whole, rest = np.divmod(times.astype(np.int64), 1000)
        return np.where(np.isnat(times), np.nan, (whole + rest / 1000) / 1e6)
    return np.where(np.isnat(times), np.nan, times.astype(f"{times.dtype.kind}8[us]").astype(np.int64) / 1e6)


def factorized(name: Hashable, items: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """Each item's index among the distinct ones, and those."""
    try:
        index = {item: place for place, item in enumerate(dict.fromkeys(items))}
    except TypeError:
        found = next((item for item in items if not isinstance(item, Hashable)), items[0])
        raise TypeError(
            f"Column {name!r} must hold one value in each row, but has a {type(found).__name__}. Spread it over "
            "several columns, or leave it out."
        ) from None
    return np.fromiter(map(index.__getitem__, items), np.int64, len(items)), list(index)


def is_missing(item: Any) -> bool:
    """Whether this is ``None``, blank text, or any library's NaN, NaT or NA."""
    if isinstance(item, str):
        return not item or item.isspace()
    return item is None or type(item).__name__ == "NAType" or bool(item != item)


def _present(codes: np.ndarray, levels: Sequence[Any], kept: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """The codes and the levels, with all but those ``kept`` as gaps."""
    if kept.all():
        return codes, list(levels)
    places = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)
    return places[codes], [levels[place] for place in np.flatnonzero(kept).tolist()]


def _of_categories(name: Hashable, codes: np.ndarray, levels: Sequence[Any], ordered: bool) -> Column:
    kept = ~np.fromiter(map(is_missing, levels), bool, len(levels))
    return Column(name, "categories", *_present(codes, levels, kept), ordered)


def _of_objects(name: Hashable, codes: np.ndarray, items: Sequence[Any]) -> Column:
    """The kind that all of the distinct ``items`` are of, or else text."""
    used = np.bincount(codes + 1, minlength=len(items) + 1)[1:] > 0
    codes, items = _present(codes, items, used & ~np.fromiter(map(is_missing, items), bool, len(items)))
    column, types = Column(name, "text", codes, items), set(map(type, items))

    def all_are(*kinds: Any) -> bool:
        return all(issubclass(each, kinds) for each in types)

    if any(issubclass(each, complex | np.complexfloating) for each in types):
        raise TypeError(f"Column {name!r} holds complex numbers. Give their real and imaginary parts as two columns.")
    if items and all_are(bool, np.bool_):
        return replace(column, kind="booleans", levels=list(map(bool, items)))
    if items and all_are(datetime.timedelta, np.timedelta64, datetime.time):
        return Column(name, "durations", column.spread(np.array(list(map(_duration, items)))))
    if all_are(Real, Decimal, np.bool_, Tensor):
        return Column(name, "numbers", column.spread(np.array(list(map(float, items)))))
    if all(issubclass(each, datetime.date | np.datetime64) or hasattr(each, "start_time") for each in types):
        instants, zones = zip(*map(_instant, items), strict=True)
        return dates_of(column, np.array(instants), zones)
    return column if types == {str} else replace(column, levels=list(map(label, items)))


def dates_of(column: Column, instants: np.ndarray, zones: Sequence[Zone]) -> Column:
    """The dates of a column whose levels are these ``instants``, each with its zone."""
    is_zoned = np.array([zone is not None for zone in zones], dtype=bool)
    is_naive = ~is_zoned & ~np.isnan(instants)
    if is_zoned.any() and is_naive.any():
        raise column.error(
            f"has dates with a time zone, such as {column.example(int(is_zoned.argmax()))}, and without one, such as "
            f"{column.example(int(is_naive.argmax()))}. Give all of them a zone, or none."
        )
    return Column(column.name, "dates", column.spread(instants), zone=common_zone(instants, zones))


def _duration(item: Any) -> float:
    if isinstance(item, np.timedelta64):
        return float(seconds(np.array(item)))
    if isinstance(item, datetime.time):
        item = datetime.datetime.combine(_EPOCH, item, None) - _EPOCH
    return item.total_seconds()


def _instant(item: Any) -> tuple[float, Zone]:
    item = getattr(item, "start_time", item)  # of a period
    if not isinstance(item, datetime.datetime):
        return float(seconds(np.array(np.datetime64(item)))), None
    if item.utcoffset() is None:
        return item.replace(tzinfo=datetime.UTC).timestamp(), None
    return item.timestamp(), zone_of(item.tzinfo, item)
