import numpy as np
import pytest

from gpyx.experiments.problems.simulators import _SIMULATORS, simulator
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
    assert evaluate("exponential_waves", 1, 0) == pytest.approx(np.exp(2.5))
    assert simulator(np.random.default_rng(0), function="sobol_g", dims=3)["y_test"].mean() == pytest.approx(
        1, abs=0.01
    )
    with pytest.raises(ConfigError, match="Leave dims out"):
        simulator(np.random.default_rng(0), function="piston", dims=3)
