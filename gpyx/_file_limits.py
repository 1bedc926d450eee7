"""What a saved model or a checkpoint may unfold to. A small file could otherwise ask for all of a machine's memory."""

import zipfile
from typing import Any, NamedTuple

from torch import Tensor

MOST_LEVELS = 100
MOST_VALUES = 20_000_000
MOST_GROWTH = 100
"""How many times its size on disk a file's contents may be, beyond ``_SMALL`` bytes."""
_SMALL = 2**26
_MOST_PICKLE_BYTES = 2**28


class Extent(NamedTuple):
    """The ``levels`` of nesting, the number of ``values`` and the ``bytes`` of tensors, with repeats counted."""

    levels: int
    values: int
    bytes: int


def excess_of_archive(archive: zipfile.ZipFile, size: int) -> str | None:
    """The limit that the entries of a file of ``size`` bytes would pass when unpacked, if any."""
    entries = archive.infolist()
    if any(entry.filename.endswith(".pkl") and entry.file_size > _MOST_PICKLE_BYTES for entry in entries):
        return f"it holds more than the limit of {_MOST_PICKLE_BYTES // 2**20} MiB besides its tensors"
    return _excess_of_bytes(sum(entry.file_size for entry in entries), size)


def excess_of_contents(contents: Any, size: int) -> str | None:
    """The limit that the values from a file of ``size`` bytes pass, if any."""
    extent = _extent(contents, {}, MOST_LEVELS)
    if extent.levels > MOST_LEVELS:
        return f"it is nested deeper than the limit of {MOST_LEVELS} levels"
    if extent.values > MOST_VALUES:
        return f"it holds more than the limit of {MOST_VALUES:,} values besides its tensors"
    return _excess_of_bytes(extent.bytes, size)


def _excess_of_bytes(total: int, size: int) -> str | None:
    is_within = total <= _SMALL + MOST_GROWTH * size
    return None if is_within else f"it would unfold to {total:,} bytes, over the limit of {MOST_GROWTH} times its size"


def _extent(value: Any, known: dict[int, Extent], room: int) -> Extent:
    """A container that is named many times is walked once."""
    if isinstance(value, Tensor):
        return Extent(0, 1, value.numel() * value.element_size())
    if not isinstance(value, list | tuple | dict | set):
        return Extent(0, 1, 0)
    if id(value) not in known:
        known[id(value)] = Extent(MOST_LEVELS + 1, 1, 0)  # which stands if it holds itself, or there is no room
        if room > 0:
            items = [*value, *value.values()] if isinstance(value, dict) else value
            levels, values, size = zip(
                Extent(0, 1, 0), *(_extent(item, known, room - 1) for item in items), strict=True
            )
            known[id(value)] = Extent(1 + max(levels), sum(values), sum(size))
    return known[id(value)]
