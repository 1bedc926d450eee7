"""Each part that GPyTorch exports gives GPyTorch's value in ``gpyx.GP``, or is refused by name when that is built."""

import copy
import inspect

import gpytorch
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors

import gpyx

from ..suite.tools import StockGP, close, gradients, perturb, regression

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::gpyx.ConvergenceWarning")

X, Y = regression(12)
X = X / 4
CODES = torch.stack([X[:, 0], torch.arange(12) % 3], -1)
NEW = regression(4, seed=1)[0] / 4
rbf = kernels.RBFKernel

KERNELS = {
    "ArcKernel": lambda: kernels.ArcKernel(kernels.MaternKernel(), ard_num_dims=2),
    "AdditiveKernel": lambda: rbf() + kernels.LinearKernel(),
    "AdditiveStructureKernel": lambda: kernels.AdditiveStructureKernel(rbf(), 2),
    "CosineKernel": lambda: kernels.CosineKernel(active_dims=[0]),
    "CylindricalKernel": lambda: kernels.CylindricalKernel(3, kernels.MaternKernel()),
    "DistributionalInputKernel": lambda: kernels.DistributionalInputKernel(lambda a, b: torch.cdist(a, b, p=1)),
    "GridKernel": lambda: kernels.GridKernel(rbf(), [torch.linspace(-1, 1, 3)] * 2),
    "GridInterpolationKernel": lambda: kernels.GridInterpolationKernel(rbf(), 8, grid_bounds=[(-1, 1)] * 2),
    "HammingIMQKernel": lambda: kernels.HammingIMQKernel(2),
    "IndexKernel": lambda: rbf(active_dims=[0]) * kernels.IndexKernel(3, active_dims=[1]),
    "InducingPointKernel": lambda: kernels.InducingPointKernel(rbf(), X[:3] + 0.1, likelihoods.GaussianLikelihood()),
    "NewtonGirardAdditiveKernel": lambda: kernels.NewtonGirardAdditiveKernel(rbf(ard_num_dims=2), 2),
    "PolynomialKernel": lambda: kernels.PolynomialKernel(2),
    "ProductKernel": lambda: rbf() * kernels.PeriodicKernel(),
    "ProductStructureKernel": lambda: kernels.ProductStructureKernel(rbf(), 2),
    "RFFKernel": lambda: kernels.RFFKernel(3),
    "ScaleKernel": lambda: kernels.ScaleKernel(rbf()),
    "SpectralDeltaKernel": lambda: kernels.SpectralDeltaKernel(2, num_deltas=3),
    "SpectralMixtureKernel": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2),
    **{f"{name}Kernel": getattr(kernels, f"{name}Kernel") for name in ("Constant", "GaussianSymmetrizedKL", "Linear")},
    **{f"{name}Kernel": getattr(kernels, f"{name}Kernel") for name in ("Matern", "Periodic", "PiecewisePolynomial")},
    **{f"{name}Kernel": getattr(kernels, f"{name}Kernel") for name in ("RBF", "RQ")},
}
MEANS = {
    "ConstantMean": means.ConstantMean,
    "LinearMean": lambda: means.LinearMean(2),
    "ZeroMean": means.ZeroMean,
}
GAUSSIANS = {
    "GaussianLikelihood": likelihoods.GaussianLikelihood,
    "GaussianLikelihoodWithMissingObs": likelihoods.GaussianLikelihoodWithMissingObs,
    "FixedNoiseGaussianLikelihood": lambda: likelihoods.FixedNoiseGaussianLikelihood(0.1 + X[:, 0].square(), True),
}
OTHER_LIKELIHOODS = {
    "BernoulliLikelihood": (Y > 0).double(),
    "BetaLikelihood": Y.sigmoid(),
    "LaplaceLikelihood": Y,
    "NegativeBinomialLikelihood": Y.exp().round(),
    "PoissonLikelihood": Y.exp().round(),
    "StudentTLikelihood": Y,
}
PRIORS = {
    "GammaPrior": lambda: priors.GammaPrior(2.0, 1.0),
    "HalfCauchyPrior": lambda: priors.HalfCauchyPrior(1.0),
    "HalfNormalPrior": lambda: priors.HalfNormalPrior(1.0),
    "HorseshoePrior": lambda: priors.HorseshoePrior(1.0),
    "LogNormalPrior": lambda: priors.LogNormalPrior(0.0, 1.0),
    "MultivariateNormalPrior": lambda: priors.MultivariateNormalPrior(torch.ones(2), torch.eye(2)),
    "NormalPrior": lambda: priors.NormalPrior(1.0, 1.0),
    "SmoothedBoxPrior": lambda: priors.SmoothedBoxPrior(0.1, 3.0),
    "UniformPrior": lambda: priors.UniformPrior(0.1, 3.0),
}
OF_MATRICES = {
    "LKJPrior": lambda matrix: matrix / matrix.diagonal().outer(matrix.diagonal()).sqrt(),
    "LKJCholeskyFactorPrior": lambda matrix: torch.linalg.cholesky(OF_MATRICES["LKJPrior"](matrix)),
    "LKJCovariancePrior": lambda matrix: matrix,
}
CONSTRAINTS = {
    "GreaterThan": lambda: constraints.GreaterThan(0.3),
    "Interval": lambda: constraints.Interval(0.3, 2.0),
    "LessThan": lambda: constraints.LessThan(2.0),
    "Positive": constraints.Positive,
}
REFUSED = {
    "MultiDeviceKernel": lambda: {"kernel": kernels.MultiDeviceKernel(rbf(), [torch.device("cpu")])},
    "LCMKernel": lambda: {"kernel": kernels.LCMKernel([rbf()], 2)},
    "MultitaskKernel": lambda: {"kernel": kernels.ScaleKernel(kernels.MultitaskKernel(rbf(), 2))},
    "PolynomialKernelGrad": lambda: {"kernel": kernels.PolynomialKernelGrad(2)},
    **{
        name: lambda name=name: {"kernel": getattr(kernels, name)()}
        for name in ("RBFKernelGrad", "RBFKernelGradGrad", "Matern52KernelGrad")
    },
    **{
        name: lambda name=name: {"mean": getattr(means, name)()}
        for name in ("ConstantMeanGrad", "ConstantMeanGradGrad")
    },
    **{name: lambda name=name: {"mean": getattr(means, name)(2)} for name in ("LinearMeanGrad", "LinearMeanGradGrad")},
    "MultitaskMean": lambda: {"mean": means.MultitaskMean(means.ConstantMean(), 2)},
    "GridInterpolationKernel": lambda: {"kernel": kernels.GridInterpolationKernel(rbf(), 8, num_dims=2)},
    "InducingPointKernel": lambda: {"kernel": KERNELS["InducingPointKernel"]()},
    "DirichletClassificationLikelihood": lambda: {
        "likelihood": likelihoods.DirichletClassificationLikelihood((Y > 0).long())
    },
    "HadamardGaussianLikelihood": lambda: {"likelihood": likelihoods.HadamardGaussianLikelihood(2)},
    "HeteroskedasticNoise": lambda: {"likelihood": likelihoods.HeteroskedasticNoise(StockGP(X, Y, rbf()))},
    "LikelihoodList": lambda: {"likelihood": likelihoods.LikelihoodList(likelihoods.GaussianLikelihood())},
    "MultitaskGaussianLikelihood": lambda: {"likelihood": likelihoods.MultitaskGaussianLikelihood(2)},
    "SoftmaxLikelihood": lambda: {"likelihood": likelihoods.SoftmaxLikelihood(2, 3)},
}
BASES = {"Kernel", "Mean", "Likelihood", "Prior"}


def test_every_exported_part_is_here():
    modules = kernels, means, likelihoods, priors, constraints
    exported = {name for module in modules for name in module.__all__ if inspect.isclass(getattr(module, name))}
    served = KERNELS, MEANS, GAUSSIANS, OTHER_LIKELIHOODS, PRIORS, OF_MATRICES, CONSTRAINTS
    assert {name for name in exported if name[0] != "_"} == BASES.union(REFUSED, *served)


def assert_is_gpytorchs(kernel, mean=None, likelihood=None, x=X, new=NEW):
    likelihood, mean = likelihood or likelihoods.GaussianLikelihood(), mean or means.ConstantMean()
    model = perturb(gpyx.GP(x, Y, kernel, mean=mean, likelihood=likelihood, standardize=False))
    stock = StockGP(x, Y, kernel, likelihood, mean)
    trained = [parameter.requires_grad for parameter in stock.parameters()]
    for training in (True, False):
        loss = model.train(training).loss()
        expected = -12 * stock.train().objective()
        close(loss, expected, 1e-6)
        close(gradients(loss, stock), gradients(expected, stock), 1e-6)
    model.predict(x, latent=True)  # an earlier call, which must leave no trace
    prediction, posterior = model.predict(new, latent=True), stock.eval()(new)
    close(prediction.mean, posterior.mean, 1e-6)
    close(prediction.variance, posterior.variance, 1e-6)
    close(model.predict(new[:1], latent=True).variance, prediction.variance[:1])
    assert [parameter.requires_grad for parameter in stock.parameters()] == trained
    return model


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel(name):
    kernel = KERNELS[name]().double()
    one_hot = torch.eye(2).double()[torch.arange(24) % 3 % 2].view(12, 4)
    x = {"IndexKernel": CODES, "HammingIMQKernel": one_hot}.get(name, X)
    model = assert_is_gpytorchs(kernel, None, getattr(kernel, "likelihood", None), x, NEW if x is X else x[:4])
    clone = copy.deepcopy(model.train().fit(max_iter=1))
    close(clone.loss(), model.loss())
    assert not set(clone.parameters()) & set(model.parameters())


@pytest.mark.parametrize("name", MEANS)
def test_a_mean(name):
    assert_is_gpytorchs(rbf(), MEANS[name]())


@pytest.mark.parametrize("name", GAUSSIANS)
def test_a_gaussian_likelihood(name):
    assert_is_gpytorchs(rbf(), likelihood=GAUSSIANS[name]())


@pytest.mark.parametrize("name", OTHER_LIKELIHOODS)
def test_another_likelihood(name):
    """Under a kernel without variance, the evidence is GPyTorch's density at the mean."""
    likelihood, y = getattr(likelihoods, name)(), OTHER_LIKELIHOODS[name]
    kernel = kernels.ScaleKernel(rbf()).double().initialize(outputscale=1e-10)
    model = gpyx.GP(X, y, kernel, mean=means.LinearMean(2), likelihood=likelihood, standardize=False)
    close(model.log_evidence(), likelihood(model.mean(X)).log_prob(y).sum(), 1e-6)


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior(name):
    assert_is_gpytorchs(rbf(ard_num_dims=2, lengthscale_prior=PRIORS[name]())).train().fit(max_iter=2)


@pytest.mark.parametrize("name", OF_MATRICES)
def test_a_prior_on_a_matrix(name):
    kernel, more = KERNELS["IndexKernel"](), [priors.GammaPrior(2.0, 1.0)] * (name == "LKJCovariancePrior")
    prior, closure = getattr(priors, name)(3, 2.0, *more), OF_MATRICES[name]
    kernel.kernels[1].register_prior("task_prior", prior, lambda part: closure(part._eval_covar_matrix()))
    assert_is_gpytorchs(kernel, x=CODES, new=CODES[:4])


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_constraint(name):
    kernel = rbf(lengthscale_constraint=CONSTRAINTS[name]())
    assert_is_gpytorchs(kernel).train().fit(max_iter=5)
    assert kernel.raw_lengthscale_constraint.check(kernel.lengthscale)


@pytest.mark.parametrize("name", REFUSED)
def test_a_part_that_is_refused(name):
    parts = REFUSED[name]()
    with pytest.raises((TypeError, ValueError), match=name):
        gpyx.GP(X, Y, **parts)


@pytest.mark.parametrize("kind", [gpyx.GP, gpyx.BTG, gpyx.VecchiaGP])
def test_index_columns_stay_as_they_are(kind):
    model = kind(CODES * torch.tensor([50, 1]), Y, KERNELS["IndexKernel"]())
    close(
        model._standardize_x(model._rows.x),
        torch.stack([(X[:, 0] - X[:, 0].mean()) / X[:, 0].std(0, False), CODES[:, 1]], -1),
    )
    assert model.predict([[0.0, 0], [0.0, 1], [0.0, 2]]).median.unique().numel() == 3
    with pytest.raises(ValueError, match="whole number from 0 to 2"):
        model.predict([[0.0, 1.5]])


@pytest.mark.parametrize("kind", [gpyx.BTG, gpyx.VecchiaGP, gpyx.InducingGP])
def test_other_models_refuse_a_term_that_they_would_drop(kind):
    with pytest.raises(TypeError, match="InducingPointKernel adds a term"):
        kind(X, Y, KERNELS["InducingPointKernel"]())


def test_predictions_are_made_in_evaluation_mode():
    class Dropping(gpytorch.means.LinearMean):
        def __init__(self):
            super().__init__(2)
            self.dropout = torch.nn.Dropout()

        def forward(self, x):
            return super().forward(self.dropout(x))

    model = gpyx.GP(X, Y, mean=Dropping())
    first = model.predict(NEW).mean
    assert model.mean.dropout.training
    close(copy.deepcopy(model).eval().predict(NEW).mean, first)


class Tasks(kernels.Kernel):
    """It chooses the columns of its parts itself, and takes no further keywords."""

    def __init__(self):
        super().__init__()
        self.data, self.tasks = rbf(), kernels.IndexKernel(3)

    def forward(self, x1, x2, diag=False, last_dim_is_batch=False):
        matrix = self.data(x1[..., :1], x2[..., :1]).to_dense() * self.tasks(x1[..., 1:], x2[..., 1:]).to_dense()
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


def test_a_users_kernel_that_holds_an_index_kernel():
    dtc = gpyx.kernels.InducingFeatureKernel(rbf(), gpyx.inducing.Points(X[:3]), approximation="dtc")
    assert_is_gpytorchs(Tasks() + dtc, x=CODES, new=CODES[:4])
    with pytest.warns(gpyx.GpyxWarning, match="tasks may merge"):
        gpyx.GP(CODES, Y, Tasks())


def test_random_features_under_inducing_points_are_drawn_once():
    kernel = gpyx.kernels.InducingFeatureKernel(kernels.RFFKernel(30), gpyx.inducing.Points(X[:3].float()))
    model = StockGP(X.float(), Y.float(), kernel)
    close(model.objective(), model.objective())
