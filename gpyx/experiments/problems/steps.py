"""The steps that a config may name under ``prepare``. A function's keyword-only parameters are its options.

One in ``BEFORE_SPLIT`` changes the whole data set. One in ``AFTER_SPLIT`` can tell training rows from test rows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._checks import check_count
from ..splits import Arrays, Split, pooled
from ..tables import ConfigError, check_list
from ..text import composed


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


def targets_below(arrays: Arrays, random: np.random.Generator, *, limit: float) -> Arrays:
    """Keep the rows whose target is below ``limit``, where a data set censors it."""
    x, y = pooled(arrays)
    return {"x": x[y < limit], "y": y[y < limit], **{key: arrays[key] for key in arrays.keys() & {"columns"}}}


def count_on_grid(arrays: Arrays, random: np.random.Generator, *, label: int, cells: int) -> Arrays:
    """Count the points with this ``label`` in a grid on the unit square (Garton, Niemi and Carriquiry, 2020).

    The cells are both the training and the test rows.
    """
    x, y = pooled(arrays)
    if x.shape[-1] != 2 or x.min() < 0 or x.max() > 1 or label not in y:
        raise ConfigError(f"count_on_grid needs points in the unit square, some of them with the label {label!r}.")
    counts = np.histogramdd(x[y == label], check_count("cells", cells), [(0, 1)] * 2)[0].ravel()
    centres = (np.indices((cells, cells)).reshape(2, -1).T + 0.5) / cells
    return {"x_train": centres, "y_train": counts, "x_test": centres, "y_test": counts}


def log1p_targets(arrays: Arrays, random: np.random.Generator) -> Arrays:
    """Replace y by log(1 + y)."""
    if (lowest := pooled(arrays)[1].min()) <= -1:
        raise ConfigError(f"The step 'log1p_targets' needs targets above -1, but the lowest is {lowest:g}.")
    return {key: np.log1p(value) if key in ("y", "y_train", "y_test") else value for key, value in arrays.items()}


def standardize_targets(split: Split, random: np.random.Generator) -> Split:
    """Put y in units of the training targets' standard deviation, in which some papers give their scores."""
    mean, scale = split.y_train.mean(0), split.y_train.std(0)
    return replace(split, y_train=(split.y_train - mean) / scale, y_test=(split.y_test - mean) / scale)


def replace_targets(split: Split, random: np.random.Generator, *, share: float = 0.1) -> Split:
    """Replace a share of the training targets by normal draws of the same mean and variance, unrelated to the inputs.

    The test rows stay clean (Lázaro-Gredilla, 2010, section 5.3.3).
    """
    if not 0 <= share <= 1:
        raise ConfigError(f"share must be between 0 and 1, got {share}.")
    y = split.y_train.astype(np.float64)
    rows = random.choice(len(y), round(share * len(y)), replace=False)
    y[rows] = random.normal(y.mean(0), y.std(0), y[rows].shape)
    return replace(split, y_train=y)


BEFORE_SPLIT: dict[str, Callable[..., Arrays]] = {
    "keep_columns": keep_columns,
    "targets_below": targets_below,
    "count_on_grid": count_on_grid,
    "log1p_targets": log1p_targets,
}
AFTER_SPLIT: dict[str, Callable[..., Split]] = {
    "standardize_targets": standardize_targets,
    "replace_targets": replace_targets,
}
