"""The kinds of model that GPyTorch teaches, with each gpyx kernel beside its dense twin."""

import copy

import gpytorch
import pytest
import torch
from gpytorch import variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import IndexKernel, LCMKernel, MultitaskKernel, ScaleKernel
from gpytorch.likelihoods import BernoulliLikelihood, GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.mlls import DeepApproximateMLL, ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood, VariationalELBO
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer

from ..suite.tools import StockGP, close, gradients, perturb, regression
from .twins import LEAVES, Twin, leaf

X, Y = regression(8)
NEW = regression(3, seed=1)[0] + torch.tensor([0.0, 4.0])
BOTH, TASKS, TWO = torch.stack([Y, X[:, 1]], -1), torch.arange(8)[:, None] % 2, torch.Size([2])


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, prior, *parts):
        super().__init__(x, y, likelihood)
        self.prior, self.parts = prior, torch.nn.ModuleList(parts)

    def forward(self, *x):
        return self.prior(*self.parts, *x)


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, kernel, batch=(), wrap=None, strategy=variational.VariationalStrategy, **options):
        posterior = variational.CholeskyVariationalDistribution(3, batch_shape=torch.Size(batch))
        inner = strategy(self, regression(3, seed=5)[0], posterior, learn_inducing_locations=True, jitter_val=1e-3)
        super().__init__(inner if wrap is None else wrap(inner, **options))
        self.kernel = kernel

    def forward(self, x):
        return centred(self.kernel, x)


class Layer(DeepGPLayer):
    def __init__(self, kernel, outputs):
        batch = torch.Size([outputs] if outputs else [])
        posterior = variational.CholeskyVariationalDistribution(3, batch_shape=batch)
        points = regression(3, batch=batch, seed=5)[0]
        super().__init__(variational.VariationalStrategy(self, points, posterior, jitter_val=1e-3), 2, outputs)
        self.kernel = kernel

    def forward(self, x):
        return centred(self.kernel, x)


class Deep(DeepGP):
    def __init__(self, make):
        super().__init__()
        self.hidden, self.last = Layer(make(batch_shape=TWO), 2), Layer(make(), None)

    def forward(self, x):
        return self.last(self.hidden(x))


def centred(kernel, x):
    covariance = kernel(x)
    return MultivariateNormal(x.new_zeros(covariance.shape[:-1]), covariance)


def exact(model, objective=ExactMarginalLogLikelihood, new=(NEW,)):
    return model, lambda: objective(model.likelihood, model)(model(*model.train_inputs), model.train_targets), new


def bound(model, likelihood, y=Y, wrap=lambda objective: objective):
    model.likelihood = likelihood
    return model, lambda: wrap(VariationalELBO(likelihood, model, len(X)))(model(X), y), (NEW,)


def multitask(kernel):
    def prior(kernel, x):
        return MultitaskMultivariateNormal(x.new_zeros(len(x), 2), kernel(x))

    return exact(Exact(X, BOTH, MultitaskGaussianLikelihood(2), prior, kernel))


def independent_outputs(make):
    def prior(kernel, x):
        return MultitaskMultivariateNormal.from_batch_mvn(centred(kernel, x))

    return exact(Exact(X, BOTH, MultitaskGaussianLikelihood(2), prior, make(batch_shape=TWO)))


def hadamard(make):
    def prior(kernel, index, x, tasks):
        return MultivariateNormal(x.new_zeros(len(x)), kernel(x).mul(index(tasks)))

    return exact(Exact((X, TASKS), Y, GaussianLikelihood(), prior, make(), IndexKernel(2)), new=(NEW, TASKS[:3]))


def deep_kernel(make):
    def prior(network, kernel, x):
        return centred(kernel, x + 0.02 * network(x).tanh())

    return exact(Exact(X, Y, GaussianLikelihood(), prior, torch.nn.Linear(2, 2), make()))


def fixed_noise(make):
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.1 + X[:, 0].square(), learn_additional_noise=True)
    return exact(StockGP(X, Y, make(), likelihood))


WORKFLOWS = {
    "fixed noise": fixed_noise,
    "leave-one-out": lambda make: exact(StockGP(X, Y, make()), LeaveOneOutPseudoLikelihood),
    "deep kernel": deep_kernel,
    "Kronecker": lambda make: multitask(MultitaskKernel(make(), 2)),
    "coregionalised": lambda make: multitask(LCMKernel([make(), make()], 2)),
    "independent outputs": independent_outputs,
    "Hadamard": hadamard,
    "variational": lambda make: bound(Sparse(make()), GaussianLikelihood()),
    "classification": lambda make: bound(Sparse(make()), BernoulliLikelihood(), (Y > 0).double()),
    "shared kernel": lambda make: bound(
        Sparse(make(), TWO, variational.IndependentMultitaskVariationalStrategy, num_tasks=2),
        MultitaskGaussianLikelihood(2),
        BOTH,
    ),
    "LMC": lambda make: bound(
        Sparse(make(batch_shape=TWO), TWO, variational.LMCVariationalStrategy, num_tasks=2, num_latents=2),
        MultitaskGaussianLikelihood(2),
        BOTH,
    ),
    "deep GP": lambda make: bound(Deep(make), GaussianLikelihood(), wrap=DeepApproximateMLL),
}


def run(workflow, make):
    torch.manual_seed(0)
    model, objective, new = WORKFLOWS[workflow](make)
    model.double()
    for part in model.modules():
        if isinstance(part, variational.VariationalStrategy):
            part.variational_params_initialized.fill_(1)
    value = perturb(model).train() and objective()
    slopes = gradients(value, model)
    posterior = copy.copy(model).eval()(*new)
    return value, slopes, posterior.mean, posterior.variance


@pytest.mark.parametrize("workflow", WORKFLOWS)
@pytest.mark.parametrize("name", [name for name in LEAVES if name not in ("sor", "erfs", "nonstationary")])
def test_it_equals_dense_algebra(workflow, name):
    def ours(**options):
        return ScaleKernel(leaf(name, **options), **options)

    def twin(**options):
        return Twin(ours(**options), new=lambda x: x[..., 1:] > 2)

    if name == "vfe":
        with pytest.raises(RuntimeError, match="VFE is an objective"):
            run(workflow, ours)
        return
    actual, expected = run(workflow, ours), run(workflow, twin)
    for found, wanted in list(zip(actual, expected, strict=True))[: 2 if (workflow, name) == ("deep GP", "dtc") else 4]:
        close(found, wanted, 1e-6)
