"""The evidence and the predictions of MultitaskGP, beside dense algebra and GPyTorch's own multitask models."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal

import gpyx

from ...suite.models import GaussianContract
from ...suite.tools import StockGP, Watch, close, gradients, perturb, regression
from .tools import KINDS, build, by_dense_algebra, spectrum, stock, table

NEW_X = torch.cat([regression(3, seed=5)[0], table()[0][:2]])


class TestOneTask(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.MultitaskGP(x, y, num_terms=1, **options)

    def test_each_batch_member_is_as_on_its_own(self):
        with pytest.raises(ValueError, match="no batch"):
            self.make(*self.data(batch=(2,)))

    def test_bad_data_is_named(self):
        """Only an infinite target is bad."""
        x, y = self.data()
        with pytest.raises(ValueError, match=r"^y .* row 7"):
            self.make(x, y.index_fill(0, torch.tensor(7), torch.inf))
        with pytest.raises(ValueError, match=r"^y must have one row for each row of x"):
            self.make(x, y[1:])


@pytest.mark.parametrize("kind", ["exact", "inducing points"])
def test_the_published_contract(kind):
    gpyx.testing.check_model(build(kind, *table()))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", ["full", "gaps", "gaps in chunks"])
def test_equals_dense_algebra(kind, case, request):
    if "chunks" in case:
        request.getfixturevalue("small_chunks")
    x, y = table(gaps="gaps" in case)
    model = build(kind, x, y)
    evidence, mean, covariance, prior = by_dense_algebra(model, x, y, NEW_X)
    close(model.log_evidence(), evidence)
    close(gradients(model.log_evidence(), model), gradients(evidence, model))
    latent, joint = model.predict(NEW_X, latent=True), model(NEW_X)
    assert isinstance(joint, MultitaskMultivariateNormal)
    for found in (latent, joint):
        close(found.mean, mean)
        close(found.variance, covariance.diagonal().view(-1, 3))
    close(joint.covariance_matrix, covariance)
    close(model.prior(NEW_X).covariance_matrix, prior)
    noise = model.likelihood.noise.flatten() * model._get_latent_units().scale ** 2
    close(model.predict(NEW_X).variance, latent.variance + noise)
    both = torch.stack([NEW_X, NEW_X.flip(0)])
    close(model.predict(both).mean[1], mean.flip(0))
    close(model(both).covariance_matrix[0], covariance)


@pytest.mark.parametrize("kind", ["exact", "inducing points", "FITC and DTC"])
def test_known_noise_and_leaving_a_row_out(kind, small_chunks):
    x, y = table()
    noise = torch.linspace(0.01, 0.5, 42, dtype=torch.float64).view(14, 3) * torch.tensor([1, 100, 1e-4])
    model = build(kind, x, y, noise=noise.where(~y.isnan(), torch.nan))
    close(model.log_evidence(), by_dense_algebra(model, x, y, NEW_X, noise)[0])
    left_out = model.loo(latent=True)
    for row in (0, 2, 13):
        _, mean, covariance, _ = by_dense_algebra(
            model, x, y.index_fill(0, torch.tensor(row), torch.nan), x[[row]], noise
        )
        close(left_out.mean[row], mean[0])
        close(left_out.variance[row], covariance.diagonal())
    with pytest.raises(ValueError, match="noise="):
        model.predict(NEW_X)
    close(model.predict(NEW_X, noise=noise[:1]).variance, model.predict(NEW_X, latent=True).variance + noise[:1])


def _copy_tasks(model, index):
    covariance = model.kernel.covariances[0]
    index.initialize(covar_factor=covariance.factor.detach(), var=covariance.variance.detach())


@pytest.mark.parametrize("make", [stock.RBFKernel, spectrum])
def test_equals_gpytorchs_multitask_kernel(make):
    class Kronecker(gpytorch.models.ExactGP):
        def forward(self, x):
            return MultitaskMultivariateNormal(self.mean(x), self.kernel(x))

    x, y = table(gaps=False)
    y = (y - y.mean(0)) / y.std(0)
    model = perturb(gpyx.MultitaskGP(x, y, make(), standardize=False))
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3, has_global_noise=False)
    theirs = Kronecker(x, y, likelihood)
    theirs.mean, theirs.kernel = model.mean, stock.MultitaskKernel(model.kernel.kernels[0], 3, rank=2)
    _copy_tasks(model, theirs.double().kernel.task_covar_module)
    likelihood.task_noises = model.likelihood.noise.detach().flatten()
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, theirs)(theirs(x), y) * y.numel()
    close(model.log_evidence(), evidence)
    shared = torch.nn.ModuleList([model.mean, model.kernel.kernels[0]])
    close(gradients(model.log_evidence(), shared), gradients(evidence, shared))
    close(model.kernel(x).to_dense(), theirs.kernel(x).to_dense())
    expected = theirs.eval()(NEW_X)
    close(model(NEW_X).mean, expected.mean)
    close(model(NEW_X).covariance_matrix, expected.covariance_matrix)


@pytest.mark.parametrize("make", [stock.RBFKernel, spectrum])
def test_the_long_form_equals_gpytorchs_hadamard_model(make):
    x, y = regression(40)
    task, zero = torch.arange(40) % 3, gpytorch.means.ZeroMean()
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    model = perturb(gpyx.MultitaskGP(x, y, make(), task=task, mean=zero, likelihood=likelihood, standardize=False))
    inner, index = stock.AdditiveKernel(model.kernel.kernels[0]), stock.IndexKernel(3, 2, active_dims=[2]).double()
    inner.active_dims = torch.tensor([0, 1])
    _copy_tasks(model, index)
    theirs = StockGP(torch.cat([x, task[:, None]], -1), y, inner * index, likelihood, zero)
    evidence = theirs.objective() * 40
    close(model.log_evidence(), evidence)
    shared = torch.nn.ModuleList([likelihood, inner])
    close(gradients(model.log_evidence(), shared), gradients(evidence, shared))
    expected = theirs.eval()(torch.cat([NEW_X, task[:5, None]], -1))
    found = model.predict(NEW_X, latent=True, task=task[:5])
    close(found.mean, expected.mean)
    close(found.variance, expected.variance)


@pytest.mark.parametrize("kind", ["inducing points", "feature kernels"])
def test_drawn_functions_have_the_joint_posterior(kind):
    model = build(kind, *table())
    draws, joint = model.sample_functions(20_000, seed=0)(NEW_X[:2]), model(NEW_X[:2])
    omitted = sum(part.to_dense() for part in model.kernel.omitted(model._standardize_x(NEW_X[:2])))
    scale = model._get_latent_units().scale[0].repeat(2)
    scores = (draws - joint.mean).flatten(1) / scale
    close(scores.mean(0), torch.zeros(6), 0.02)
    close(scores.mT.cov(), joint.covariance_matrix / scale / scale[:, None] - omitted, 0.02)


def test_a_transform_counts_at_the_observed_entries_alone():
    x, y = table()
    y = y.abs() + 0.1
    model, plain = (
        perturb(gpyx.MultitaskGP(x, values, **options, standardize=False, seed=0))
        for values, options in [(y, {"transform": gpyx.transforms.Log()}), (y.log(), {})]
    )
    close(model.log_evidence(), plain.log_evidence() - y.log().nansum())
    close(model.predict(NEW_X).quantile(0.9), plain.predict(NEW_X).quantile(0.9).exp())
    task, at = [2, 0, 1, 1, 0], torch.tensor(1.5, dtype=torch.float64)
    found, expected = (each.predict(NEW_X, task=task) for each in (model, plain))
    close(found.interval(0.8)[1], expected.interval(0.8)[1].exp())
    close(found.log_prob(at), expected.log_prob(at.log()) - at.log())
    close(found.mean, (expected.mean + expected.variance / 2).exp(), 1e-6)
    learned = perturb(gpyx.MultitaskGP(x, y, transform=gpyx.transforms.TanhSum(1), num_terms=1))
    assert gradients(learned.loss(), learned.transform).isfinite().all()
    assert learned.condition_on(x[:2], [1.0, 2.0], task=0).loss().isfinite()
    with pytest.raises(ValueError, match="row 3"):
        gpyx.MultitaskGP(x, y.index_fill(0, torch.tensor(3), -1), transform=gpyx.transforms.BoxCox())


def test_nothing_of_the_size_of_all_features_is_held():
    x, y = table(600)
    model = gpyx.MultitaskGP(x, y, num_inducing=8, num_terms=1, seed=0)
    with gpyx.set_chunk_size(rows=100), Watch() as watch:
        model.loss().backward()
    assert watch.largest <= 2 * y.numel()
