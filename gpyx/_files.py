"""What saved models and checkpoints share: atomic writing, checked reading, and the values that a file may hold.

Both are ``torch.save`` archives of plain values, those that ``torch.load`` reads with ``weights_only=True``, so
opening one runs no code from it.
"""

import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ._file_limits import excess_of_archive, excess_of_contents
from ._warn import filtered

_READ_BYTES = 2**24


class NotPlainError(TypeError):
    """A value could be stored only by naming its code."""


class ArchiveError(ValueError):
    """A file cannot be read. It is either ``damaged``, or whole but of some other kind."""

    def __init__(self, fault: str, *, damaged: bool = False) -> None:
        super().__init__(fault)
        self.damaged = damaged


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of ``path`` once the block ends without an error. A link is followed."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Give the name of a file.")
    unfinished = target.with_name(f"{_prefix(target)}{uuid.uuid4().hex}.partial")
    try:
        with unfinished.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            unfinished.chmod(target.stat().st_mode)
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Delete the unfinished files of processes that were killed while they wrote ``path``."""
    target = Path(path).expanduser().resolve()
    prefix = _prefix(target)
    with suppress(OSError):
        for unfinished in target.parent.glob("*.partial"):
            if unfinished.name.startswith(prefix):
                unfinished.unlink()


def _prefix(target: Path) -> str:
    """How the unfinished files of ``target`` begin, and those of no other. The whole name may be too long for that."""
    return f".{target.name[:48]}.{zlib.crc32(os.fsencode(target.name)):08x}."


def read_archive(path: str | os.PathLike[str]) -> Any:
    """The plain values in a ``torch.save`` archive, on the CPU."""
    with Path(path).expanduser().open("rb") as file, filtered("ignore"):  # what PyTorch says about foreign files
        size = os.fstat(file.fileno()).st_size
        _check_archive(file, size)
        file.seek(0)
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception:  # PyTorch's message would advise weights_only=False
            raise ArchiveError("it holds other things than plain values and tensors") from None
    if excess := excess_of_contents(contents, size):
        raise ArchiveError(excess)
    return contents


def _check_archive(file: BinaryIO, size: int) -> None:
    """PyTorch writes a checksum for each entry of its archive, but does not read them."""
    start = file.read(4)
    if not b"PK\x03\x04".startswith(start):
        raise ArchiveError("it is not a PyTorch archive")
    try:
        with zipfile.ZipFile(file) as archive:
            is_pytorchs = any(name.endswith("/data.pkl") for name in archive.namelist())
            excess = excess_of_archive(archive, size)
            for entry in archive.infolist() if is_pytorchs and not excess else ():
                with archive.open(entry) as data:
                    while entry.CRC and data.read(_READ_BYTES):  # PyTorch can be told to leave checksums at 0
                        pass
    except MemoryError:
        raise
    except Exception as error:  # a wrong offset or flag comes as an OSError, a RuntimeError and many others
        fault = f"the archive cannot be read ({error})" if start else "it is empty"
        raise ArchiveError(fault, damaged=True) from None
    if not is_pytorchs:
        raise ArchiveError("it is an archive, but not PyTorch's")
    if excess:
        raise ArchiveError(excess)


def map_tensors(value: Any, change: Callable[[Tensor], Tensor], *, for_checkpoint: bool = False) -> Any:
    """A plain copy of ``value``, with ``change`` applied to each tensor in it.

    Plain values are ``None``, numbers, strings, bytes and tensors, and tuples, lists and dictionaries of them. A saved
    model also takes a ``torch.Size``, as a tuple. A checkpoint instead takes any subclass of ``dict``, as a plain one.
    """
    if isinstance(value, np.number | np.bool_ | np.str_ | np.bytes_):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str) or (type(value) is bytes and value):
        return value
    if isinstance(value, Tensor):
        return change(value)
    walk = partial(map_tensors, change=change, for_checkpoint=for_checkpoint)
    if type(value) in (tuple, list) or (type(value) is torch.Size and not for_checkpoint):
        return (list if type(value) is list else tuple)(map(walk, value))
    if type(value) is dict or (for_checkpoint and isinstance(value, dict)):
        return {walk(key): walk(item) for key, item in value.items()}
    raise NotPlainError(describe(value))


def plain(value: Any) -> Any:
    """``value`` as a saved model holds it, with its tensors on the CPU."""
    return map_tensors(value, lambda tensor: _compact(tensor.detach().cpu()))


def _compact(tensor: Tensor) -> Tensor:
    """PyTorch would write all the memory that a view looks into."""
    if tensor.layout != torch.strided:
        return tensor
    whole = tensor.is_contiguous() and tensor.untyped_storage().nbytes() == tensor.nbytes
    return tensor if whole else tensor.clone(memory_format=torch.contiguous_format)


def on_device(value: Any, device: torch.device) -> Any:
    """A plain value with copies of its tensors on ``device``."""
    return map_tensors(value, lambda tensor: tensor.to(device, copy=True))


def describe(value: Any) -> str:
    """The name of a function or a class, or of an object's class. It is only ever shown."""
    name = getattr(value, "__name__", None)
    return name if isinstance(name, str) else type(value).__name__
