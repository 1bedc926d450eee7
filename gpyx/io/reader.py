"""Turning the records of a file back into modules: rebuilding known parts, and filling those that the user passed."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._file_limits import MOST_LEVELS
from .._files import on_device
from .._random import forked_generators
from ..data.rows import Rows
from .file import Record
from .introspection import closures_for, constraints_of, helpers_of, priors_of, tensors_of
from .kinds import KINDS
from .matching import Matches, MismatchError

_ALWAYS_ALLOWED = 10_000
"""As a size among a part's options, however few numbers the file holds."""


class Reader:
    """Gives each stored part once: one that was passed in, or else a new one, with the stored state.

    Parts go to the device of ``rows``, the training rows that all models in the file share.
    """

    def __init__(self, contents: Record, given: Mapping[str, Any], rows: Rows, dtype: torch.dtype) -> None:
        self.rows, self.device, self.dtype = rows, rows.device, dtype
        self._records, self._given = contents["parts"], given
        for record in self._records.values():
            if record["kind"] is not None:
                require_known(record["kind"], KINDS)
        _check_limits(self._records)
        matches = Matches(self._records, contents["keywords"], given)
        for root in matches.roots:
            root.to(self.device, dtype)  # for whatever it holds and the file does not
        self._passed = matches.modules
        self._parts: dict[str, nn.Module] = {}
        self._parameters: dict[str, nn.Parameter] = {}

    def value(self, stored: Any) -> Any:
        """A plain value, with its tensors on the device."""
        return on_device(stored, self.device)

    def argument(self, stored: Record) -> Any:
        """What :meth:`Writer.argument` recorded."""
        if "part" in stored:
            return self.part(stored["part"])
        return self.value(stored["value"]) if "value" in stored else self._given[stored["keyword"]]

    def parameter(self, name: str) -> nn.Parameter:
        """A parameter of a part that has been read."""
        return self._parameters[name]

    def part(self, name: str) -> Any:
        """The part of this name."""
        if name in self._parts:
            return self._parts[name]
        record = self._records[name]
        children = {key: self.part(child) for key, child in record.get("children", {}).items()}
        part = self._parts[name] = self._passed[name] if name in self._passed else self._build(record, children)
        for key, child in children.items():
            setattr(part, key, child)
        if "tensors" in record:
            self.fill(part, record)
        if "extra_state" in record:
            part.set_extra_state(self.value(record["extra_state"]))
        return part

    def _build(self, record: Record, children: Mapping[str, Any]) -> nn.Module:
        kind = KINDS[record["kind"]]
        with forked_generators(torch.get_default_device()):  # some of GPyTorch's parts draw starting values
            part = kind.build(self.value(record["options"]), children)
        if kind.whole:
            return part
        if getattr(part, "active_dims", None) is not None:
            part.active_dims = None  # a scale takes those of its base
        for key in tensors_of(part).keys() - record["tensors"].keys():
            raise KeyError(f"{key} of a {kind.name}")
        for helper in helpers_of(part):
            helper.to(self.device, self.dtype)
        return part

    def fill(self, part: Any, state: Record) -> None:
        """Give a module what :meth:`Writer.state` recorded, in the stored order."""
        own = tensors_of(part)
        for name, stored in state["tensors"].items():
            key, old, _ = own.get(name, (name, None, None))
            for store in (part._parameters, part._buffers, vars(part)):
                store.pop(key, None)
            store = {"buffer": part._buffers, "attribute": vars(part)}.get(stored["role"], part._parameters)
            store[key] = self._tensor(stored, old)
        priors = priors_of(part)
        for key in [*(f"{name}_constraint" for name in constraints_of(part)), *priors]:
            for store in (part._modules, part._constraints, part._priors):
                store.pop(key, None)
        # GPyTorch's register_constraint would refuse a buffer, and could reset the parameter.
        for name, constraint in state["constraints"].items():
            part._constraints[f"{name}_constraint"] = part._modules[f"{name}_constraint"] = self.part(constraint)
        for name, stored in state["priors"].items():
            on = stored["on"]
            closures = priors[name][1:] if on is None else closures_for(on, settable=stored["settable"])
            part._modules[name] = prior = self.part(stored["part"])
            part._priors[name] = (prior, *closures)
        part.training = state["training"]

    def _tensor(self, stored: Record, old: Tensor | None) -> Tensor:
        value = self.value(stored["value"])
        if stored["role"] in ("buffer", "attribute"):
            return value
        if stored["id"] not in self._parameters:
            parameter = nn.Parameter(value, requires_grad=False)
            if isinstance(old, nn.Parameter) and (old.shape, old.device) == (value.shape, value.device):
                parameter, old.data, old.grad = old, value, None  # an optimiser may hold it
            parameter.requires_grad_(stored["role"] == "learned")
            self._parameters[stored["id"]] = parameter
        return self._parameters[stored["id"]]


def _check_limits(records: Mapping[str, Record]) -> None:
    """Refuse parts that nest without end, or whose constructor would make far more numbers than the file holds."""
    inner = {name: set(record.get("children", {}).values()) for name, record in records.items()}
    level = set(records)
    for _ in range(MOST_LEVELS):
        level = set().union(*(inner[name] for name in level))
    if level:
        raise MismatchError(f"Its parts are nested deeper than the limit of {MOST_LEVELS} levels.")
    tensors = (each["value"] for record in records.values() for each in record.get("tensors", {}).values())
    most = max(sum(tensor.numel() for tensor in tensors), _ALWAYS_ALLOWED)
    for record in records.values():
        for key, value in (record.get("options") or {}).items():
            size = math.prod(value) if key == "batch_shape" and value else value
            if type(size) is int and size > most and not key.endswith(("seed", "neighbors")):
                raise MismatchError(
                    f"Its {record['kind']} has {key}={value}, over the limit of {most:,} for this file."
                )


def require_known(name: str, known: Mapping[str, Any]) -> Any:
    """What a name from a file stands for."""
    if name not in known:
        raise MismatchError(f"The file holds a {name!r}, which this release does not know. Upgrade gpyx.")
    return known[name]
