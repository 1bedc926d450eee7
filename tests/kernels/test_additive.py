import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from gpyx.kernels import AdditiveCorrelationKernel, ApproximatelyAdditiveKernel, pairwise

from ..suite.kernels import KernelContract
from ..suite.tools import Watch, close, gradients, perturb, regression


class TestAdditive(KernelContract):
    def make(self, num_dims, **kwargs):
        return AdditiveCorrelationKernel(num_dims, **kwargs)


class TestApproximatelyAdditive(KernelContract):
    def make(self, num_dims, **kwargs):
        return ApproximatelyAdditiveKernel(num_dims, **kwargs)


def by_gpytorch(kernel, x1, x2):
    def each(lengthscale):
        base = (RBFKernel() if kernel.nu is None else MaternKernel(kernel.nu)).double()
        base.lengthscale = torch.ones(1, dtype=torch.float64)
        columns = [(x / lengthscale).mT.unsqueeze(-1) for x in (x1, x2)]
        return base.requires_grad_(False)(*columns).to_dense()

    additive = (kernel.weights[..., None, None] * each(kernel.lengthscale)).sum(-3)
    share = kernel.interaction[..., None, None]
    return (1 - share) * additive + share * each(kernel.interaction_lengthscale).prod(-3)


@pytest.mark.parametrize("nu", [None, 0.5, 1.5, 2.5])
@pytest.mark.parametrize("symmetric", [True, False])
def test_tiled_values_and_gradients_equal_gpytorch(nu, symmetric, device, monkeypatch):
    monkeypatch.setattr(pairwise, "_CPU_TILE", 1)
    monkeypatch.setattr(pairwise, "_MIN_TILE_ROWS", 4)
    x = regression(11, 3, device=device)[0].requires_grad_()
    other = x if symmetric else regression(5, 3, seed=1, device=device)[0]
    kernel = perturb(ApproximatelyAdditiveKernel(3, nu=nu, batch_shape=torch.Size([2])).to(x), 0.5)
    actual, expected = kernel(x, other).to_dense(), by_gpytorch(kernel, x, other)
    close(actual, expected, 1e-6)
    tilt = torch.randn_like(actual)
    close(*(torch.autograd.grad((tilt * matrix).sum(), x, retain_graph=True)[0] for matrix in (actual, expected)), 1e-5)
    close(gradients(tilt * actual, kernel), gradients(tilt * expected, kernel), 1e-5)
    close(kernel(x[:5], other[:5], diag=True), actual[:, :5, :5].diagonal(dim1=-2, dim2=-1))


def test_second_derivatives():
    x = regression(4)[0].requires_grad_()
    kernel = ApproximatelyAdditiveKernel(2).double()
    assert torch.autograd.gradgradcheck(lambda at: kernel(at).to_dense(), x)


@pytest.mark.parametrize("nu", [None, 2.5])
def test_no_array_for_each_input_is_made_or_kept(nu):
    x = regression(60, 20)[0]
    kernel, kept = ApproximatelyAdditiveKernel(20, nu=nu).double(), []
    with Watch() as watch, torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        kernel(x).to_dense().sum().backward()
    assert watch.largest <= 60**2
    assert sum(kept) < 0.75 * 20 * 60**2


def test_weights_stay_on_the_simplex():
    kernel = AdditiveCorrelationKernel(3).double()
    kernel.weights = [2.0, 0.0, 6.0]
    close(kernel.weights, [0.25, 0, 0.75])
    close(perturb(kernel, 5.0).weights.sum(), 1.0)
    for bad in ([1, -1, 1], [0, 0, 0]):
        with pytest.raises(ValueError, match="weights must be"):
            kernel.weights = bad
    with pytest.raises(ValueError, match="nu must be"):
        AdditiveCorrelationKernel(3, nu=2)
    assert AdditiveCorrelationKernel(3, nu=float("inf")).nu is None
    with pytest.raises(RuntimeError, match="3 dimensionality"):
        kernel(torch.zeros(4, 2)).to_dense()
