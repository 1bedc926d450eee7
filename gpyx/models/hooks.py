"""Calling the hooks that a subclass of ``GP`` may override.

Their names are ordinary ones, which a user's subclass may already have for a value or a helper of its own. Such a
subclass must keep working, so a hook is looked up on the class, and only a method that takes its arguments counts.
"""

import inspect
from contextlib import suppress
from typing import Any

from .._warn import warn


def call_hook(model: object, name: str, **arguments: Any) -> Any:
    """Call the nearest method ``name`` in the model's classes that takes these arguments, by position."""
    for cls in type(model).__mro__:
        if inspect.isroutine(vars(cls).get(name)):
            method = vars(cls)[name].__get__(model, type(model))
            if _requires(inspect.signature(method), len(arguments)):
                return method(*arguments.values())
            hook = f"{name}(self, {', '.join(arguments)})"
            message = f"{cls.__name__}.{name} is not used as the hook {hook}. Give it those arguments, or another name."
            warn(message)
    raise AttributeError(name)


def _requires(signature: inspect.Signature, count: int) -> bool:
    """Whether a function takes ``count`` arguments, and has no default for the first."""
    with suppress(TypeError):
        signature.bind(*range(count))
        return next(iter(signature.parameters.values())).default is inspect.Parameter.empty
    return False
