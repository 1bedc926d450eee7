import numpy as np
import pytest
import torch
from scipy import stats

from gpyx.distributions import Normal
from gpyx.metrics import aukl, median_nlp, srmse

MEAN, VARIANCE, Y = torch.tensor([[0.0, 1, 2, 3], [1, 4, 0.25, 1], [0.5, 0, 2, 9]], dtype=torch.float64)


def test_srmse_and_the_median():
    prediction = Normal(MEAN, VARIANCE)
    assert srmse(prediction, Y) == pytest.approx(np.sqrt(37.25 / 4) / np.std(Y.numpy(), ddof=1))
    assert median_nlp(prediction, Y) == pytest.approx(np.median(-stats.norm.logpdf(Y, MEAN, VARIANCE.sqrt())))
    with pytest.raises(ValueError, match="vary"):
        srmse(prediction, [1.0] * 4)


def test_aukl_is_from_the_reference():
    sparse, full = Normal(MEAN, VARIANCE), Normal(Y, 2 * VARIANCE.flip(0))
    expected = torch.distributions.kl_divergence(
        *(torch.distributions.Normal(p.mean, p.stddev) for p in (full, sparse))
    )
    assert aukl(sparse, full) == pytest.approx(expected.mean().item())
    with pytest.raises(TypeError, match="latent=True"):
        aukl(MEAN, full)
    with pytest.raises(ValueError, match="shape"):
        aukl(sparse, Normal(Y[:1], VARIANCE[:1]))
