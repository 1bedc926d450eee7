"""Saving and loading a model."""

import os
import warnings
from typing import Any

import torch

from ..._checks import check_flag
from ...exceptions import GpyxWarning
from ...io.file import damaged, read_file, write_file
from ...io.matching import MismatchError, advice, check_keywords
from ...io.reader import Reader
from ...io.writer import Writer
from ..base import Model
from .common import DTYPES, read_rows, write_rows
from .families import read_model, write_model
from .prediction import without_rows


def save(model: Model, path: str | os.PathLike[str], *, prediction_only: bool = False) -> None:
    """See :meth:`Model.save`."""
    if check_flag("prediction_only", prediction_only):
        model = without_rows(model)
    writer = Writer()
    contents = {"rows": write_rows(model._rows), "model": write_model(model, writer, "")}
    write_file(path, contents | {"parts": writer.parts, "keywords": writer.keywords})
    if needed := writer.needed():
        warnings.warn(f"{path} will not load on its own. {advice(needed)}", GpyxWarning, stacklevel=3)


def load(path: str | os.PathLike[str], *, device: torch.device | str | None = None, **parts: Any) -> Any:
    """The model that ``model.save(path)`` wrote, in this release or an earlier one. No code that a file names is run.

    Args:
        path: The file.
        device: Where to put the model. The default is the CPU, wherever it was saved.
        **parts: What gpyx cannot rebuild, under the keywords that ``save`` warned about, such as ``kernel=``, or
            ``model_class=`` for a subclass. A part is used, not copied, and receives the stored state.

    Raises:
        ValueError: If the file is damaged, foreign or from a later release, or a part does not suit it.
        TypeError: If a part is missing, or the file has no such part.

    Example:
        >>> import tempfile, gpyx
        >>> x = torch.linspace(0, 6, 30)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gpyx.SSGP(x, torch.sin(x), num_frequencies=8).save(f"{folder}/model.gpyx")
        ...     gpyx.load(f"{folder}/model.gpyx").num_frequencies
        8
    """
    target = torch.empty(0, device="cpu" if device is None else device).device
    given = {name: part for name, part in parts.items() if part is not None}
    with torch.inference_mode(False):
        contents = read_file(path)
        try:
            fault = check_keywords(contents["keywords"], given)
            if fault is None:
                reader = Reader(contents, given, target, DTYPES[contents["model"]["dtype"]])
                return read_model(contents["model"], read_rows(contents["rows"], target), reader)
        except MismatchError as error:
            raise ValueError(f"Cannot load {path}. {error}") from None
        except (LookupError, AttributeError, TypeError) as error:
            raise damaged(path, f"its contents are incomplete ({type(error).__name__}: {error})") from error
    raise TypeError(f"{path} {fault}")
