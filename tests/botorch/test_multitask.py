"""A MultitaskGP in BoTorch, where its outputs are correlated."""

import pytest
import torch
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

from gpyx import MultitaskGP
from gpyx.botorch import as_botorch_model

from ..models.multitask.tools import build, table
from ..suite.tools import close, regression

X, Y = table()
NEW = regression(2, batch=(3,), seed=4)[0]


@pytest.mark.parametrize("kind", ["exact", "inducing points"])
def test_the_posterior_keeps_the_covariance_between_outputs(kind):
    model = build(kind, X, Y)
    view, joint = as_botorch_model(model), model(NEW)
    covariance = joint.covariance_matrix
    close(view.posterior(NEW).distribution.covariance_matrix, covariance)
    close(view.posterior(NEW, observation_noise=True).variance, model.predict(NEW).variance)
    some = torch.tensor([2, 0, 5, 3])
    close(view.posterior(NEW, [2, 0]).distribution.covariance_matrix, covariance[:, some][..., some])
    close(view.subset_output([1]).posterior(NEW).variance, joint.variance[..., 1:2])
    weights = torch.tensor([1.0, 0.05, -3.0], dtype=torch.float64)
    total = view.posterior(NEW, posterior_transform=ScalarizedPosteriorTransform(weights))
    close(total.variance[:, 0, 0], covariance[:, :3, :3] @ weights @ weights)
    draws = SobolQMCNormalSampler(torch.Size([4096]), seed=0)(view.posterior(NEW[0])).flatten(1)
    close(draws.mT.corrcoef(), covariance[0] / joint.stddev[0].flatten().outer(joint.stddev[0].flatten()), 0.01)


@pytest.mark.parametrize("kind", ["exact", "feature kernels"])
def test_fantasies_equal_conditioning(kind):
    model = build(kind, X, Y)
    values = model.predict(NEW[0]).sample(2, seed=0)
    fantasy = as_botorch_model(model).condition_on_observations(NEW[0], values).posterior(NEW[1])
    expected = model.condition_on(NEW[0], values[1])(NEW[1])
    close(fantasy.mean[1], expected.mean, 1e-6)
    close(fantasy.distribution.covariance_matrix[1], expected.covariance_matrix, 1e-6)


def test_several_objectives_and_paths():
    model = build("inducing points", X, Y[:, :2])
    view, sampler = as_botorch_model(model), SobolQMCNormalSampler(torch.Size([8]), seed=0)
    candidates = NEW.clone().requires_grad_()
    qLogNParEGO(view, X[:4], sampler=sampler)(candidates).sum().backward()
    assert candidates.grad.isfinite().all() and candidates.grad.any()
    paths = draw_matheron_paths(view, torch.Size([4000]))(NEW[0])
    close(paths.mean(0).mT / model(NEW[0]).stddev, model(NEW[0]).mean / model(NEW[0]).stddev, 0.06)


def test_known_noise_is_averaged_over_the_observations_of_each_task():
    levels = torch.tensor([0.01, 25.0, 0.5], dtype=torch.float64)
    row, task = (~Y.isnan()).nonzero().unbind(-1)
    long = MultitaskGP(X[row], Y[row, task], task=task, noise=levels[task])
    for model in (long, MultitaskGP(X, Y, noise=levels.where(~Y.isnan(), torch.nan))):
        noisy, latent = (as_botorch_model(model).posterior(NEW, observation_noise=on).variance for on in (True, False))
        close(noisy - latent, levels.expand_as(noisy))
