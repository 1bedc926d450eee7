import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from gpyx.kernels import MaternMixtureKernel

from ..suite.kernels import KernelContract
from ..suite.tools import close, gradients, perturb, regression


class TestMaternMixture(KernelContract):
    def make(self, num_dims, **kwargs):
        return MaternMixtureKernel(ard_num_dims=num_dims, **kwargs)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_it_is_the_sum_of_gpytorchs_kernels(batch):
    x, other = (regression(n, 3, batch=batch, seed=n)[0] for n in (7, 5))
    kernel = perturb(MaternMixtureKernel(ard_num_dims=3, batch_shape=torch.Size(batch)).double(), 0.5)
    rough, smooth = kernel.rates[..., None, None].unbind(-3)
    expected = 0
    for part, rate, weight in zip(
        (MaternKernel(0.5), MaternKernel(2.5), RBFKernel()), (rough, 1, smooth), kernel.weights.unbind(-1), strict=True
    ):
        part.double().lengthscale = torch.ones(1, dtype=torch.float64)
        scale = rate / kernel.lengthscale
        expected = expected + weight[..., None, None] * part(x * scale, other * scale).to_dense()
    actual = kernel(x, other).to_dense()
    close(actual, expected)
    close(gradients(actual.sin(), kernel), gradients(expected.sin(), kernel))
    close(kernel(x[..., :5, :], other, diag=True), expected.diagonal(dim1=-2, dim2=-1))


def test_second_derivatives():
    x, kernel = regression(4)[0], perturb(MaternMixtureKernel(ard_num_dims=2).double())
    assert torch.autograd.gradgradcheck(lambda a: kernel(a, x).to_dense(), (x[:3] + 0.1).requires_grad_())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_repeated_rows_far_from_the_origin_have_a_correlation_of_one_and_a_gradient(dtype):
    x = (regression(6)[0].repeat(2, 1) + 1e4).to(dtype)
    kernel = MaternMixtureKernel(ard_num_dims=2).to(dtype)
    matrix = kernel(x).to_dense()
    close(matrix.diagonal(6), [1.0] * 6, 1e-14)
    assert gradients(matrix, kernel).isfinite().all()
