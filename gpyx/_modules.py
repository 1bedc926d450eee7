"""Treating a module's tensors as values: substituting them, copying them and noticing that they changed.

Substitution lets a backward pass evaluate a kernel again as a pure function of its tensors. Fingerprints tell a model
when its cached posterior is stale.
"""

import copy
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self, TypeVar

import gpytorch
import torch
from gpytorch.means import ConstantMean, Mean, MultitaskMean, ZeroMean
from torch import Tensor, nn

AnyModule = TypeVar("AnyModule", bound=nn.Module)

_BOOKKEEPING = frozenset(vars(gpytorch.Module()))
"""The attributes that every module has. Skipping them makes a walk several times as fast."""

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


class Slots:
    """The places where a module keeps floating-point tensors. They let a method run as a pure function of those."""

    def __init__(self, module: nn.Module) -> None:
        self._places = [(store, name) for store, name in _walk(module)[0] if store[name].is_floating_point()]

    def trainable(self) -> "Slots":
        """The places whose tensors require a gradient."""
        slots = copy.copy(self)
        slots._places = [(store, name) for store, name in self._places if store[name].requires_grad]
        return slots

    def tensors(self) -> tuple[Tensor, ...]:
        """What the places hold now."""
        return tuple(store[name] for store, name in self._places)

    def holding(self, tensors: Sequence[Tensor]) -> AbstractContextManager[None]:
        """Put ``tensors`` in the places for the length of a ``with`` block."""
        return _holding(self._places, tensors)


def substituted(module: nn.Module, parameters: Mapping[str, Tensor]) -> AbstractContextManager[None]:
    """Put tensors of any shape in place of the named parameters for the length of a ``with`` block."""
    paths = (name.rpartition(".") for name in parameters)
    return _holding([(module.get_submodule(path)._parameters, key) for path, _, key in paths], [*parameters.values()])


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
