"""The generated problems of Zhu et al. (2023, section 5.2), whose targets are far from Gaussian."""

import numpy as np

from ..._checks import check_count
from ..._random import RandomStream
from ...quadrature.rules import sobol_points
from ..splits import Arrays
from .registry import generator


@generator
def rounded_sine(
    random: np.random.Generator, *, rows: int = 51, test_rows: int = 400, noise_stddev: float = 0.05
) -> Arrays:
    """round(sin x) + 2 on even grids over [−π, π], with noise on the training and the test targets."""
    arrays = {}
    for name, count in (("train", check_count("rows", rows)), ("test", check_count("test_rows", test_rows))):
        x = np.linspace(-np.pi, np.pi, count)
        arrays[f"x_{name}"] = x[:, None]
        arrays[f"y_{name}"] = np.round(np.sin(x)) + 2 + noise_stddev * random.standard_normal(count)
    return arrays


@generator
def six_hump_camel(random: np.random.Generator, *, rows: int = 50, test_rows: int = 400) -> Arrays:
    """The six-hump camel function plus 2, which is positive, on [−1, 1] × [−2, 2]. It trains on Sobol points."""
    sobol = sobol_points(check_count("rows", rows), 2, RandomStream(int(random.integers(2**31))))
    arrays = {}
    for name, cube in (("train", sobol), ("test", random.uniform(size=(check_count("test_rows", test_rows), 2)))):
        arrays[f"x_{name}"] = x = (2 * cube - 1) * [1, 2]
        a, b = x.T
        arrays[f"y_{name}"] = (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2 + 2
    return arrays
