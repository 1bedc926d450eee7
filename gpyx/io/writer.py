"""Turning a model's parts, the modules such as kernels and priors, into the records of a file.

A part of a known class is stored by its name and options, so that ``load`` can rebuild it. Of any other, only the state
is stored, and the user passes an instance to ``load``.
"""

from collections.abc import Collection, Iterator
from typing import Any

from torch import Tensor, nn

from .._files import NotPlainError, describe, plain
from .file import Record
from .introspection import attribute_read_by, children_of, constraints_of, priors_of, tensors_of
from .kinds import kind_of


def own_obstacles(part: nn.Module) -> Iterator[str]:
    """What keeps this part from being rebuilt, its children aside."""
    if kind_of(part) is None:
        yield type(part).__name__
    for name, (prior, closure, _) in priors_of(part).items():
        yield from _obstacles(prior)
        if attribute_read_by(closure) is None:
            yield f"the closure of {name}"
    for constraint in constraints_of(part).values():
        yield from _obstacles(constraint)


def _obstacles(part: nn.Module) -> Iterator[str]:
    kind = kind_of(part)
    if kind is None or not kind.whole:
        yield from own_obstacles(part)
        for child in children_of(part).values():
            yield from _obstacles(child)


class Writer:
    """Collects a model's ``parts``, each once however often it is used, and the ``keywords`` that ``load`` takes.

    A part or a parameter is known by the first path on which it is met.
    """

    def __init__(self) -> None:
        self.parts: dict[str, Record] = {}
        self.keywords: dict[str, Record] = {}
        self._paths: dict[int, tuple[str, Any]] = {}  # it holds each object, so that no id is used twice

    def needed(self) -> dict[str, str]:
        """The keywords without which the file does not load, each with its reason."""
        return {name: keyword["needed"] for name, keyword in self.keywords.items() if keyword["needed"]}

    def argument(self, keyword: str, value: Any, path: str = "") -> Record:
        """Something that ``load`` rebuilds if it can, and otherwise takes as ``keyword``."""
        if isinstance(value, nn.Module):
            name, entry = self.part(value, path or keyword), self._keyword(keyword)
            entry["parts"] += [] if name in entry["parts"] else [name]
            entry["needed"] = entry["needed"] or next(_obstacles(value), None)
            return {"part": name}
        try:
            return {"value": plain(value)}
        except NotPlainError as error:
            self._keyword(keyword)["needed"] = str(error)
            return {"keyword": keyword}

    def _keyword(self, keyword: str) -> Record:
        return self.keywords.setdefault(keyword, {"parts": [], "needed": None})

    def path_of(self, value: nn.Module | Tensor, path: str = "") -> str:
        """The name of a part or a tensor, which is ``path`` if it has none yet."""
        return self._paths.setdefault(id(value), (path, value))[0]

    def part(self, part: nn.Module, path: str) -> str:
        """Record a part and all in it, and give its name."""
        path = self.path_of(part, path)
        if path not in self.parts:
            kind = kind_of(part)
            record: Record = {"kind": None, "class": describe(type(part))}
            if kind is not None:
                record = {"kind": kind.name, "options": plain(kind.options(part))}
            self.parts[path] = record
            if kind is None or not kind.whole:
                record |= self.state(part, f"{path}.")
                record["children"] = {
                    name: self.part(child, f"{path}.{name}") for name, child in children_of(part).items()
                }
            if type(part).get_extra_state is not nn.Module.get_extra_state:
                record["extra_state"] = _extra_state(part)
        return path

    def state(self, part: nn.Module, prefix: str, without: Collection[str] = ()) -> Record:
        """A module's own tensors, constraints and priors."""
        tensors = {
            name: {"value": plain(value), "role": role}
            | ({"id": self.path_of(value, prefix + name)} if isinstance(value, nn.Parameter) else {})
            for name, (_, value, role) in tensors_of(part).items()
            if name not in without
        }
        constraints = {
            name: self.part(constraint, f"{prefix}{name}_constraint")
            for name, constraint in constraints_of(part).items()
        }
        priors = {
            name: {
                "part": self.part(prior, prefix + name),
                "on": attribute_read_by(read),
                "settable": write is not None,
            }
            for name, (prior, read, write) in priors_of(part).items()
        }
        return {"tensors": tensors, "constraints": constraints, "priors": priors, "training": part.training}


def _extra_state(part: nn.Module) -> Any:
    try:
        return plain(part.get_extra_state())
    except NotPlainError as error:
        raise TypeError(
            f"{type(part).__name__}.get_extra_state must give numbers, strings, tensors and containers of them to be "
            f"saved, but gave a {error}."
        ) from None
