"""Checking the tables of a config against what they describe."""

import inspect
import json
import re
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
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
_ANNOTATED: dict[str, tuple[type, ...]] = {
    "None": (),
    "bool": (bool,),
    "int": (int,),
    "float": (float, int),
    "str": (str,),
    r"list\[.*": (list,),
    r".*(Kernel|Mean|Likelihood|Prior|Interval|Transform|InducingFeatures|KnotSearch)": (dict,),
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
        wanted = " or ".join(_KINDS[kind] for kind in kinds if kind is not int or float not in kinds)
        raise ConfigError(f"{name} must be {wanted}, got {value!r}.{_nearest_value(value, kinds)}")
    return value


def _nearest_value(value: Any, kinds: Collection[type]) -> str:
    """A sentence with ``value`` as one of these types, if it can be read as one."""
    meant: list[Any] = [[value]] if list in kinds and not isinstance(value, dict) else []
    if isinstance(value, float) and value.is_integer():
        meant.insert(0, int(value))
    if isinstance(value, str):
        if dict in kinds and value[:1].isupper():
            return f' Did you mean {{ class = "{value}" }}?'
        with suppress(tomllib.TOMLDecodeError):
            meant.insert(0, tomllib.loads(f"value = {value.lower()}")["value"])
    fitting = [json.dumps(item, ensure_ascii=False, default=str) for item in meant if type(item) in kinds]
    return f" Did you mean {fitting[0]}?" if fitting else ""


def check_values(options: Mapping[str, Any], function: Callable[..., Any], where: str) -> None:
    """Check the types in a table against the annotations of ``function``, where those say what TOML can give."""
    for name, parameter in keywords(function).items():
        if name in options and (kinds := _kinds(parameter.annotation)):
            check_type(options[name], f"{name} in {where}", *kinds)


def _kinds(annotation: Any) -> list[type]:
    """The TOML types that an annotation admits, or none if that is not known. GPyTorch's annotations are strings."""
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    kinds: list[type] = []
    for member in re.sub(r"\[.*\]", "[]", text).split(" | "):
        found = next((found for pattern, found in _ANNOTATED.items() if re.fullmatch(pattern, member)), None)
        if found is None:
            return []
        kinds += found
    return list(dict.fromkeys(kinds))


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
    check_values(options, function, where)
