"""The file itself: one dictionary of plain values and tensors, with a version."""

import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import torch

from .._files import replacing
from .._version import __version__

Record = dict[str, Any]

VERSION = 1
MIGRATIONS: dict[int, Callable[[Record], Record]] = {}
"""For each earlier version, the function that turns its contents into those of the next. None is ever removed."""

_FORMAT = "gpyx model"
_READ_BYTES = 2**24


def write_file(path: str | os.PathLike[str], contents: Record) -> None:
    """Write ``contents`` under the present version. A reader finds the old file or the new one, never a part."""
    with replacing(path) as file:
        torch.save({"format": _FORMAT, "version": VERSION, "written_by": __version__, **contents}, file)


def read_file(path: str | os.PathLike[str]) -> Record:
    """The contents of a file of any version up to the present one, as that would hold them, on the CPU."""
    with Path(path).expanduser().open("rb") as file:
        _check_archive(file, path)
        file.seek(0)
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception:  # PyTorch's message would advise weights_only=False
            raise _foreign(path, "it holds other things than plain values and tensors") from None
    if not isinstance(contents, dict) or not isinstance(contents.get("format"), str) or contents["format"] != _FORMAT:
        advice = "A state_dict goes to model.load_state_dict, and a checkpoint to fit(checkpoint=path)"
        raise _foreign(path, f"it is some other PyTorch file. {advice}")
    version = contents.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, f"its version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"{path} was written by gpyx {contents.get('written_by')} in format version {version}, and this release "
            f"reads versions up to {VERSION}. Upgrade gpyx."
        )
    for earlier in range(version, VERSION):
        contents = {**MIGRATIONS[earlier](contents), "version": earlier + 1}
    return contents


def damaged(path: str | os.PathLike[str], fault: str) -> ValueError:
    """The error for a file that is not as it was written."""
    return ValueError(f"{path} is truncated or damaged: {fault}. Copy or save it again.")


def _foreign(path: str | os.PathLike[str], fault: str) -> ValueError:
    return ValueError(f"{path} was not written by a gpyx model's save: {fault}.")


def _check_archive(file: BinaryIO, path: str | os.PathLike[str]) -> None:
    """PyTorch writes a checksum for each entry of its archive, but does not read them."""
    start = file.read(4)
    if not b"PK\x03\x04".startswith(start):
        raise _foreign(path, "it is not a PyTorch archive")
    try:
        with zipfile.ZipFile(file) as archive:
            is_pytorchs = any(name.endswith("/data.pkl") for name in archive.namelist())
            for entry in archive.infolist() if is_pytorchs else ():
                with archive.open(entry) as data:
                    while entry.CRC and data.read(_READ_BYTES):  # PyTorch can be told to leave checksums at 0
                        pass
    except MemoryError:
        raise
    except Exception as error:  # a wrong offset or flag comes as an OSError, a RuntimeError and many others
        raise damaged(path, "it is empty" if not start else f"the archive cannot be read ({error})") from None
    if not is_pytorchs:
        raise _foreign(path, "it is an archive, but not PyTorch's")
