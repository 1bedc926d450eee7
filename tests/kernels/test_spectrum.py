import gpytorch
import pytest
import torch

from gpyx.kernels import NonstationarySpectrumKernel, SparseSpectrumKernel
from gpyx.kernels.lowrank import feature_map
from gpyx.spectra import fourier_features, squared_norms

from ..suite.kernels import FeatureKernelContract
from ..suite.tools import close, regression


class TestLearned(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return SparseSpectrumKernel(4, num_dims, seed=0, **kwargs)


class TestFixedIsotropicMatern(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return SparseSpectrumKernel(4, num_dims, nu=2.5, learn_frequencies=False, ard_num_dims=None, seed=0, **kwargs)


@pytest.mark.parametrize("nu", [None, 0.5, 1.5, 2.5])
def test_approaches_the_exact_kernel(nu):
    x, _ = regression(8, 3)
    exact = gpytorch.kernels.MaternKernel(nu, ard_num_dims=3) if nu else gpytorch.kernels.RBFKernel(ard_num_dims=3)
    sparse = SparseSpectrumKernel(20_000, 3, nu=nu)
    for kernel in (exact, sparse):
        kernel.double().lengthscale = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)
    close(sparse(x).to_dense(), exact(x).to_dense(), 0.01)


def test_matern_coordinates_share_one_chi_squared_draw():
    kernel = SparseSpectrumKernel(200_000, 2, nu=1.5).double()
    kernel.lengthscale = 1.0
    value = kernel(torch.zeros(1, 2).double(), torch.ones(1, 2).double()).to_dense().item()
    assert value == pytest.approx(0.298, abs=0.01)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_fused_features_and_their_derivatives(batch):
    x = torch.randn(*batch, 300, 2, dtype=torch.float64, requires_grad=True)
    frequencies = torch.randn(60, 2, dtype=torch.float64, requires_grad=True)
    angles = x @ frequencies.mT
    close(fourier_features(x, frequencies), torch.cat([angles.cos(), angles.sin()], -1))
    assert torch.autograd.gradcheck(fourier_features, (x, frequencies), fast_mode=True)
    assert torch.autograd.gradgradcheck(fourier_features, (x, frequencies), fast_mode=True)


@pytest.mark.parametrize("shape", [(1, 2), (2, 300, 2)])
def test_the_fused_expected_features_and_their_derivatives(shape):
    x = torch.randn(300, 2, dtype=torch.float64, requires_grad=True)
    frequencies = torch.randn(60, 2, dtype=torch.float64, requires_grad=True)
    variance = (0.1 + torch.rand(shape, dtype=torch.float64)).requires_grad_()
    damping = torch.exp(-0.5 * variance @ frequencies.square().mT).tile(2)
    close(fourier_features(x, frequencies, variance), damping * fourier_features(x, frequencies))
    for function in (fourier_features, lambda *inputs: squared_norms(fourier_features(*inputs))):
        assert torch.autograd.gradcheck(function, (x, frequencies, variance), fast_mode=True)
        assert torch.autograd.gradgradcheck(function, (x, frequencies, variance), fast_mode=True)


@torch.no_grad()
@pytest.mark.parametrize("kind", [SparseSpectrumKernel, NonstationarySpectrumKernel])
def test_expected_features_and_the_variance_that_they_miss_equal_monte_carlo(kind):
    kernel, (x, _) = kind(5, 2, seed=0).double(), regression(3)
    variance = torch.tensor([[0.0, 0.0], [0.1, 0.02], [0.5, 2.0]], dtype=torch.float64)
    draws = kernel.features(x + variance.sqrt() * torch.randn(100_000, 3, 2, dtype=torch.float64))
    expected = feature_map(kernel)(x, variance)
    close(expected.phi, draws.mean(0), 0.004)
    close(expected.diagonal[:, 0], draws.var(0).sum(-1), 0.005)


def test_fixed_frequencies_are_saved_but_not_trained():
    kernel = SparseSpectrumKernel(4, 2, learn_frequencies=False)
    assert [name for name, _ in kernel.named_parameters()] == ["raw_lengthscale"]
    assert "raw_unit_frequencies" in kernel.state_dict()


def test_priors_constraints_and_setters():
    kernel = SparseSpectrumKernel(
        30,
        2,
        frequency_prior=gpytorch.priors.NormalPrior(0.0, 0.1),
        frequency_constraint=gpytorch.constraints.Interval(-1.0, 1.0),
        lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 1.0),
    ).double()
    assert kernel.unit_frequencies.abs().max() < 1
    assert {name for name, *_ in kernel.named_priors()} == {"lengthscale_prior", "unit_frequencies_prior"}
    kernel.unit_frequencies = 0.1
    close(kernel.frequencies, 0.1 / kernel.lengthscale.expand(30, 2), 1e-12)


def test_draws_follow_the_global_seed_without_advancing_it():
    state = torch.get_rng_state()
    first = SparseSpectrumKernel(4, 2).frequencies
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(SparseSpectrumKernel(4, 2).frequencies, first)
    torch.manual_seed(1)
    assert not torch.equal(SparseSpectrumKernel(4, 2).frequencies, first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_frequencies": 0}, "num_frequencies must be at least 1"),
        ({"num_frequencies": 2.5}, "whole number"),
        ({"num_dims": None}, "num_dims is needed"),
        ({"active_dims": [0, 1, 2]}, "active_dims is 3"),
        ({"nu": -1}, "nu must be"),
        ({"learn_frequencies": "no"}, "True or False"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SparseSpectrumKernel(**{"num_frequencies": 4, "num_dims": 2, **options})
