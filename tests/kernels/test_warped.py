import pytest
import torch

import gpyx
from gpyx.kernels import SparseSpectrumKernel, WarpedSpectrumKernel
from gpyx.warping import WarpLayer

from ..suite.kernels import FeatureKernelContract
from ..suite.tools import close, perturb, regression

SMALL = {"num_pseudo_points": 5, "num_warp_frequencies": 3, "seed": 0}


class TestOneLayer(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return WarpedSpectrumKernel(4, num_dims, **SMALL, **kwargs)


class TestTwoLayersWithTheDiagonal(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return WarpedSpectrumKernel(4, num_dims, depth=2, correct_diagonal=True, **SMALL, **kwargs)


class TestAnEmbedding(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return WarpedSpectrumKernel(4, num_dims, depth=2, projection_dims=1, **SMALL, **kwargs)


def uncertain(**options):
    kernel = perturb(WarpedSpectrumKernel(6, 2, depth=2, **SMALL, **options).double(), 0.3)
    for layer in kernel.warp.layers:
        layer.outputscale = 0.1
    return kernel


@torch.no_grad()
@pytest.mark.parametrize("projection_dims", [None, 1])
def test_features_equal_monte_carlo(projection_dims):
    kernel, (x, _) = uncertain(projection_dims=projection_dims), regression(3)
    mean, variance = kernel.warp(x)
    angles = (mean + variance.sqrt() * torch.randn(100_000, *mean.shape, dtype=x.dtype)) @ kernel.frequencies.mT
    close(kernel.features(x), torch.cat([angles.cos(), angles.sin()], -1).mean(0) / 6**0.5, 0.004)


def test_depth_zero_is_the_stationary_kernel():
    kernel, (x, _) = WarpedSpectrumKernel(4, 2, depth=0), regression(5)
    stationary = SparseSpectrumKernel(4, 2, learn_frequencies=False)
    stationary.load_state_dict(kernel.state_dict())
    close(kernel.double()(x).to_dense(), stationary.double()(x).to_dense())


def test_only_the_corrected_diagonal_keeps_the_prior_variance_far_away():
    x = torch.tensor([[0.0, 0.0], [300.0, -300.0]], dtype=torch.float64)
    plain, corrected = uncertain(), uncertain(correct_diagonal=True)
    close(plain(x).to_dense(), plain.features(x) @ plain.features(x).mT)
    assert plain(x, diag=True)[1] < 1e-6
    corrected.warp.layers[-1].noise = 1e-14
    close(corrected(x, diag=True), [1.0, 1.0])


def test_indexing_a_batch_reaches_the_warp():
    kernel, (x, _) = uncertain(batch_shape=torch.Size([3])), regression(4)
    expected = kernel(x).to_dense()
    close(kernel[1](x).to_dense(), expected[1])
    close(kernel[1].expand_batch(torch.Size([2]))[0](x).to_dense(), expected[1])
    close(kernel(x).to_dense(), expected)


def test_the_warps_are_factorised_once_for_all_chunks(small_chunks, monkeypatch):
    model, calls, condition = gpyx.GP(*regression(50), uncertain()), [], WarpLayer._condition
    monkeypatch.setattr(WarpLayer, "_condition", lambda layer: calls.append(layer) or condition(layer))
    model.loss().backward()
    assert calls == list(model.kernel.warp.layers)


@pytest.mark.parametrize(
    "option", ["num_warp_frequencies", "num_pseudo_points", "warp_nu", "depth", "correct_diagonal"]
)
def test_bad_options_are_named(option):
    with pytest.raises((ValueError, TypeError), match=f"^{option} must"):
        WarpedSpectrumKernel(4, 2, **{option: -1})
