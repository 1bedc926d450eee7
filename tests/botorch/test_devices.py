"""BoTorch's view of every family on the simulated device."""

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler

from gpyx.botorch import as_botorch_model

from ..devices.cases import CASES
from ..suite.device import DEVICE, HOST, simulated
from ..suite.tools import regression

X, Y = regression(12)
pytestmark = pytest.mark.filterwarnings("ignore:.*Raise num_nodes")


def sampler():
    return SobolQMCNormalSampler(torch.Size([4]), seed=0)


def results(name, place):
    model, x = CASES[name](X, Y.exp(), seed=0, device=place), (X[:2] + 0.1).to(place).requires_grad_()
    view = as_botorch_model(model).subset_output([0])
    value = qLogExpectedImprovement(view, 1.0, sampler=sampler())(x)
    found = [value, *torch.autograd.grad(value, x)]
    if model._has_additive_noise():
        found.append(as_botorch_model(model, gaussian=True).fantasize(x, sampler()).posterior(x).mean)
    assert {tensor.device for tensor in found} == {place}
    return [tensor.cpu() for tensor in found]


@pytest.mark.parametrize("name", CASES)
def test_acquisition_values_gradients_and_fantasies(name):
    expected = results(name, HOST)
    with simulated():
        torch.testing.assert_close(results(name, DEVICE), expected)
