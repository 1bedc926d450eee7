"""Reading a config, and finding all that is wrong with it before anything runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from .._keywords import keywords
from ..models.base import Model
from .parts import Recipe, model_recipe
from .problems.generators import GENERATORS
from .problems.steps import AFTER_SPLIT, BEFORE_SPLIT
from .scores import SCORES
from .splits import Arrays, Split, split_rows
from .tables import ConfigError, check_keys, check_list, check_options, check_type, look_up
from .text import read_toml

_TOP_LEVEL = ("data", "split", "seeds", "model", "models", "fit", "scores", "reference", "summary")


@dataclass(frozen=True)
class DataConfig:
    """Where the rows come from: the file ``name``.npz, or ``generate``."""

    name: str
    generate: Callable[..., Arrays] | None
    before_split: list[Callable[..., Any]]
    split: Callable[..., Split]
    after_split: list[Callable[..., Any]]


@dataclass(frozen=True)
class ModelConfig:
    """A model, and the keywords of its ``fit``."""

    recipe: Recipe
    fit: dict[str, Any]


@dataclass(frozen=True)
class Config:
    """An experiment: each model is fitted and scored once for each seed."""

    data: DataConfig
    seeds: list[int]
    models: dict[str, ModelConfig]
    scores: list[str]
    reference: str | None
    summary: str


def load_config(path: Path) -> Config:
    """The config in a TOML file."""
    return parse_config(read_toml(path))


def parse_config(table: Mapping[str, Any]) -> Config:
    """The config that a table describes."""
    check_keys(table, _TOP_LEVEL, "the config", ["data"])
    models = _models(table)
    scores = check_list(table.get("scores", ["rmse", "mnlp"]), "scores", str)
    for name in scores:
        if "reference" in keywords(look_up(name, SCORES, "score")) and "reference" not in table:
            raise ConfigError(f"The score {name!r} compares with another model. Name that model as reference.")
    if "reference" in table:
        look_up(table["reference"], models, "reference")
    summary = table.get("summary", "mean")
    look_up(summary, dict.fromkeys(("mean", "median")), "summary")
    seeds = check_list(table.get("seeds", [0]), "seeds", int)
    if min(seeds) < 0:
        raise ConfigError(f"seeds must not be negative, got {min(seeds)}.")
    return Config(_data(table), seeds, models, scores, table.get("reference"), summary)


def _data(config: Mapping[str, Any]) -> DataConfig:
    table = dict(check_type(config["data"], "[data]", dict))
    steps: dict[bool, list[Callable[..., Any]]] = {False: [], True: []}
    for entry in check_type(table.pop("prepare", []), "prepare", list):
        options = dict(check_type(entry, "Each of prepare", dict))
        if "step" not in options:
            raise ConfigError("The key 'step' is missing from an entry of prepare.")
        step = look_up(name := options.pop("step"), {**BEFORE_SPLIT, **AFTER_SPLIT}, "step")
        check_options(options, step, f"the step {name!r}")
        steps[name in AFTER_SPLIT].append(partial(step, **options))
    generate = None
    if "generator" in table:
        function = look_up(name := table.pop("generator"), GENERATORS, "generator")
        check_options(table, function, "[data]")
        generate = partial(function, **table)
    else:
        check_keys(table, ("name", "generator", "prepare"), "[data]", ["name"])
        name = check_type(table["name"], "name in [data]", str)
    sizes = check_type(config.get("split", {}), "[split]", dict)
    check_options(sizes, split_rows, "[split]")
    for key, size in sizes.items():
        if not (0 < size < 1 if isinstance(size, float) else size > 0):
            raise ConfigError(f"{key} in [split] must be a whole number of rows, or a fraction below 1, got {size}.")
    return DataConfig(name, generate, steps[False], partial(split_rows, **sizes), steps[True])


def _models(config: Mapping[str, Any]) -> dict[str, ModelConfig]:
    if ("model" in config) == ("models" in config):
        raise ConfigError("The config needs either one [model] table, or a [models.NAME] table for each of several.")
    shared = check_type(config.get("fit", {}), "[fit]", dict)
    if "model" in config:
        model = _model(config["model"], shared, "[model]")
        return {config["model"]["class"]: model}
    if not check_type(config["models"], "[models]", dict):
        raise ConfigError("[models] is empty. Add a [models.NAME] table.")
    return {label: _model(table, shared, f"[models.{label}]") for label, table in config["models"].items()}


def _model(table: Any, shared_fit: Mapping[str, Any], where: str) -> ModelConfig:
    table = dict(check_type(table, where, dict))
    fit = {**shared_fit, **check_type(table.pop("fit", {}), f"fit of {where}", dict)}
    recipe = model_recipe(table, where)
    if recipe.is_auto:
        check_keys(fit, ["progress"], f'[fit], for the class "auto" in {where}')
    check_options(fit, Model.fit if recipe.is_auto else recipe.cls.fit, "[fit]")  # type: ignore[attr-defined]
    return ModelConfig(recipe, fit)
