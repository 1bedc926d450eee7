import numpy as np
import pytest
import torch
from scipy import stats
from sklearn import metrics as reference

from gpyx import metrics
from gpyx.distributions import Normal

MEAN, VARIANCE, Y = np.array([0.0, 1, 2, 3]), np.array([1.0, 4, 0.01, 1]), np.array([0.5, -1, 3, 3.2])
PREDICTION = Normal(torch.tensor(MEAN), torch.tensor(VARIANCE))


@pytest.mark.parametrize("y", [Y, Y[:, None], Y.tolist()])
def test_scores_equal_other_libraries(y):
    assert (
        metrics.rmse(PREDICTION, y)
        == metrics.rmse(MEAN, y)
        == pytest.approx(reference.root_mean_squared_error(Y, MEAN))
    )
    assert metrics.mae(PREDICTION, y) == pytest.approx(reference.mean_absolute_error(Y, MEAN))
    assert metrics.nmse(PREDICTION, y) == pytest.approx(1 - reference.r2_score(Y, MEAN))
    assert metrics.nmse(PREDICTION, y, [-1, 1]) == pytest.approx(((Y - MEAN) ** 2).sum() / (Y**2).sum())
    assert metrics.mnlp(PREDICTION, y) == pytest.approx(-stats.norm(MEAN, VARIANCE**0.5).logpdf(Y).mean())
    assert (metrics.coverage(PREDICTION, y), metrics.coverage(PREDICTION, y, level=0.5)) == (0.75, 0.5)


def test_bad_input():
    with pytest.raises(ValueError, match="shape of the predictions"):
        metrics.rmse(PREDICTION, Y[:1])
    with pytest.raises(TypeError, match="what predict or loo returned"):
        metrics.mnlp(MEAN, Y)
    with pytest.raises(ValueError, match="vary"):
        metrics.nmse(PREDICTION, np.ones(4))
