"""Writing a file so that a reader, or a crash, finds either the old one or the new one whole."""

import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of ``path`` once the block ends without an error. A link is followed."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Give the name of a file.")
    partial = target.with_name(f"{_prefix(target)}{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Delete the unfinished files of processes that were killed while they wrote ``path``."""
    target = Path(path).expanduser().resolve()
    prefix = _prefix(target)
    with suppress(OSError):
        for partial in target.parent.glob("*.partial"):
            if partial.name.startswith(prefix):
                partial.unlink()


def _prefix(target: Path) -> str:
    """How the unfinished files of ``target`` begin, and those of no other. The whole name may be too long for that."""
    return f".{target.name[:48]}.{zlib.crc32(os.fsencode(target.name)):08x}."
