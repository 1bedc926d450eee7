import numpy as np
import pytest

from gpyx.experiments.problems.generators import _SIMULATORS, rounded_sine, simulator, six_hump_camel, steps_and_chirp
from gpyx.experiments.tables import ConfigError


@pytest.mark.parametrize("name", _SIMULATORS)
def test_designs_fill_the_box(name):
    data = simulator(np.random.default_rng(0), function=name, design="sobol")
    _, lower, upper = _SIMULATORS[name]
    assert data["x_train"].shape == (10 * len(lower), len(lower))
    unit = (data["x_test"] - lower) / np.subtract(upper, lower)
    assert np.allclose([unit.min(0), unit.mean(0), unit.max(0)], [[0], [0.5], [1]], atol=0.01)
    assert (data["y_test"] > 0).all()


def test_known_values():
    def evaluate(name, *x):
        return _SIMULATORS[name].function(*np.array(x, dtype=float)[:, None]).item()

    assert evaluate("robot_arm", 0, np.pi / 2, 0, np.pi, 0.3, 1, 0.2, 0.8) == pytest.approx(0.5)
    assert evaluate("robot_arm_unit_angles", 0.2, 1, 0, 0, 1, 1, 0, 0) == pytest.approx(2 * np.cos(0.5))
    assert _SIMULATORS["robot_arm_unit_angles"].upper == [1] * 8
    assert evaluate("exponential_waves", 1, 0) == pytest.approx(np.exp(2.5))
    assert simulator(np.random.default_rng(0), function="sobol_g", dims=3)["y_test"].mean() == pytest.approx(
        1, abs=0.01
    )
    with pytest.raises(ConfigError, match="Leave dims out"):
        simulator(np.random.default_rng(0), function="piston", dims=3)


def test_the_rounded_sine_has_three_noisy_levels():
    arrays = rounded_sine(np.random.default_rng(0))
    assert arrays["x_train"].shape == (51, 1) and arrays["x_test"].shape == (400, 1)
    levels = arrays["y_test"].round()
    assert set(levels) == {1, 2, 3}
    assert (arrays["y_test"] - levels).std() == pytest.approx(0.05, abs=0.005)


def test_the_camel_has_its_known_minimum():
    arrays = six_hump_camel(np.random.default_rng(0), test_rows=50_000)
    assert arrays["y_test"].min() == pytest.approx(2 - 1.0316, abs=2e-3)
    assert np.abs(arrays["x_test"][arrays["y_test"].argmin()]) == pytest.approx([0.0898, 0.7126], abs=0.03)


def test_the_generated_signal_has_noise_only_in_its_training_rows():
    data = steps_and_chirp(np.random.default_rng(0), rows=50, test_rows=50)
    assert set(data["y_test"][data["x_test"][:, 0] < 0.5]) == {-1.0, 0.0, 1.0}
    assert not np.isin(data["y_train"], [-1.0, 0.0, 1.0]).any()
    even = steps_and_chirp(np.random.default_rng(0), rows=5, evenly_spaced=True)
    assert even["x_train"].ravel().tolist() == [0, 0.25, 0.5, 0.75, 1]
