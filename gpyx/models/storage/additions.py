"""What a user or a subclass added to a model itself: parameters, priors, modules and attributes."""

from collections.abc import Set

from ..._modules import _BOOKKEEPING
from ...io.file import Record
from ...io.introspection import children_of, constraints_of, priors_of, tensors_of
from ...io.reader import Reader
from ...io.writer import Writer
from ..base import Model


def added_attributes(model: Model, own: Set[str]) -> list[str]:
    """The plain attributes that are not among the family's ``own``."""
    return [name for name in vars(model) if name not in _BOOKKEEPING | own | tensors_of(model).keys()]


def write_additions(model: Model, own: Set[str], writer: Writer, prefix: str, *, subclass: bool) -> Record:
    """Each is passed to ``load`` under its own name if it cannot be rebuilt."""
    values = {name: child for name, child in children_of(model).items() if name not in own}
    if subclass:
        values |= {name: vars(model)[name] for name in added_attributes(model, own)}
    attributes = {name: writer.argument(name, value, prefix + name) for name, value in values.items()}
    record, closures = writer.state(model, prefix, without=own), {}
    for name, constraint in constraints_of(model).items():
        writer.argument(f"{name}_constraint", constraint)
    for name, (prior, closure, _) in priors_of(model).items():
        writer.argument(name, prior)
        if record["priors"][name]["on"] is None:
            closures[name] = writer.argument(f"{name}_closure", closure)
    return record | {"attributes": attributes, "closures": closures}


def read_additions(model: Model, stored: Record, reader: Reader) -> None:
    for name, value in stored["attributes"].items():
        setattr(model, name, reader.argument(value))
    for name, closure in stored["closures"].items():
        model._priors[name] = (None, reader.argument(closure), None)
    reader.fill(model, stored)
