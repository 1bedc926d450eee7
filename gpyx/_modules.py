"""Treating a module's tensors as values: substituting them, copying them and noticing that they changed.

Substitution lets a backward pass evaluate a kernel again as a pure function of its tensors. Fingerprints tell a model
when its cached posterior is stale.
"""

import copy
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from types import BuiltinFunctionType, FunctionType, NoneType
from typing import Any, Generic, Self, TypeVar

import gpytorch
import torch
from gpytorch.means import ConstantMean, Mean, MultitaskMean, ZeroMean
from linear_operator import to_dense
from torch import Tensor, nn

AnyModule = TypeVar("AnyModule", bound=nn.Module)

_BOOKKEEPING = frozenset(vars(gpytorch.Module()))
"""The attributes that every module has. Skipping them makes a walk several times as fast."""

TAKING_TURNS = threading.RLock()
"""Held while a setting or a module that threads share is changed for a moment."""
_PLAIN = NoneType, int, float, str, Tensor, torch.dtype, torch.device, BuiltinFunctionType
_TABLES = (dict, OrderedDict, set)
_Place = tuple[dict[str, Any], str]


def _walk(module: nn.Module) -> tuple[list[_Place], list[Any]]:
    """The dictionary and key of each tensor in a tree of modules; and the modules with their numbers and strings."""
    places: list[_Place] = []
    settings: list[Any] = []
    parts = [module]
    for part in parts:  # as module.modules() would, without building their names
        parts += [child for child in part._modules.values() if child is not None and child not in parts]
        settings.append(part)
        store: dict[str, Any]
        for store in (part._parameters, part._buffers):
            places += [(store, name) for name, value in store.items() if value is not None]
        store = vars(part)
        for name in sorted(store.keys() - _BOOKKEEPING):
            value = store[name]
            if type(value) in (bool, int, float, str):
                settings.append(value)
            elif isinstance(value, Tensor):
                places.append((store, name))
    return places, settings


class Slots(Generic[AnyModule]):
    """The places where a module keeps floating-point tensors. They let a method run as a pure function of those."""

    def __init__(self, module: AnyModule) -> None:
        self._module = module
        self._places = [(store, name) for store, name in _walk(module)[0] if store[name].is_floating_point()]

    def trainable(self) -> Self:
        """The places whose tensors require a gradient."""
        slots = copy.copy(self)
        slots._places = [(store, name) for store, name in self._places if store[name].requires_grad]
        return slots

    def tensors(self) -> tuple[Tensor, ...]:
        """What the places hold now."""
        return tuple(store[name] for store, name in self._places)

    def bound(self, tensors: Sequence[Tensor]) -> AbstractContextManager[AnyModule]:
        """For a ``with`` block: the module as it is with ``tensors`` in the places. Other threads see no change."""
        return _bound(self._module, self._places, tensors)

    def holding(self, tensors: Sequence[Tensor]) -> AbstractContextManager[None]:
        """Put ``tensors`` in the module itself for a ``with`` block. That is only for one that no thread shares."""
        return _holding(self._places, tensors)


def _places_of(module: nn.Module, names: Iterable[str]) -> list[_Place]:
    paths = (name.rpartition(".") for name in names)
    return [(module.get_submodule(path)._parameters, key) for path, _, key in paths]


def substituted(module: AnyModule, parameters: Mapping[str, Tensor]) -> AbstractContextManager[AnyModule]:
    """As :meth:`Slots.bound`, for tensors of any shape in place of the named parameters."""
    return _bound(module, _places_of(module, parameters), [*parameters.values()])


def swapped(module: nn.Module, parameters: Mapping[str, Tensor]) -> AbstractContextManager[None]:
    """As :meth:`Slots.holding`, for tensors in place of the named parameters."""
    return _holding(_places_of(module, parameters), [*parameters.values()])


@contextmanager
def _holding(places: Sequence[_Place], tensors: Sequence[Tensor]) -> Iterator[None]:
    original = [store[name] for store, name in places]
    try:
        for (store, name), tensor in zip(places, tensors, strict=True):
            store[name] = tensor
        yield
    finally:
        for (store, name), tensor in zip(places, original, strict=True):
            store[name] = tensor


@contextmanager
def _bound(module: AnyModule, places: Sequence[_Place], tensors: Sequence[Tensor]) -> Iterator[AnyModule]:
    changes: dict[int, dict[str, Tensor]] = {}
    for (store, name), tensor in zip(places, tensors, strict=True):
        if store[name] is not tensor:
            changes.setdefault(id(store), {})[name] = tensor
    twins: dict[nn.Module, Any] = {}
    twin = _twin(module, changes, twins) if changes else module
    if not any(map(_reaches_itself, twins)):
        yield twin
        return
    with TAKING_TURNS, _holding(places, tensors):
        yield module


def _twin(module: nn.Module, changes: Mapping[int, Mapping[str, Tensor]], twins: dict[nn.Module, Any]) -> Any:
    """A module that shares all with this one but the ``changes``, which are given by the ``id`` of their dictionary."""
    if module not in twins:
        twins[module] = object.__new__(type(module))
        own = vars(twins[module])
        own.update(vars(module), **changes.get(id(vars(module)), {}))
        for table in ("_parameters", "_buffers"):
            own[table] = {**own[table], **changes.get(id(own[table]), {})}
        own["_modules"] = {
            name: part if part is None else _twin(part, changes, twins) for name, part in own["_modules"].items()
        }
    return twins[module]


def is_foreign(module: nn.Module) -> bool:
    """Whether its class is a user's, or another library's."""
    return type(module).__module__.partition(".")[0] not in ("gpyx", "gpytorch", "torch")


def is_overridden(part: object, *methods: str) -> bool:
    """Whether any of these methods comes from neither GPyTorch nor gpyx."""
    packages = (getattr(type(part), name).__module__.partition(".")[0] for name in methods)
    return any(package not in ("gpytorch", "gpyx") for package in packages)


def _reaches_itself(module: nn.Module) -> bool:
    """Whether a hook, a closure or an object that a user gave it could lead a twin back to the original."""
    store = vars(module)
    values = [store[name] for name in store.keys() - _BOOKKEEPING]
    has_hooks = bool(module._forward_hooks or module._forward_pre_hooks)
    return has_hooks or not all(map(_is_plain, values if is_foreign(module) else filter(callable, values)))


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, islice(value.values() if isinstance(value, dict) else value, 8)))
    if isinstance(value, FunctionType):
        return not value.__closure__
    return isinstance(value, _PLAIN) and not isinstance(value, nn.Parameter)


def evaluated(kernel: Callable[..., Any], *inputs: Tensor, **options: Any) -> Tensor:
    """``kernel(*inputs)`` as a tensor. Threads take turns, as GPyTorch changes a setting and the kernel meanwhile."""
    with TAKING_TURNS:
        return to_dense(kernel(*inputs, **options))


def copy_module(module: AnyModule, *, share: Sequence[object] = ()) -> AnyModule:
    """A deep copy that holds the objects in ``share`` themselves, and no part of any autograd graph."""
    tensors = (store[name] for store, name in _walk(module)[0])
    memo: dict[int, Any] = {id(tensor): tensor.detach().clone() for tensor in tensors if not tensor.is_leaf}
    # Most of a copy's time would go into the dozen empty tables of hooks that each module has.
    tables = (value for part in module.modules() for value in vars(part).values() if type(value) in _TABLES)
    memo.update((id(table), table.copy()) for table in tables if not table)
    memo.update((id(item), item) for item in share)
    return copy.deepcopy(module, memo)


class Fingerprint:
    """A record of a module's parts, settings and tensor values.

    GPyTorch's setters write through ``.data`` and leave a tensor's version counter alone, so only values show a change.
    """

    def __init__(self, module: nn.Module) -> None:
        self._layout, values = self._read(module)
        self._values = [value.clone() for value in values]

    def matches(self, module: nn.Module) -> bool:
        """Whether ``module`` is still as recorded."""
        layout, values = self._read(module)
        return layout == self._layout and all(map(torch.equal, values, self._values))

    @staticmethod
    def _read(module: nn.Module) -> tuple[list[Any], list[Tensor]]:
        places, layout = _walk(module)
        # One flat tensor for each device and dtype, so that a GPU is asked once and not once for each parameter.
        groups: dict[Any, list[Tensor]] = {}
        with torch.no_grad():
            for store, name in places:
                tensor = store[name]
                kind = tensor.dtype, tensor.device
                layout.append((tensor.shape, kind))
                groups.setdefault(kind, []).append(tensor.flatten())
            return layout, [torch.cat(group) for group in groups.values()]


def is_constant(mean: Mean, *, or_subclass: bool = False) -> bool:
    """Whether the mean is a constant or zero for each column. A subclass, which may be anything, counts if asked."""
    classes = type(mean).__mro__ if or_subclass else [type(mean)]
    if MultitaskMean in classes:
        return all(is_constant(part, or_subclass=or_subclass) for part in mean.base_means)
    return ConstantMean in classes or ZeroMean in classes


class Float64Buffers(nn.Module):
    """A module whose named buffers follow it to another device, but stay in float64 when it is cast.

    They hold values in the data's raw units, where float32 would lose a large offset, or sums that must cancel.
    """

    _float64_buffers: tuple[str, ...] = ()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        kept = {name: getattr(self, name) for name in self._float64_buffers}
        super()._apply(fn, recurse)
        for name, buffer in kept.items():
            setattr(self, name, buffer.to(getattr(self, name).device))
        return self
