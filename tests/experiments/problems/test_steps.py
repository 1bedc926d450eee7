from pathlib import Path

import numpy as np
import pytest

from gpyx.experiments.config import load_config
from gpyx.experiments.problems.steps import log1p_targets, replace_targets
from gpyx.experiments.runner import make_split
from gpyx.experiments.tables import ConfigError


def test_a_tenth_of_the_training_targets_becomes_noise():
    config = load_config(Path(__file__).parents[3] / "configs" / "network_robust_pol.toml")
    y = np.arange(20_000.0)
    stored = {"x_train": y[:, None], "y_train": y.copy(), "x_test": y[:5, None], "y_test": y[:5].copy()}
    split = make_split(config.data, stored, 0)
    changed = split.y_train != y
    assert changed.sum() == 2000
    assert np.allclose([split.y_train[changed].mean(), split.y_train[changed].std()], [y.mean(), y.std()], rtol=0.05)
    assert abs(np.corrcoef(split.y_train[changed], y[changed])[0, 1]) < 0.1
    assert (stored["y_train"] == y).all()
    assert (split.y_test == y[:5]).all()
    with pytest.raises(ConfigError, match="between 0 and 1"):
        replace_targets(split, np.random.default_rng(0), share=10)


def test_log1p_targets():
    assert log1p_targets({"x": np.ones((1, 1)), "y": np.expm1([2.0])}, None)["y"] == pytest.approx([2.0])
    with pytest.raises(ConfigError, match="above -1"):
        log1p_targets({"x": np.ones((1, 1)), "y": np.array([-1.0])}, None)
