"""Constructors that pass keywords on to others: what they really take, shown to ``help`` and checked."""

import functools
import inspect
from collections.abc import Callable, Collection
from inspect import Parameter
from typing import Any, TypeVar

from torch import nn

from ._checks import suggest
from ._modes import leave_inference_mode, ordinary_tensors

Class = TypeVar("Class", bound=type)


def keywords(function: Callable[..., Any]) -> dict[str, Parameter]:
    """The named parameters of a function or class, then those that a constructor's ``**kwargs`` passes to its bases."""
    return _collect(_constructors(function) if isinstance(function, type) else [function])


def checks_keywords(*, hidden: Collection[str] = (), passed_to: type | None = None) -> Callable[[Class], Class]:
    """Spell out the ``**kwargs`` of a class's constructor in its signature, and refuse others, naming the nearest.

    GPyTorch's kernels would ignore a misspelt keyword, and Python would blame a base class for it. The constructor
    also runs outside ``inference_mode`` and ``autocast``, so that what it builds can be trained.

    Args:
        hidden: Keywords of the bases that this class has no use for. They are passed on, for a base to say why not.
        passed_to: The class that gets the keywords, if it is not a base.
    """

    def decorate(cls: Any) -> Any:
        init = inspect.unwrap(cls.__init__)
        owners = _constructors(cls) if passed_to is None else [init, *_constructors(passed_to)]
        known = _collect([inspect.unwrap(owner) for owner in owners])
        shown = [name for name in known if name not in hidden]

        @functools.wraps(init)
        def checked(self: Any, *args: Any, **options: Any) -> None:
            for name in options:
                if name not in known:
                    raise TypeError(f"{type(self).__name__} has no keyword {name!r}. {suggest(name, shown)}")
            with ordinary_tensors():
                for part in (*args, *options.values()):
                    if isinstance(part, nn.Module):
                        leave_inference_mode(part)
                init(self, *args, **options)

        signature = inspect.signature(init)
        own = [parameter for parameter in signature.parameters.values() if parameter.kind is not Parameter.VAR_KEYWORD]
        added = [known[name].replace(kind=Parameter.KEYWORD_ONLY) for name in shown if name not in signature.parameters]
        checked.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        cls.__init__ = checked
        return cls

    return decorate


def _constructors(cls: type) -> list[Callable[..., Any]]:
    return [vars(base)["__init__"] for base in cls.__mro__ if "__init__" in vars(base)]


def _collect(functions: list[Callable[..., Any]]) -> dict[str, Parameter]:
    """The named parameters of each function, up to the first that takes no ``**kwargs``."""
    found: dict[str, Parameter] = {}
    for function in functions:
        parameters = inspect.signature(function).parameters.values()
        for parameter in parameters:
            if parameter.kind in (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY) and parameter.name != "self":
                found.setdefault(parameter.name, parameter)
        if not any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found
