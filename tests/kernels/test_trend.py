import numpy as np

from gpyx.kernels import AdditiveTrendKernel

from ..suite.kernels import FeatureKernelContract
from ..suite.tools import close, regression


class TestAdditiveTrend(FeatureKernelContract):
    def make(self, num_dims, **kwargs):
        return AdditiveTrendKernel(3, **kwargs)


def test_equals_its_formulas():
    x = regression(7, 3)[0]
    close(AdditiveTrendKernel().double()(x).to_dense(), x @ x.mT / 3)
    steps = [np.tanh(2 * (column - centre)) for column in x.numpy().T for centre in (-1.1, 0, 1.1)]
    close(
        AdditiveTrendKernel(3).double().initialize(variance=2.0)(x).to_dense(),
        sum(np.outer(step, step) for step in steps) * 2 / 9,
    )
