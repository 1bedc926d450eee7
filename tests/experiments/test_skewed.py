import numpy as np
import pytest

from gpyx.experiments.problems.skewed import rounded_sine, six_hump_camel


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
