"""Data and steps that suit any regression model."""

from dataclasses import replace

import numpy as np

from ..._checks import check_count
from ..splits import Arrays, Split, pooled
from ..tables import ConfigError, check_list
from ..text import composed
from .registry import after_split, before_split, generator


@generator
def waves(random: np.random.Generator, *, rows: int = 1000, dims: int = 4, noise_stddev: float = 0.1) -> Arrays:
    """Interfering waves in the first two inputs. Any further inputs are irrelevant."""
    x = random.uniform(-3, 3, (check_count("rows", rows), check_count("dims", dims)))
    first, second = x[:, 0], x[:, min(1, dims - 1)]
    y = np.sin(2 * first) * np.cos(second) + 0.5 * np.sin(first + 2 * second)
    return {"x": x, "y": y + noise_stddev * random.standard_normal(rows)}


@before_split
def keep_columns(arrays: Arrays, random: np.random.Generator, *, columns: list[int | str]) -> Arrays:
    """Keep these inputs, given by position from 0, or by their name in the data's ``columns``."""
    names, width = [composed(str(name)) for name in arrays.get("columns", ())], pooled(arrays)[0].shape[-1]
    for column in check_list(columns, "columns", int, str):
        if column not in names and column not in range(width):
            raise ConfigError(f"The data has no column {column!r}. It has {width}: {', '.join(names) or 'unnamed'}.")
    kept = [names.index(column) if isinstance(column, str) else column for column in columns]
    return {
        key: value[..., kept] if key in ("x", "x_train", "x_test", "columns") else value
        for key, value in arrays.items()
    }


@after_split
def standardize_targets(split: Split, random: np.random.Generator) -> Split:
    """Put y in units of the training targets' standard deviation, in which some papers give their scores."""
    mean, scale = split.y_train.mean(0), split.y_train.std(0)
    return replace(split, y_train=(split.y_train - mean) / scale, y_test=(split.y_test - mean) / scale)
