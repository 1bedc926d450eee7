"""Every prior follows its model, though GPyTorch keeps the tensors of some outside their buffers."""

import copy

import pytest
import torch
from gpytorch import priors
from gpytorch.kernels import IndexKernel, RBFKernel

import gpyx
from gpyx._priors import LogStudentTPrior

from ..suite.device import DEVICE, HOST, simulated
from ..suite.tools import close, regression

X, Y = regression(12)
ONES = torch.ones(2)


class ShiftedPrior(priors.Prior, torch.distributions.TransformedDistribution):
    """A user's own, with tensors in a base distribution and in a transform."""

    _transform = None

    def __init__(self):
        torch.nn.Module.__init__(self)
        base, shift = torch.distributions.Gamma(2 * ONES, ONES), torch.distributions.AffineTransform(0.1 * ONES, ONES)
        torch.distributions.TransformedDistribution.__init__(self, base, [shift], validate_args=False)


PRIORS = [
    priors.NormalPrior(ONES, ONES),
    priors.LogNormalPrior(0 * ONES, ONES),
    priors.HalfNormalPrior(ONES),
    priors.HalfCauchyPrior(ONES),
    priors.UniformPrior(0 * ONES, 9 * ONES),
    priors.GammaPrior(2 * ONES, ONES),
    priors.HorseshoePrior(ONES),
    priors.SmoothedBoxPrior(0 * ONES, 9 * ONES),
    priors.MultivariateNormalPrior(ONES, torch.eye(2)),
    gpyx.priors.HierarchicalLengthscalePrior(),
    LogStudentTPrior(4 * ONES, ONES),
    ShiftedPrior(),
]


def with_prior(prior, kind=gpyx.GP, **options):
    return kind(X, Y, kernel=RBFKernel(ard_num_dims=2, lengthscale_prior=copy.deepcopy(prior)), seed=0, **options)


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_a_prior_for_each_input_follows_moves_and_casts(prior):
    model = with_prior(prior)
    expected = model.loss()
    with simulated():
        close(model.to(DEVICE).loss().cpu(), expected)
        close(with_prior(prior, device=DEVICE).loss().cpu(), expected)
        model.cpu()
    close(model.loss(), expected)
    assert model.float().loss().dtype == torch.float32


def test_a_prior_on_a_covariance_of_tasks(accelerator):
    prior = priors.LKJCovariancePrior(2, 1.5, priors.LogNormalPrior(0.0, 1.0))
    kernel = RBFKernel(active_dims=[0]) * IndexKernel(2, active_dims=[1], prior=prior)
    model = gpyx.GP(torch.stack([X[:, 0], (X[:, 1] > 0).double()], -1), Y, kernel)
    expected = model.loss()
    close(model.to(accelerator).loss().cpu(), expected)


def test_a_state_reaches_a_prior_that_was_cast():
    model, other = (with_prior(priors.LogNormalPrior(centre * ONES, ONES)) for centre in (0, 3))
    other.float().double().load_state_dict(model.state_dict())
    close(other.loss(), model.loss())


@pytest.mark.filterwarnings("ignore:.*Raise num_nodes")
@pytest.mark.parametrize("prior", [priors.UniformPrior(0.1, 9.0), priors.HalfCauchyPrior(1.0)], ids=repr)
def test_btg_integrates_under_it_there(prior):
    expected = with_prior(prior, gpyx.BTG, num_nodes=8).fit(max_iter=1).predict(X).median
    with simulated():
        close(with_prior(prior, gpyx.BTG, num_nodes=8, device=DEVICE).fit(max_iter=1).predict(X).median.cpu(), expected)


def test_the_priors_of_a_loaded_sswim_let_it_be_fitted_there(tmp_path, shortest_starts):
    gpyx.SSWIM(X, Y, num_frequencies=3, num_warp_frequencies=2, depth=1, seed=0).save(tmp_path / "model")
    expected = gpyx.load(tmp_path / "model").fit(max_iter=1).loss()
    with simulated():
        close(gpyx.load(tmp_path / "model").to(DEVICE).fit(max_iter=1).loss().cpu(), expected)


def test_a_default_device_does_not_take_the_priors_of_a_loaded_model(tmp_path, accelerator):
    with_prior(LogStudentTPrior(4 * ONES, ONES)).save(tmp_path / "model")
    with accelerator:
        assert gpyx.load(tmp_path / "model").loss().device == HOST
