"""Checking the parts that are passed to ``load`` against the stored ones, before any of them changes."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from .._checks import suggest
from .._files import plain
from .._warn import warn
from ..inducing.base import TabulatedFeatures
from .file import Record
from .introspection import children_of, constraints_of, priors_of, tensors_of
from .kinds import PROVENANCE, kind_of

_ALSO_WRITTEN_AS: dict[Any, str] = {
    "gpyx.FeatureSum": "gpytorch.AdditiveKernel",
    "gpyx.FeatureProduct": "gpytorch.ProductKernel",
}
"""The same ``a + b`` or ``a * b`` may have given either class, with the same state."""


class MismatchError(ValueError):
    """What was passed to ``load`` does not suit the file."""


def check_keywords(keywords: Mapping[str, Record], given: Mapping[str, Any]) -> str | None:
    """What is wrong with the keywords of ``load``, if anything."""
    for name in given:
        if name not in keywords:
            return f"has no part to pass as {name}=. {suggest(name, keywords) if keywords else ''}".strip()
    missing = {name: entry["needed"] for name, entry in keywords.items() if entry["needed"] and name not in given}
    return f"cannot be loaded on its own. {advice(missing)}" if missing else None


def advice(needed: Mapping[str, str]) -> str:
    """How to load a file that needs these keywords."""
    reasons, call = ", ".join(needed.values()), ", ".join(f"{name}=..." for name in needed)
    return f"gpyx does not rebuild {reasons}: use gpyx.load(path, {call}), with what the model was built from."


class Matches:
    """The ``modules`` that were passed in, and all those in them, by the names of the stored parts."""

    def __init__(self, parts: Mapping[str, Record], keywords: Mapping[str, Record], given: Mapping[str, Any]) -> None:
        self.modules: dict[str, nn.Module] = {}
        self.roots: list[nn.Module] = []
        self._parts = parts
        self._names: dict[int, str] = {}
        for keyword, module in given.items():
            for index, name in enumerate(keywords[keyword]["parts"]):
                if not isinstance(module, nn.Module):
                    raise MismatchError(f"{keyword}= must be an instance of {self._class(name)}, got {module!r}.")
                self.roots.append(copy.deepcopy(module) if index else module)  # as a mixture copies it for its members
                self._match(name, self.roots[-1], keyword)

    def _class(self, name: str) -> str:
        record = self._parts[name]
        return record["class"] if record["kind"] is None else record["kind"].rpartition(".")[2]

    def _match(self, name: str, module: nn.Module, where: str) -> None:
        record = self._parts[name]
        self._check_unshared(module, name, where)
        if name in self.modules:
            return
        self.modules[name] = module
        self._check_class(name, module, where)
        if "tensors" not in record:
            return
        self._check_tensors(record["tensors"], module, where)
        children = children_of(module)
        if children.keys() != record["children"].keys():
            raise _differs(where, f"has the parts {sorted(children)}", f"has {sorted(record['children'])}")
        for key, child in record["children"].items():
            self._match(child, children[key], f"{where}.{key}")
        constraints, priors = constraints_of(module), priors_of(module)
        for key, part in record["constraints"].items():
            if self._parts[part]["kind"] is None:
                self._match(part, _required(constraints, key, where, "constraint on"), f"{where}.{key}_constraint")
        for key, prior in record["priors"].items():
            if self._parts[prior["part"]]["kind"] is None:
                self._match(prior["part"], _required(priors, key, where, "prior")[0], f"{where}.{key}")
            elif prior["on"] is None:
                _required(priors, key, where, "prior")

    def _check_unshared(self, value: nn.Module | Tensor, name: str, where: str) -> None:
        if self._names.setdefault(id(value), name) != name:
            raise _differs(where, f"also stands for {self._names[id(value)]}", "is separate from that")

    def _check_class(self, name: str, module: nn.Module, where: str) -> None:
        record, kind, own = self._parts[name], kind_of(module), type(module).__name__
        written = kind and kind.name
        if record["kind"] not in (written, _ALSO_WRITTEN_AS.get(written, written)):
            raise _differs(where, f"is a {own}", f"is a {self._class(name)}{'' if record['kind'] else ' of your own'}")
        if kind is None and own != record["class"]:
            message = f"{where} is a {own}, and receives the state of a {record['class']}."
            warn(message)
        if kind is not None and not kind.whole:
            for option, value in plain(kind.options(module)).items():
                if option not in PROVENANCE and value != record["options"][option]:
                    raise _differs(where, f"has {option}={value!r}", f"has {record['options'][option]!r}")

    def _check_tensors(self, stored: Mapping[str, Record], module: nn.Module, where: str) -> None:
        """A model may have given the part more buffers, and its tensors more batch dimensions."""
        own = tensors_of(module)
        for key in sorted(own.keys() | stored.keys()):
            if key not in stored:
                if own[key].role != "attribute":
                    raise _differs(where, f"has the tensor {key}", "has not")
                continue
            if key not in own:
                if stored[key]["role"] in ("learned", "frozen"):
                    raise _differs(where, f"lacks the parameter {key}", "has it")
                continue
            _, value, role = own[key]
            shape, wanted = tuple(value.shape), tuple(stored[key]["value"].shape)
            if isinstance(module, TabulatedFeatures):  # which a kernel's batch may have expanded, and the file's not
                shape = shape[-len(wanted) :]
            if role != "attribute" and value.numel() and shape != wanted[max(len(wanted) - len(shape), 0) :]:
                raise _differs(f"{where}.{key}", f"has the shape {shape}", f"has {wanted}")
            if isinstance(value, nn.Parameter) and "id" in stored[key]:
                self._check_unshared(value, stored[key]["id"], f"{where}.{key}")


def _required(found: Mapping[str, Any], key: str, where: str, what: str) -> Any:
    if key not in found:
        raise _differs(where, f"has no {what} {key}", "has one")
    return found[key]


def _differs(where: str, given: str, stored: str) -> MismatchError:
    return MismatchError(f"{where} {given}, but the stored one {stored}. Build it as it was built for the saved model.")
