"""Data and steps for the experiments on input warping."""

import numpy as np

from ..._checks import check_count
from ..splits import Arrays, pooled
from ..tables import ConfigError
from .registry import before_split, generator


@generator
def steps_and_chirp(
    random: np.random.Generator,
    *,
    rows: int = 1000,
    test_rows: int = 2000,
    noise_stddev: float = 0.1,
    evenly_spaced: bool = False,
) -> Arrays:
    """Three levels and then a sine whose frequency rises, on [0, 1]. The test targets have no noise."""
    x = random.uniform(0, 1, check_count("rows", rows) + check_count("test_rows", test_rows))
    if evenly_spaced:
        x[:rows] = np.linspace(0, 1, rows)
    late = x - 0.5
    signal = np.select([x < 0.2, x < 0.4, x < 0.5], [-1.0, 1.0, 0.0], np.sin(2 * np.pi * (2 * late + 24 * late**2)))
    y = signal[:rows] + noise_stddev * random.standard_normal(rows)
    return {"x_train": x[:rows, None], "y_train": y, "x_test": x[rows:, None], "y_test": signal[rows:]}


@before_split
def log1p_targets(arrays: Arrays, random: np.random.Generator) -> Arrays:
    """Replace y by log(1 + y)."""
    if (lowest := pooled(arrays)[1].min()) <= -1:
        raise ConfigError(f"The step 'log1p_targets' needs targets above -1, but the lowest is {lowest:g}.")
    return {key: np.log1p(value) if key in ("y", "y_train", "y_test") else value for key, value in arrays.items()}
