"""Models and their parts, built from tables that name a ``class``. Nothing that a config names is imported."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import gpytorch
import torch

import gpyx

from .._keywords import keywords
from ..models.base import Model
from .tables import check_keys, check_type, check_values, look_up

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_SET_BY_THE_RUN = ("x", "y", "seed", "device", "process_group")


def _classes(*modules: ModuleType) -> dict[str, type]:
    exported = ((name, getattr(module, name)) for module in modules for name in module.__all__)
    return {name: value for name, value in exported if isinstance(value, type)}


def _part_classes() -> dict[str, type]:
    theirs = (gpytorch.kernels, gpytorch.means, gpytorch.likelihoods, gpytorch.priors, gpytorch.constraints)
    ours = (getattr(gpyx, name) for name in gpyx.__all__)
    return _classes(*theirs, *(module for module in ours if isinstance(module, ModuleType)))


@dataclass(frozen=True)
class Recipe:
    """A class and its checked arguments, which may be recipes themselves."""

    cls: Callable[..., Any]
    arguments: list[Any]
    options: dict[str, Any]

    @property
    def is_auto(self) -> bool:
        """Whether building fits the model too."""
        return self.cls is gpyx.fit

    def build(self, *arguments: Any, **options: Any) -> Any:
        """A new instance, with new instances of its parts."""
        own = {name: _built(value) for name, value in self.options.items()}
        return self.cls(*arguments, *_built(self.arguments), **own, **options)


def model_recipe(table: Mapping[str, Any], where: str) -> Recipe:
    """The recipe of a ``[model]`` table. That of the class ``"auto"`` is :func:`gpyx.fit`, which also fits it."""
    models = {name: cls for name, cls in _classes(gpyx).items() if issubclass(cls, Model) and cls is not Model}
    return _recipe(table, where, models | {"auto": gpyx.fit}, without=(*_SET_BY_THE_RUN, "args", "progress"))


def _recipe(table: Mapping[str, Any], where: str, classes: Mapping[str, Any], without: tuple[str, ...] = ()) -> Recipe:
    if "class" not in table:
        check_keys([key for key in table if key.lower() == "class"], ["class"], where, ["class"])
    cls = look_up(table["class"], classes, f"class in {where}")
    check_keys(table, [key for key in ("class", "args", *keywords(cls)) if key not in without], where)
    check_values(table, cls, where)
    options = {key: _parsed(value, f"{key} of {where}") for key, value in table.items() if key != "class"}
    if "dtype" in options:
        options["dtype"] = look_up(options["dtype"], _DTYPES, f"dtype in {where}")
    return Recipe(cls, check_type(options.pop("args", []), f"args of {where}", list), options)


def _parsed(value: Any, where: str) -> Any:
    if isinstance(value, dict):
        return _recipe(value, where, _part_classes())
    return [_parsed(item, where) for item in value] if isinstance(value, list) else value


def _built(value: Any) -> Any:
    if isinstance(value, Recipe):
        return value.build()
    return [_built(item) for item in value] if isinstance(value, list) else value
