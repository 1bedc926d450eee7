"""What every kernel must do, and what every feature kernel must do besides."""

import copy
import unittest

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

import gpyx

from .device import simulated
from .tools import (
    StockGP,
    close,
    dense_log_evidence,
    dense_posterior,
    gradcheck_parameters,
    gradients,
    perturb,
    regression,
)

OBJECTIVES = [gpytorch.mlls.ExactMarginalLogLikelihood, gpyx.mlls.StreamedMarginalLogLikelihood]


class KernelContract:
    """Subclass it with ``make``."""

    def make(self, num_dims, **kwargs):
        """A kernel that sees ``num_dims`` columns, the same at every call. ``kwargs`` are those of any kernel."""
        raise NotImplementedError

    @pytest.mark.parametrize("name", [name for name in dir(BaseKernelTestCase) if name.startswith("test_")])
    def test_gpytorch_conformance(self, name):
        make = self.make
        # That suite states the number of columns only through its data.
        num_dims = {"test_active_dims_list": 4, "test_active_dims_range": 6}.get(name, 2)

        class Case(BaseKernelTestCase, unittest.TestCase):
            def create_kernel_no_ard(self, **kwargs):
                return make(num_dims, **kwargs)

            def create_kernel_ard(self, num_dims, **kwargs):
                return make(num_dims, **kwargs)

        getattr(Case(name), name)()

    def test_is_a_covariance(self, device):
        x, _ = regression(12, device=device)
        gpyx.testing.check_kernel(self.make(2).to(x), x)

    def test_kernel_gradients(self):
        x, _ = regression(6)
        kernel = perturb(self.make(2).to(x))
        gradcheck_parameters(kernel, lambda: kernel(x).to_dense())
        assert torch.autograd.gradcheck(lambda a: kernel(a, x).to_dense(), (x[:3] + 0.1).requires_grad_())

    def test_state_dict_and_copy(self):
        x, _ = regression(6)
        kernel, other = perturb(self.make(2).to(x)), self.make(2).to(x)
        other.load_state_dict(kernel.state_dict())
        close(other(x).to_dense(), kernel(x).to_dense())
        close(copy.deepcopy(kernel)(x).to_dense(), kernel(x).to_dense())

    def test_on_a_device_it_gives_the_same(self):
        x, _ = regression(6)
        kernel = self.make(2).to(x)
        expected = gradients(kernel(x).to_dense(), kernel)
        with simulated() as device:
            actual = gradients(kernel.to(device)(x.to(device)).to_dense(), kernel).cpu()
        close(actual, expected)


class FeatureKernelContract(KernelContract):
    """For a kernel whose training covariance is also that of its predictions."""

    def stock(self, batch=(), device="cpu"):
        x, y = regression(25, batch=batch, device=device)
        shape = torch.Size(batch)
        return perturb(StockGP(x, y, ScaleKernel(self.make(2, batch_shape=shape), batch_shape=shape))), x, y

    def test_features_treat_each_row_alone(self):
        x, _ = regression(9)
        kernel = perturb(self.make(2).to(x))
        phi = kernel.features(x)
        close(kernel.features(x[3:4]), phi[3:4])
        close(kernel(x[:4], x[4:]).to_dense(), phi[:4] @ phi[4:].mT)

    @pytest.mark.parametrize("objective", OBJECTIVES)
    @pytest.mark.parametrize("batch", [(), (2,)])
    def test_objectives_equal_dense_algebra(self, objective, batch, device, small_chunks):
        model, x, y = self.stock(batch, device)
        dense = dense_log_evidence(model.covar_module(x).to_dense(), model.likelihood.noise, y - model.mean_module(x))
        value = model.objective(objective) * 25
        close(value, dense)
        close(gradients(value, model), gradients(dense, model), 1e-7)

    def test_streamed_gradients(self, small_chunks):
        model, _, _ = self.stock()
        gradcheck_parameters(model, lambda: model.objective(gpyx.mlls.StreamedMarginalLogLikelihood))

    @pytest.mark.parametrize("batch", [(), (2,)])
    def test_stock_predictions_equal_dense_algebra(self, batch, device, small_chunks):
        model, x, y = self.stock(batch, device)
        new = torch.cat([regression(3, batch=batch, seed=1, device=device)[0], x[..., :2, :]], -2)
        joint = model.covar_module(torch.cat([x, new], -2)).to_dense()
        mean, covariance = dense_posterior(joint, model.likelihood.noise, y - model.mean_module(x))
        posterior = model.eval()(new)
        close(posterior.mean, mean + model.mean_module(new))
        close(posterior.covariance_matrix, covariance)

    def test_fantasies_equal_a_model_on_all_rows(self, device):
        whole, x, y = self.stock(device=device)
        part = copy.deepcopy(whole).eval()
        part.set_train_data(x[:20], y[:20], strict=False)
        new = regression(4, seed=1, device=device)[0]
        part(new)
        actual, expected = part.get_fantasy_model(x[20:], y[20:])(new), whole.eval()(new)
        close(actual.mean, expected.mean)
        close(actual.covariance_matrix, expected.covariance_matrix)
