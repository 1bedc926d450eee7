import pytest
import torch

from gpyx.distributions import Normal
from gpyx.metrics import interval_score


def test_width_and_penalties():
    prediction, edge = Normal(torch.zeros(3, dtype=torch.float64), torch.ones(3)), 1.959963985
    assert interval_score(prediction, [0.0, 1.0, -1.0]) == pytest.approx(2 * edge)
    assert interval_score(prediction, [0.0, edge + 1, -edge - 2]) == pytest.approx(2 * edge + 40)
    assert interval_score(prediction, [0.0, 0.0, 3.674489750], level=0.5) == pytest.approx(2 * 0.67448975 + 4)
