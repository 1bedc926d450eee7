import math

import gpytorch
import numpy as np
import pytest
import torch

from gpyx.kernels.arcsine import ArcSineKernel
from gpyx.kernels.network import CosineNetworkKernel, ErfNetworkKernel

from ..suite.kernels import FeatureKernelContract, KernelContract
from ..suite.tools import close, perturb, regression


class TestCosine(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return CosineNetworkKernel(6, num_dims, seed=0, **kwargs)


class TestProjectedErf(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return ErfNetworkKernel(6, num_dims, projection_dims=2, seed=0, **kwargs)


class TestArcSine(KernelContract):
    def make(self, num_dims, **kwargs):
        return ArcSineKernel(ard_num_dims=num_dims, **kwargs)


@pytest.mark.parametrize(
    ("kind", "unit", "power"), [(CosineNetworkKernel, torch.cos, 0.5), (ErfNetworkKernel, torch.erf, 1)]
)
def test_features_are_the_hidden_units(kind, unit, power):
    x, _ = regression(5, 3)
    kernel = perturb(kind(4, 3).double())
    close(kernel.features(x), unit(x @ kernel.weights.mT + kernel.biases) / math.sqrt(4 * power))
    assert not kernel.is_stationary


def test_arcsine_is_the_expected_product_of_two_units():
    kernel = ArcSineKernel().double().initialize(lengthscale=torch.tensor(1.5).double(), bias_lengthscale=2.0)
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(120))
    x = torch.tensor([[-1.0], [0.2], [1.3]], dtype=torch.float64)
    units = torch.erf(x[..., None] * nodes[:, None] / 1.5 + nodes / 2)
    close(kernel(x).to_dense(), torch.einsum("aij,bij,i,j->ab", units, units, weights, weights) / (2 * math.pi))


def test_wide_networks_approach_their_limits():
    x, _ = regression(8)
    for network, limit in [
        (CosineNetworkKernel(2**15, 2, seed=0), gpytorch.kernels.RBFKernel(ard_num_dims=2)),
        (
            ErfNetworkKernel(2**15, 2, seed=0).initialize(bias_lengthscale=0.4),
            ArcSineKernel(ard_num_dims=2).initialize(bias_lengthscale=0.4),
        ),
    ]:
        network.lengthscale = limit.lengthscale = torch.tensor([0.8, 2.0])
        close(network.double()(x).to_dense(), limit.double()(x).to_dense(), 5e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_arcsine_is_finite_far_from_the_origin(dtype):
    kernel, x = ArcSineKernel().to(dtype), torch.tensor([[1e9], [-1e9]], dtype=dtype)
    matrix = kernel(x).to_dense()
    matrix.sum().backward()
    close(matrix, [[1, -1], [-1, 1]], 1e-3)
    assert all(parameter.grad.isfinite().all() for parameter in kernel.parameters())


def test_options_decide_what_is_learned():
    def learned(kernel):
        return {name.removeprefix("raw_") for name, _ in kernel.named_parameters()} - {"lengthscale"}

    assert learned(CosineNetworkKernel(4, 2)) == {"unit_weights", "unit_biases"}
    assert learned(CosineNetworkKernel(4, 2, learn_weights=False, learn_biases=True)) == {"unit_biases"}
    assert learned(ErfNetworkKernel(4, 2, learn_weights=False, projection_dims=1)) == {"bias_lengthscale", "projection"}


def test_a_projection_limits_the_rank_of_the_weights():
    assert torch.linalg.matrix_rank(perturb(CosineNetworkKernel(9, 5, projection_dims=2).double()).weights) == 2
    with pytest.raises(ValueError, match="at most the number of inputs, 5"):
        CosineNetworkKernel(9, 5, projection_dims=6)
