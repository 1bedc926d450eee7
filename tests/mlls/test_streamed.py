import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.priors import GammaPrior

from gpyx.kernels import SparseSpectrumKernel
from gpyx.mlls import StreamedMarginalLogLikelihood

from ..suite.tools import (
    ResidualKernel,
    StockGP,
    TanhKernel,
    Watch,
    close,
    dense_log_evidence,
    gradients,
    perturb,
    regression,
)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("dense", [False, True])
def test_is_a_drop_in_with_priors(batch, dense, small_chunks):
    x, y = regression(20, batch=batch)
    options = {"batch_shape": torch.Size(batch), "lengthscale_prior": GammaPrior(2.0, 1.0)}
    kernel = ScaleKernel(RBFKernel(**options) if dense else SparseSpectrumKernel(3, 2, **options))
    model = perturb(StockGP(x, y, kernel, GaussianLikelihood(GammaPrior(1.5, 1.0), batch_shape=torch.Size(batch))))
    ours, theirs = model.objective(StreamedMarginalLogLikelihood), model.objective()
    close(ours, theirs)
    close(gradients(ours, model), gradients(theirs, model))


def test_a_network_in_front_of_the_kernel_and_per_row_noise_train(small_chunks):
    class Deep(StockGP):
        def forward(self, x):
            return super().forward(self.network(x))

    x, y = regression(20)
    likelihood = FixedNoiseGaussianLikelihood(torch.tensor([0.01, 1.0] * 10), learn_additional_noise=True)
    model = Deep(x, y, ResidualKernel(), likelihood, gpytorch.means.LinearMean(2))
    model.network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Tanh()).double()
    prior = model(x)
    dense = dense_log_evidence(prior.covariance_matrix, likelihood.noise, y - prior.mean) / 20
    streamed = model.objective(StreamedMarginalLogLikelihood)
    close(streamed, dense)
    close(gradients(streamed, model), gradients(dense, model))


@pytest.mark.parametrize("lazy", [True, False])
def test_a_penalized_residual_is_charged_by_each_rows_own_noise(lazy, small_chunks):
    x, y = regression(20)
    noise, kernel = torch.tensor([0.01, 1.0] * 10, dtype=torch.float64), ResidualKernel(role="penalized").double()
    model = StockGP(x, y, ScaleKernel(kernel), FixedNoiseGaussianLikelihood(noise))
    scale, phi = model.covar_module.outputscale, kernel.features(x)
    bound = (
        dense_log_evidence(scale * phi @ phi.mT, noise, y) - (scale * kernel._residual((), x, phi) / noise).sum() / 2
    )
    with gpytorch.settings.lazily_evaluate_kernels(lazy):
        close(model.objective(StreamedMarginalLogLikelihood), bound / 20)
        with pytest.raises(RuntimeError, match="StreamedMarginalLogLikelihood"):
            model.objective()


def test_a_sum_streams_and_prepares_its_state_once(small_chunks, monkeypatch):
    calls, prepare = [], ResidualKernel._prepare
    monkeypatch.setattr(ResidualKernel, "_prepare", lambda self: calls.append(1) or prepare(self))
    model = StockGP(*regression(200), ScaleKernel(TanhKernel(size=16)) + ScaleKernel(ResidualKernel()))
    with Watch() as watch:
        model.objective(StreamedMarginalLogLikelihood).backward()
    assert watch.largest <= 20**2
    assert len(calls) == 1
