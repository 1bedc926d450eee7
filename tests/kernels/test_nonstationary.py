import torch

from gpyx.kernels import NonstationarySpectrumKernel

from ..suite.kernels import FeatureKernelContract
from ..suite.tools import close, perturb, regression


class TestNonstationary(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return NonstationarySpectrumKernel(4, num_dims, seed=0, **kwargs)


def test_equals_the_sum_of_four_cosines_and_changes_with_a_shift():
    kernel, (x, _) = perturb(NonstationarySpectrumKernel(5, 2).double(), 0.5), regression(6)
    draws = kernel.unit_frequencies.chunk(2)
    angles = [x @ ((kernel.centers[i] + kernel.widths[i] * draws[i]) / kernel.lengthscale).mT for i in range(2)]
    close(kernel(x).to_dense(), sum((a[:, None] - b).cos().mean(-1) for a in angles for b in angles) / 4)
    assert (kernel(x + 1).to_dense() - kernel(x).to_dense()).abs().max() > 0.1


def test_equal_sides_are_stationary():
    kernel, (x, _) = NonstationarySpectrumKernel(5, 2).double(), regression(6)
    kernel.unit_frequencies = torch.cat([kernel.unit_frequencies[:5]] * 2)
    close(kernel(x + 1).to_dense(), kernel(x).to_dense())
    close(kernel(x, diag=True), [1.0] * 6)
