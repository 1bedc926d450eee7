"""Saving and loading a model, of which this module knows only the :class:`Storable` interface.

A file names its model's family: one of gpyx's model classes, each of which enters itself in a table when it is
defined. A name from a file is only looked up there. A user's subclass is stored as its family, with whatever it has
added to that. docs/saving.md describes the format.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import torch

from .._checks import check_flag
from .._files import plain
from .._modules import _BOOKKEEPING
from .._warn import warn
from ..data.rows import Rows
from .file import Record, damaged, read_file, write_file
from .introspection import children_of, constraints_of, priors_of, tensors_of
from .matching import MismatchError, advice, check_keywords
from .reader import Reader, require_known
from .records import DTYPES, read_rows, write_rows
from .writer import Writer


class Family(NamedTuple):
    """What a class and its bases have declared. See :class:`Storable`."""

    name: str | None
    cls: type["Storable"]
    settings: dict[str, str]
    attributes: frozenset[str]


FAMILIES: dict[str, Family] = {}
"""The families, by their names in a file."""
_DECLARED: dict[type, Family] = {}


class Storable(ABC):
    """A model that can be written to a file. Three keywords of the class statement tell what it holds.

    ``class SSWIM(GP, family="SSWIM", settings={"holdout_seed": "_holdout_seed"}, attributes=["_sizes"])``

    Args:
        family: The name of the class in a file. A class without one is stored as its nearest base that has one.
        settings: The plain values that are stored as they are: each one's key in the file, and its attribute.
        attributes: The other attributes that the class gives an instance, which :meth:`_write_record` stores or only
            the constructor reads. Any attribute that no base has declared is taken to be a user's.
    """

    _rows: Rows

    def __init_subclass__(
        cls,
        *,
        family: str | None = None,
        settings: Mapping[str, str] | None = None,
        attributes: Iterable[str] = (),
        **options: Any,
    ) -> None:
        super().__init_subclass__(**options)
        if not (family or settings or attributes):
            return
        # A class that is defined again, as when a notebook reloads its module, may keep its name.
        if family in FAMILIES and repr(FAMILIES[family].cls) != repr(cls):
            raise TypeError(f"The family name {family!r} belongs to {FAMILIES[family].cls}. Choose another.")
        bases = [_DECLARED[base] for base in reversed(cls.__mro__) if base in _DECLARED]
        merged = {key: name for base in bases for key, name in base.settings.items()} | dict(settings or {})
        owned = frozenset(attributes).union(merged.values(), *(base.attributes for base in bases))
        _DECLARED[cls] = Family(family, cls, merged, owned)
        if family is not None:
            FAMILIES[family] = _DECLARED[cls]

    @abstractmethod
    def _write_record(self, writer: Writer, prefix: str) -> Record:
        """All of the model but its rows, as plain values. The paths of its parts begin with ``prefix``."""

    @abstractmethod
    def _read_record(self, record: Record, reader: Reader) -> None:
        """Build the model from its record, on an instance whose constructor has not run."""

    @abstractmethod
    def _without_rows(self) -> Self:
        """A copy that predicts as the model does, and holds nothing that grows with the number of rows."""


def family_of(model: Storable) -> Family:
    """The family of the model's class, or of its nearest base that has one."""
    for cls in type(model).__mro__:
        if cls in _DECLARED and _DECLARED[cls].name is not None:
            return _DECLARED[cls]
    raise TypeError(f"{type(model).__name__} cannot be saved: it derives from none of {', '.join(FAMILIES)}.")


def save(model: Storable, path: str | os.PathLike[str], *, prediction_only: bool = False) -> None:
    """Write a model to a file. See :meth:`gpyx.Model.save`."""
    if check_flag("prediction_only", prediction_only):
        model = family_of(model).cls._without_rows(model)
    writer = Writer()
    contents = {"rows": write_rows(model._rows), "model": write_model(model, writer, "")}
    write_file(path, contents | {"parts": writer.parts, "keywords": writer.keywords})
    if needed := writer.needed():
        warn(f"{path} will not load on its own. {advice(needed)}")


def load(path: str | os.PathLike[str], *, device: torch.device | str | None = None, **parts: Any) -> Any:
    """Open a model that ``model.save(path)`` wrote, in this release or an earlier one.

    The model predicts as the saved one did, and can go on with ``fit`` unless it was saved for prediction only. No code
    that a file names is imported or run.

    Args:
        path: The file to read.
        device: The device to put the model on. The default is the CPU, wherever it was saved.
        **parts: Whatever gpyx cannot rebuild, under the keywords that ``save`` warned about: such as ``kernel=`` for a
            kernel of your own class, or ``model_class=`` for a subclass of a model. A part is used, not copied, and
            receives the stored state.

    Raises:
        ValueError: If the file is damaged, foreign or from a later release, or a part does not suit it.
        TypeError: If a part is missing, or the file has no such part.

    Example:
        >>> import tempfile, torch, gpyx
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
                rows, dtype = read_rows(contents["rows"], target), DTYPES[contents["model"]["dtype"]]
                return read_model(contents["model"], Reader(contents, given, rows, dtype))
        except MismatchError as error:
            raise ValueError(f"Cannot load {path}. {error}") from None
        except (LookupError, AttributeError, TypeError) as error:
            raise damaged(path, f"its contents are incomplete ({type(error).__name__}: {error})") from error
    raise TypeError(f"{path} {fault}")


def write_model(model: Storable, writer: Writer, prefix: str) -> Record:
    """The record of a model. It is the family's method that writes it, whatever names a user's subclass has."""
    family = family_of(model)
    subclass = writer.argument("model_class", None if type(model) is family.cls else type(model))
    return {"family": family.name, "subclass": subclass, **family.cls._write_record(model, writer, prefix)}


def read_model(record: Record, reader: Reader) -> Any:
    """The model of a record. Its constructor, which would search for starting values, does not run."""
    family = require_known(record["family"], FAMILIES)
    cls = reader.argument(record["subclass"]) or family.cls
    if not isinstance(cls, type) or not issubclass(cls, family.cls):
        raise MismatchError(f"model_class= must be a subclass of gpyx.{record['family']}, got {cls!r}.")
    model: Any = object.__new__(cls)
    family.cls._read_record(model, record, reader)
    return model


def added_attributes(model: Any) -> list[str]:
    """The names of the plain attributes that the model's family has not declared."""
    known = _BOOKKEEPING | family_of(model).attributes | tensors_of(model).keys()
    return [name for name in vars(model) if name not in known]


def write_attributes(model: Any, writer: Writer, prefix: str) -> Record:
    """The family's ``settings``, and the ``additions`` of a user: parameters, priors, modules and attributes.

    An addition that cannot be rebuilt is passed to ``load`` under its own name.
    """
    family = family_of(model)
    values = {name: child for name, child in children_of(model).items() if name not in family.attributes}
    if type(model) is not family.cls:
        values |= {name: vars(model)[name] for name in added_attributes(model)}
    attributes = {name: writer.argument(name, value, prefix + name) for name, value in values.items()}
    state, closures = writer.state(model, prefix, without=family.attributes), {}
    for name, constraint in constraints_of(model).items():
        writer.argument(f"{name}_constraint", constraint)
    for name, (prior, closure, _) in priors_of(model).items():
        writer.argument(name, prior)
        if state["priors"][name]["on"] is None:
            closures[name] = writer.argument(f"{name}_closure", closure)
    settings = plain({key: getattr(model, name) for key, name in family.settings.items()})
    return {"settings": settings, "additions": state | {"attributes": attributes, "closures": closures}}


def read_attributes(model: Any, record: Record, reader: Reader) -> None:
    """Give the model what :func:`write_attributes` stored."""
    for key, name in FAMILIES[record["family"]].settings.items():
        setattr(model, name, record["settings"][key])
    additions = record["additions"]
    for name, value in additions["attributes"].items():
        setattr(model, name, reader.argument(value))
    for name, closure in additions["closures"].items():
        model._priors[name] = (None, reader.argument(closure), None)
    reader.fill(model, additions)
