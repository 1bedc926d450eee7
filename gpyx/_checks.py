"""Checks of scalar options, with messages that name the option and what it should be."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


def check_count(name: str, value: Any, *, minimum: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def check_projection_dims(projection_dims: Any, num_dims: int) -> int | None:
    """Return ``projection_dims`` if it is ``None`` or a number of directions that ``num_dims`` inputs have."""
    if projection_dims is not None and check_count("projection_dims", projection_dims) > num_dims:
        raise ValueError(f"projection_dims must be at most the number of inputs, {num_dims}, got {projection_dims}.")
    return None if projection_dims is None else int(projection_dims)


def check_positive(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return ``value`` if it is a number above zero, and finite unless ``infinite`` allows otherwise."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not float(value) > 0 or (math.isinf(value) and not infinite):
        raise ValueError(f"{name} must be a {'' if infinite else 'finite '}number above 0, got {value}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is a boolean. A string such as ``"false"`` would otherwise count as true."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``; otherwise name the nearest."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. {suggest(str(value), choices)}")
    return str(value)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice nearest to ``word``, or with all of them if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if near:
        return f"Did you mean {by_lower[near[0]]!r}?"
    return f"Choose from: {', '.join(sorted(by_lower.values()))}."
