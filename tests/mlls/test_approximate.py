import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpyx
from gpyx.likelihoods import GammaLikelihood, LaplaceNoiseLikelihood, PoissonLikelihood, ProbitLikelihood
from gpyx.mlls import EPMarginalLogLikelihood, LaplaceMarginalLogLikelihood

from ..suite.tools import ResidualKernel, TanhKernel, close, gradcheck_parameters, gradients, perturb, regression


class Prior(gpytorch.models.GP):
    def __init__(self, kernel, front=None):
        super().__init__()
        self.kernel, self.mean, self.front = kernel, gpytorch.means.ConstantMean(), front or torch.nn.Identity()
        perturb(self.double())

    def forward(self, x):
        x = self.front(x)
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


KERNELS = {
    "dense": lambda: ScaleKernel(RBFKernel(active_dims=[0]) + TanhKernel()),
    "low rank": lambda: ScaleKernel(ResidualKernel()),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("inference", ["ep", "laplace"])
def test_objective_and_posterior_equal_the_models(inference, kernel):
    x, f = regression(20)
    prior = Prior(KERNELS[kernel]())
    prior.kernel.register_prior("scale_prior", gpytorch.priors.GammaPrior(2.0, 1.0), "outputscale")
    if inference == "ep":
        mll, y, known = EPMarginalLogLikelihood(ProbitLikelihood(), prior), f.sign(), {}
    else:
        mll, y = LaplaceMarginalLogLikelihood(PoissonLikelihood(), prior), (4 * f.exp()).long()
        known = {"exposure": x[:, 0] + 3}
    model = gpyx.GP(x, y, prior.kernel, mean=prior.mean, likelihood=mll.likelihood, standardize=False, **known)
    value = mll(prior(x), y, **known)
    close(value, -model.loss() / 20, 1e-8)
    close(gradients(value, prior), gradients(-model.loss() / 20, prior), 1e-6)
    with gpytorch.settings.lazily_evaluate_kernels(False):
        close(mll(prior(x), y, **known), value, 1e-8)
        posterior = mll.posterior(x, y, x[:4] + 0.2, **known)
    close(posterior.mean, model(x[:4] + 0.2).mean, 1e-6)
    close(posterior.covariance_matrix, model(x[:4] + 0.2).covariance_matrix, 1e-6)


def test_a_network_in_front_and_the_likelihoods_prior_get_gradients():
    x, f = regression(3 * 4, batch=(2,))
    likelihood = GammaLikelihood(batch_shape=(2,), concentration_prior=gpytorch.priors.LogNormalPrior(0.0, 1.0))
    mll = LaplaceMarginalLogLikelihood(likelihood, Prior(TanhKernel(), torch.nn.Linear(2, 2))).double()
    bare = LaplaceMarginalLogLikelihood(GammaLikelihood(), mll.model).double()
    gradcheck_parameters(mll, lambda: mll(mll.model(x), f.exp()))
    log_prior = likelihood.concentration_prior.log_prob(likelihood.concentration).squeeze(-1)
    close(mll(mll.model(x), f.exp()), bare(mll.model(x), f.exp()) + log_prior / 12, 1e-7)


class Scaled(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, f, stddev):
        return torch.distributions.Normal(f, stddev)


def test_per_row_keywords_reach_a_users_likelihood(small_chunks):
    x, y = regression(16)
    prior, stddev = Prior(RBFKernel()), x[:, 0].abs() + 0.2
    exact = gpyx.GP(x, y, prior.kernel, mean=prior.mean, noise=stddev**2, standardize=False)
    close(EPMarginalLogLikelihood(Scaled(), prior)(prior(x), y, stddev=stddev), exact.log_evidence() / 16, 1e-7)


def test_float32_and_refusals():
    x, f = regression(16)
    prior = Prior(TanhKernel()).float()
    mll = EPMarginalLogLikelihood(ProbitLikelihood(), prior, damping=0.5)
    assert mll(prior(x.float()), f > 0).dtype == torch.float32
    with pytest.raises(ValueError, match="shape of the prior"):
        mll(prior(x.float()), f[:, None] > 0)
    with pytest.raises(ValueError, match="two classes"):
        mll(prior(x.float()), f)
    with pytest.raises(ValueError, match='"ep"'):
        LaplaceMarginalLogLikelihood(LaplaceNoiseLikelihood(), prior)
    with pytest.raises(ValueError, match="fitc"):
        mll(Prior(ResidualKernel(role="penalized"))(x), f > 0)
