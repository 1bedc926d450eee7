"""Giving and holding back warnings. Python's filters belong to the whole process, so gpyx's own never go by them."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

from .exceptions import GpyxWarning

_LIBRARIES = ("gpyx", "torch", "gpytorch", "linear_operator", "contextlib", "functools")
_FILTERS = threading.RLock()


class Held(NamedTuple):
    """The arguments of :func:`warn`."""

    message: str
    category: type[GpyxWarning]


_HELD: ContextVar[list[Held] | None] = ContextVar("held", default=None)


def warn(message: str, category: type[GpyxWarning] = GpyxWarning) -> None:
    """Warn at the user's line that led here, unless this thread holds its warnings back."""
    if (held := _HELD.get()) is not None:
        if (message, category) not in held:
            held.append(Held(message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def holding_back(held: list[Held] | None) -> Iterator[None]:
    """Add this thread's warnings to ``held`` and give none, or for ``None`` give them whatever an outer block holds."""
    token = _HELD.set(held)
    try:
        yield
    finally:
        _HELD.reset(token)


@contextmanager
def filtered(action: Literal["ignore", "always"], category: type[Warning] = Warning) -> Iterator[None]:
    """A filter for a short block. Threads take turns, or one would restore the filters that another has changed."""
    with _FILTERS, warnings.catch_warnings(action=action, category=category):
        yield
