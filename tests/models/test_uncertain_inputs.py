"""``x_variance``, in the models whose features have expectations."""

from functools import partial

import pytest
import torch

import gpyx
from gpyx.kernels import SparseSpectrumKernel

from ..suite.models import same
from ..suite.tools import close, dense_log_evidence, gradcheck_parameters, perturb, regression

SSGP = partial(gpyx.SSGP, num_frequencies=8, seed=0)
SSWIM = partial(gpyx.SSWIM, num_frequencies=8, num_warp_frequencies=3, seed=0)
both = pytest.mark.parametrize("make", [SSGP, SSWIM], ids=["SSGP", "SSWIM"])


def test_the_evidence_equals_the_dense_formula(small_chunks):
    x, y = regression()
    variance = 0.2 * torch.rand_like(x)
    model = perturb(SSGP(x, y, x_variance=variance, standardize=False))
    omega = model.kernel.base_kernel.frequencies
    damping = torch.exp(-0.5 * variance @ omega.square().mT)
    matrix = (damping[:, None] * damping * ((x[:, None] - x) @ omega.mT).cos()).mean(-1).fill_diagonal_(1)
    expected = dense_log_evidence(model.kernel.outputscale * matrix, model.likelihood.noise, y - model.mean.constant)
    close(model.log_evidence(), expected)


def test_the_predicted_mean_equals_monte_carlo():
    x, y = regression()
    model = SSGP(10 * x, y)
    draws = 10 * x[0] + torch.tensor([5.0, 2.0]) * torch.randn(100_000, 2, dtype=x.dtype)
    close(model.predict(10 * x[:1], x_variance=[25.0, 4.0]).mean[0], model.predict(draws).mean.mean(), 0.005)


@both
def test_no_variance_changes_nothing_and_a_vast_one_gives_the_prior(make):
    x, y = regression()
    model = perturb(make(x, y))
    same(perturb(make(x, y, x_variance=0.0)).predict(x[:3], x_variance=0.0), model.predict(x[:3]))
    lost, prior = model.predict(x[:3], latent=True, x_variance=1e8), model.prior(x[:3])
    close(lost.mean, prior.mean)
    close(lost.variance, prior.variance)


@both
def test_gradients_units_and_conditioning(make, small_chunks):
    x, y = regression(20)
    variance = 0.1 * torch.rand_like(x)
    model = perturb(make(x, y, x_variance=variance))
    gradcheck_parameters(model, model.loss, eps=1e-5, atol=1e-4)
    close(perturb(make(100 * x + 7, y, x_variance=1e4 * variance)).loss(), model.loss(), 1e-6)
    part = make(x[:15], y[:15], x_variance=variance[:15])
    part.load_state_dict(model.state_dict())
    part.predict(x)
    same(part.condition_on(x[15:], y[15:], x_variance=variance[15:]).predict(x[:3]), model.predict(x[:3]))


@both
def test_knowing_which_inputs_are_doubtful_helps(make):
    x, y = regression(400, 1)
    variance = torch.tensor([0.0, 1.0], dtype=x.dtype).repeat(100).unsqueeze(-1)
    seen = x[:200] + variance.sqrt() * torch.randn_like(variance)
    told, untold = (make(seen, y[:200], x_variance=v).fit(max_iter=15).predict(x[200:]) for v in (variance, None))
    assert gpyx.metrics.mnlp(told, y[200:]) < gpyx.metrics.mnlp(untold, y[200:]) - 0.2


def test_a_subclass_with_its_own_features_is_refused():
    class Doubled(SparseSpectrumKernel):
        def features(self, x):
            return 2 * super().features(x)

    with pytest.raises(ValueError, match="x_variance needs a kernel"):
        gpyx.GP(*regression(), Doubled(3, 2), x_variance=0.1)
