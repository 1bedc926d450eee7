"""The generated data that a config may name as its ``generator``. A function's keyword-only parameters are its options.

``rounded_sine`` and ``six_hump_camel`` are the problems of Zhu et al. (2023, section 5.2). ``simulator`` has the test
functions of computer experiments, on space-filling designs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ..._checks import check_count
from ..._random import RandomStream
from ...quadrature.rules import sobol_points
from ..splits import Arrays
from ..tables import ConfigError, look_up

_RUNS_PER_INPUT = 10


def waves(random: np.random.Generator, *, rows: int = 1000, dims: int = 4, noise_stddev: float = 0.1) -> Arrays:
    """Interfering waves in the first two inputs. Any further inputs are irrelevant."""
    x = random.uniform(-3, 3, (check_count("rows", rows), check_count("dims", dims)))
    first, second = x[:, 0], x[:, min(1, dims - 1)]
    y = np.sin(2 * first) * np.cos(second) + 0.5 * np.sin(first + 2 * second)
    return {"x": x, "y": y + noise_stddev * random.standard_normal(rows)}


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


def six_hump_camel(random: np.random.Generator, *, rows: int = 50, test_rows: int = 400) -> Arrays:
    """The six-hump camel function plus 2, which is positive, on [−1, 1] × [−2, 2]. It trains on Sobol points."""
    sobol = sobol_points(check_count("rows", rows), 2, RandomStream(int(random.integers(2**31))))
    arrays = {}
    for name, cube in (("train", sobol), ("test", random.uniform(size=(check_count("test_rows", test_rows), 2)))):
        arrays[f"x_{name}"] = x = (2 * cube - 1) * [1, 2]
        a, b = x.T
        arrays[f"y_{name}"] = (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2 + 2
    return arrays


def _exponential_waves(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.exp(2 * np.sin(0.5 * np.pi * a) + 0.5 * np.cos(2.5 * np.pi * b))


def _interacting_waves(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _exponential_waves(a, b) + 0.25 * np.sin(np.pi * a) * np.cos(0.5 * np.pi * b)


def _franke(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = 9 * a, 9 * b
    hills = 0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4) + 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
    return hills + 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10) - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)


def _borehole(*x: np.ndarray) -> np.ndarray:
    radius, influence, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = x
    log_ratio = np.log(influence / radius)
    resistance = 1 + 2 * length * upper_flow / (log_ratio * radius**2 * conductivity) + upper_flow / lower_flow
    return 2 * np.pi * upper_flow * (upper_head - lower_head) / (log_ratio * resistance)


def _otl_circuit(*x: np.ndarray) -> np.ndarray:
    base_1, base_2, feedback, collector_1, collector_2, gain = x
    base_voltage, load = 12 * base_2 / (base_1 + base_2), gain * (collector_2 + 9)
    return ((base_voltage + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector_1) / (load + feedback)


def _piston(*x: np.ndarray) -> np.ndarray:
    mass, area, volume, spring, pressure, ambient, gas = x
    force, energy = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume * ambient / gas
    moved = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / moved**2))


def _robot_arm(*x: np.ndarray) -> np.ndarray:
    return np.abs((np.array(x[4:]) * np.exp(1j * np.cumsum(x[:4], 0))).sum(0))


def _wing_weight(*x: np.ndarray) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint


def _sobol_g(*x: np.ndarray) -> np.ndarray:
    offsets = np.arange(1, len(x) + 1)[:, None] / 2
    return ((np.abs(4 * np.array(x) - 2) + offsets) / (1 + offsets)).prod(0)


class _Simulator(NamedTuple):
    function: Callable[..., np.ndarray]
    lower: Sequence[float]
    upper: Sequence[float]


_SIMULATORS = {
    "exponential_waves": _Simulator(_exponential_waves, [0, 0], [1, 1]),
    "interacting_waves": _Simulator(_interacting_waves, [0, 0], [1, 1]),
    "franke": _Simulator(_franke, [0, 0], [1, 1]),
    "borehole": _Simulator(
        _borehole, [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]
    ),
    "otl_circuit": _Simulator(_otl_circuit, [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]),
    "piston": _Simulator(_piston, [30, 0.005, 0.002, 1000, 90000, 290, 340], [60, 0.02, 0.01, 5000, 110000, 296, 360]),
    "robot_arm": _Simulator(_robot_arm, [0] * 8, [2 * np.pi] * 4 + [1] * 4),
    "robot_arm_unit_angles": _Simulator(_robot_arm, [0] * 8, [1] * 8),
    "wing_weight": _Simulator(
        _wing_weight,
        [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
        [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
    ),
    "sobol_g": _Simulator(_sobol_g, [0] * 10, [1] * 10),
}


def _sobol(random: np.random.Generator, rows: int, dims: int) -> np.ndarray:
    return qmc.Sobol(dims, seed=random).random_base2((rows - 1).bit_length())[:rows]


def _latin(random: np.random.Generator, rows: int, dims: int) -> np.ndarray:
    return qmc.LatinHypercube(dims, optimization="random-cd", seed=random).random(rows)


def simulator(
    random: np.random.Generator,
    *,
    function: str,
    dims: int | None = None,
    rows: int | None = None,
    test_rows: int = 1000,
    design: str = "latin",
) -> Arrays:
    """A noise-free ``function`` at ten runs for each input, or ``rows``, and at scrambled Sobol points for testing.

    The ``design`` is a ``"latin"`` hypercube of low discrepancy, or ``"sobol"``. Only ``sobol_g`` takes ``dims``.
    """
    evaluate, lower, upper = look_up(function, _SIMULATORS, "function")
    if dims is not None:
        if function != "sobol_g":
            raise ConfigError(f"The function {function!r} has {len(lower)} inputs. Leave dims out.")
        lower, upper = [0] * check_count("dims", dims), [1] * dims
    draw = look_up(design, {"latin": _latin, "sobol": _sobol}, "design")
    rows = _RUNS_PER_INPUT * len(lower) if rows is None else check_count("rows", rows)
    train = qmc.scale(draw(random, rows, len(lower)), lower, upper)
    test = qmc.scale(_sobol(random, check_count("test_rows", test_rows), len(lower)), lower, upper)
    return {"x_train": train, "y_train": evaluate(*train.T), "x_test": test, "y_test": evaluate(*test.T)}


GENERATORS: dict[str, Callable[..., Arrays]] = {
    "waves": waves,
    "steps_and_chirp": steps_and_chirp,
    "rounded_sine": rounded_sine,
    "six_hump_camel": six_hump_camel,
    "simulator": simulator,
}
