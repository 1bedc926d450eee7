"""What a part is made of, as the writer and the reader both see it: tensors, constraints, priors and children."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import gpytorch
from gpytorch.utils.quadrature import GaussHermiteQuadrature1D
from torch import Tensor, nn

_STATELESS = (GaussHermiteQuadrature1D, gpytorch.kernels.kernel.Distance)


class Held(NamedTuple):
    """A tensor, the attribute that holds it, and its role: learned, frozen, buffer or attribute."""

    attribute: str
    value: Tensor
    role: str


def tensors_of(part: nn.Module) -> dict[str, Held]:
    """The part's own parameters, lasting buffers and public tensors, by their names in a file."""
    found = [
        Held(name, value, "learned" if value.requires_grad else "frozen")
        for name, value in part._parameters.items()
        if value is not None
    ]
    for name, buffer in part._buffers.items():
        if buffer is not None and name not in part._non_persistent_buffers_set:
            found.append(Held(name, buffer, "buffer"))
    for name, other in vars(part).items():
        if isinstance(other, Tensor) and not name.startswith("_"):
            found.append(Held(name, other, "attribute"))
    return {held.attribute.replace("raw__", "raw_"): held for held in found}  # the raw value of a private property


def constraints_of(part: nn.Module) -> dict[str, Any]:
    """The constraints, by the name of the tensor that each is on."""
    found = getattr(part, "_constraints", {})
    return {name.removesuffix("_constraint"): constraint for name, constraint in found.items()}


def priors_of(part: nn.Module) -> dict[str, tuple[Any, Any, Any]]:
    """Each prior with its closure and its setting closure."""
    return dict(getattr(part, "_priors", {}))


def children_of(part: nn.Module) -> dict[str, nn.Module]:
    """The modules in a part that are neither its priors nor its constraints, nor helpers that it makes for itself."""
    others = {*getattr(part, "_constraints", ()), *getattr(part, "_priors", ())}
    return {
        name: child
        for name, child in part._modules.items()
        if child is not None and name not in others and not isinstance(child, _STATELESS)
    }


def helpers_of(part: nn.Module) -> list[nn.Module]:
    """The modules that a part makes for itself, and that have nothing to store."""
    return [child for child in part.children() if isinstance(child, _STATELESS)]


class _Probe:
    """Stands in for a module, and remembers which public attributes were followed from it."""

    def __init__(self, path: tuple[str, ...] = ()) -> None:
        self._path = path

    def __getattr__(self, name: str) -> "_Probe":
        if name.startswith("_"):
            raise AttributeError(name)
        return _Probe((*self._path, name))

    def __bool__(self) -> bool:
        raise TypeError("The closure does more than read an attribute.")


def attribute_read_by(closure: Callable[[Any], Tensor]) -> str | None:
    """The attribute, such as ``"base_kernel.lengthscale"``, if a prior's closure does nothing but return it."""
    if getattr(closure, "__func__", None) is gpytorch.means.ConstantMean._constant_param:
        return "constant"
    try:
        result = closure(_Probe())
    except Exception:  # whatever else the closure does, a probe cannot
        return None
    return (".".join(result._path) or None) if isinstance(result, _Probe) else None


def closures_for(attribute: str, *, settable: bool) -> tuple[Any, Any]:
    """The closure and the setting closure of a prior on this attribute. Both can be pickled."""
    return partial(_read, attribute), partial(_write, attribute) if settable else None


def _read(attribute: str, part: nn.Module) -> Tensor:
    return attrgetter(attribute)(part)


def _write(attribute: str, part: gpytorch.Module, value: Tensor) -> None:
    part.initialize(**{attribute: value})
