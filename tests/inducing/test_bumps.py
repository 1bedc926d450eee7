from functools import partial

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch.testing import assert_close

import gpyx
from gpyx.inducing import bumps as module
from gpyx.inducing.bumps import bumps


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """So that a few rows and columns take the hand-written path, in several tiles each way."""
    monkeypatch.setattr(module, "_FUSED_ELEMENTS", 1)
    monkeypatch.setattr(module, "_TILE_ROWS", 8)
    monkeypatch.setattr(module, "_TILE_ELEMENTS", 64 // torch.get_num_threads() + 8)


def draws(*shapes):
    draw = partial(torch.randn, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return [(0.5 * draw(shape)).requires_grad_() for shape in shapes]


@pytest.mark.parametrize(
    "shapes",
    [
        [(19, 3), (3, 21)],
        [(19, 3), (3, 21), (1, 21)],
        [(2, 19, 3), (3, 21), (1, 21)],
        [(19, 3), (2, 3, 21), (3, 2, 1, 21)],
    ],
)
def test_values_and_two_derivatives(shapes):
    inputs = draws(*shapes)
    assert_close(bumps(*inputs), sum(inputs[2:], inputs[0] @ inputs[1]).exp())
    assert torch.autograd.gradcheck(bumps, inputs, fast_mode=True, check_batched_grad=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(bumps, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_distant_bump_has_no_subnormal_square(dtype):
    distant = bumps(torch.full((2, 1), -1e4, dtype=dtype), torch.ones(1, 3, dtype=dtype))
    assert torch.finfo(dtype).tiny < distant.square().min() <= distant.max() < 1e-12


@pytest.mark.parametrize("options", [{}, {"ard_num_dims": 3}, {"ard_num_dims": 3, "batch_shape": torch.Size([2])}])
def test_points_have_the_kernels_own_covariance_and_gradient(options):
    x, z, weights = draws((21, 3), (19, 3), (21, 19))
    kernel, points = ScaleKernel(RBFKernel(**options)).double(), gpyx.inducing.Points(z + 0.3)
    kernel.base_kernel.lengthscale = 0.5 + draws(kernel.base_kernel.lengthscale.shape)[0].detach().abs()
    results = points._cross(kernel, points._prepare(kernel)[1], x), kernel(x, points.z).to_dense()
    assert_close(*results)
    assert_close(*(torch.autograd.grad((weights * k).sum(), [x, points.raw_z, *kernel.parameters()]) for k in results))
