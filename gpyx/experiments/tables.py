"""Checking the tables of a config against what they describe."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from .._checks import suggest
from .._keywords import keywords

_KINDS = {
    str: "a string",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


class ConfigError(ValueError):
    """A fault in a config or its data, which the command reports in one line."""


def check_keys(table: Collection[str], allowed: Iterable[str], where: str, required: Iterable[str] = ()) -> None:
    """Raise at the first key that is not ``allowed``, naming the nearest that is, or at a missing one."""
    allowed = list(allowed)
    for key in table:
        if key not in allowed:
            raise ConfigError(
                f"Unknown key {key!r} in {where}. {suggest(key, allowed) if allowed else 'It takes none.'}"
            )
    for key in required:
        if key not in table:
            raise ConfigError(f"The key {key!r} is missing from {where}.")


def check_type(value: Any, name: str, *kinds: type) -> Any:
    """Return ``value`` if it has one of these TOML types."""
    if type(value) not in kinds:
        raise ConfigError(f"{name} must be {' or '.join(_KINDS[kind] for kind in kinds)}, got {value!r}.")
    return value


def check_list(value: Any, name: str, *kinds: type) -> list[Any]:
    """Return ``value`` if it is a list of at least one item, each of one of these types."""
    if not check_type(value, name, list):
        raise ConfigError(f"{name} must not be empty.")
    return [check_type(item, f"Each of {name}", *kinds) for item in value]


def look_up(name: Any, registry: Mapping[str, Any], what: str) -> Any:
    """The entry ``name``, or an error with the nearest name."""
    if check_type(name, f"The {what}", str) not in registry:
        raise ConfigError(f"Unknown {what} {name!r}. {suggest(name, registry)}")
    return registry[name]


def check_options(options: Mapping[str, Any], function: Callable[..., Any], where: str) -> None:
    """Check a table against the keyword-only parameters of ``function``."""
    own = {name: p for name, p in keywords(function).items() if p.kind is p.KEYWORD_ONLY}
    check_keys(options, own, where, [name for name, parameter in own.items() if parameter.default is parameter.empty])
