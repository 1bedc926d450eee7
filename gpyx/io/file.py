"""The file of a saved model: one dictionary of plain values and tensors, with a format version and its migrations."""

import os
from collections.abc import Callable
from typing import Any

import torch

from .._files import ArchiveError, read_archive, replacing
from .._version import __version__

Record = dict[str, Any]

VERSION = 1
MIGRATIONS: dict[int, Callable[[Record], Record]] = {}
"""For each earlier version, the function that turns its contents into those of the next. None is ever removed."""

_FORMAT = "gpyx model"


def write_file(path: str | os.PathLike[str], contents: Record) -> None:
    """Write ``contents`` under the present version. A reader finds the old file or the new one, never a part."""
    with replacing(path) as file:
        torch.save({"format": _FORMAT, "version": VERSION, "written_by": __version__, **contents}, file)


def read_file(path: str | os.PathLike[str]) -> Record:
    """The contents of a file of any version up to the present one, as that would hold them, on the CPU."""
    try:
        contents = read_archive(path)
    except ArchiveError as error:
        raise (damaged if error.damaged else _foreign)(path, str(error)) from None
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
