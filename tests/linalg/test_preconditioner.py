"""Whitened products in float32. Any fall back to float64 is an error here, as every warning of gpyx's is."""

import copy
import math

import gpytorch
import numpy as np
import pytest
import torch

import gpyx
from gpyx.likelihoods import LaplaceNoiseLikelihood, PoissonLikelihood, ProbitLikelihood
from gpyx.linalg import FeatureMap, Features, LowRankCovariance, NaturalSites, Observations, solve
from gpyx.linalg.features import given_features

from ..suite.device import counting
from ..suite.tools import close, gradients


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def smooth(n, m):
    """Nearly dependent features in float32, and a function that they span."""
    phi = torch.cos(normal(n, 2) @ normal(2, m, seed=1) / 2 + 3 * normal(m, seed=2)) / math.sqrt(m / 2)
    return phi, phi.double() @ normal(m, 1, seed=3).double()


def given(phi):
    return LowRankCovariance(FeatureMap(given_features), (phi,))


def by_qr(phi, values, noise):
    """The terms, and the weights' mean and triangular root of precision, by least squares in float64."""
    batch, (n, m) = torch.broadcast_shapes(phi.shape[:-2], noise.shape[:-2]), phi.shape[-2:]
    q, r = torch.linalg.qr(torch.cat([phi.double() / noise.sqrt(), torch.eye(m).expand(*batch, m, m)], -2))
    right = torch.nn.functional.pad(values / noise.sqrt(), (0, 0, 0, m))
    logdet = 2 * r.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1) + noise.log().expand(*batch, n, 1).sum((-2, -1))
    return (right - q @ (q.mT @ right)).square().sum(-2), logdet, torch.linalg.solve(r, q.mT @ right), r


def relative(actual, expected):
    return float((actual - expected).norm() / expected.norm())


@pytest.fixture
def passes(monkeypatch):
    """The number of rows in each pass that takes the sums."""
    counts, accumulate = [], solve.accumulate

    def counted(chunks):
        chunks = list(chunks)
        counts.append(sum(chunk.phi.shape[-2] for chunk in chunks))
        return accumulate(chunks)

    monkeypatch.setattr(solve, "accumulate", counted)
    return counts


NOISES = {
    "shared": torch.tensor([[1e-4]]),
    "per row": 1e-4 * normal(2600, 1, seed=4).exp(),
    "batch": torch.tensor([1e-4, 1.0]).view(2, 1, 1),
}


@pytest.mark.parametrize(
    ("name", "m", "chunk"), [("shared", 136, None), ("per row", 30, 700), ("batch", 30, None), ("shared", 30, 700)]
)
def test_terms_and_gradients_in_one_pass(name, m, chunk, passes):
    phi, f = smooth(2600, m)
    noise = NOISES[name].double()
    values = f * torch.tensor([1, -0.5]) + noise.sqrt() * normal(2600, 2, seed=5)
    leaves = [tensor.requires_grad_() for tensor in (phi, values, noise)]
    with gpyx.set_chunk_size(chunk):
        terms, expected = given(phi).terms(Observations(values, noise)), by_qr(*leaves)
    assert passes[0] < 2600 / 4
    assert passes[1:] == [2600]
    for found, exact in zip(terms[:2], expected[:2], strict=True):
        assert (found - exact).abs().max() < 0.01
        slopes = [torch.autograd.grad(t.sum(), [phi, noise], retain_graph=True) for t in (found, exact)]
        assert max(map(relative, *slopes)) < 1e-3


def test_plain_products_take_one_pass_too(passes):
    phi, f = smooth(2600, 10)
    assert not given(phi).condition(Observations(f, f.new_ones(1, 1))).system.preconditioned
    assert passes[1:] == [2600]


def test_rows_that_the_sample_misses_cost_a_second_pass(passes):
    phi, _ = smooth(2600, 30)
    hidden = (torch.arange(2600) % 5 != 0).unsqueeze(-1)
    phi = torch.cat([phi[:, :10] * ~hidden, phi[:, 10:] * hidden], -1)
    noise = torch.tensor([[1e-4]]).double()
    values = phi.double() @ normal(30, 1).double() + 0.01 * normal(2600, 1, seed=5)
    terms, expected = given(phi).terms(Observations(values, noise)), by_qr(phi, values, noise)
    assert passes[1:] == [2600, 2600]
    close(terms.quadratic + terms.logdet, expected[0] + expected[1], 1e-6)


def test_the_posterior_its_extension_and_its_cavities():
    phi, f = smooth(2600, 30)
    noise, values = torch.tensor([[1e-4]]).double(), f + 0.01 * normal(2600, 1, seed=5)
    sites, (_, _, mean, r) = Observations(values, noise), by_qr(phi, values, noise)
    variance = torch.linalg.solve(r.mT, phi.double().mT).square().sum(0).unsqueeze(-1)
    earlier = given(phi[:2500]).condition(Observations(values[:2500], noise))
    for posterior in (given(phi).condition(sites), given(phi).condition(sites, earlier)):
        assert posterior.system.preconditioned
        found = posterior.marginals(phi)
        assert ((found.mean - phi.double() @ mean).abs() < 0.01 * variance.sqrt()).all()
        assert ((found.variance / variance - 1).abs() < 1e-3).all()
    _, _, mean, r = by_qr(phi[1:], values[1:], noise)
    cavities, own = given(phi).cavities(sites, posterior), phi[0].double()
    close(cavities.mean[0], own @ mean, 1e-5)
    assert relative(cavities.variance[0, 0], torch.linalg.solve(r.mT, own).square().sum()) < 1e-3


def test_the_cavity_of_a_row_that_stands_alone_needs_float64():
    phi, f = smooth(600, 10)
    phi = torch.block_diag(phi, torch.ones(1, 1))
    sites = Observations(torch.cat([f, f[:1]]), torch.tensor([[1e-6]]).double())
    posterior = given(phi).condition(sites)
    with pytest.warns(gpyx.PrecisionWarning):
        cavities = given(phi).cavities(sites, posterior)
    close(torch.cat([part[-1] for part in cavities]), [0.0, 1.0], 1e-6)


@pytest.mark.parametrize("chunk", [None, 700])
def test_natural_sites_of_both_signs(chunk):
    phi, f = smooth(2600, 30)
    precision = torch.where(normal(2600, 1, seed=6) < -1.5, -1e3, 1e4).double()
    sites, diagonal = NaturalSites(precision, precision * f + 100 * normal(2600, 1, seed=5)), torch.full((1, 1), 1e-5)
    covariance = LowRankCovariance(FeatureMap(lambda _, inputs: Features(inputs[0], diagonal)), (phi,))
    with gpyx.set_chunk_size(chunk):
        solution, terms = covariance.solver()(sites), covariance.terms(sites)
        mean, variance = solution.mean, solution.variance
    total, wide = 1 + diagonal * precision, phi.double()
    matrix = torch.eye(30) + wide.mT @ (wide * precision / total)
    smoothed = wide @ torch.linalg.solve(matrix, wide.mT @ (sites.shift / total))
    spread = (wide * torch.linalg.solve(matrix, wide.mT).mT).sum(-1, keepdim=True)
    assert solution.holds()
    close(mean, (smoothed + diagonal * sites.shift) / total, 1e-7)
    assert relative(variance, diagonal / total + spread / total**2) < 1e-4
    for logdet in (solution.logdet, terms.logdet):
        assert abs(logdet - matrix.logdet() - total.log().sum()) < 1e-3


def test_second_derivatives():
    phi, f = smooth(600, 10)
    values, noise = f + 0.01 * normal(600, 1, seed=5), torch.tensor([[1e-4]]).double().requires_grad_()

    def curvature(terms):
        (slope,) = torch.autograd.grad(terms[0].sum() + terms[1], noise, create_graph=True)
        return torch.autograd.grad(slope, noise)[0]

    assert (
        relative(curvature(given(phi).terms(Observations(values, noise))), curvature(by_qr(phi, values, noise))) < 1e-3
    )


def sine(n=2200):
    x = 3 * normal(n).tanh()
    return x, x.sin(), x.sin() + 0.01 * normal(n, seed=1)


def with_noise(likelihood, noise):
    likelihood.noise = noise
    return likelihood


def spectrum(x, y, **options):
    model = gpyx.SSGP(x, y, num_frequencies=12, dtype=torch.float32, seed=0, **options)
    model.kernel.base_kernel.lengthscale = 1.0
    return model


def inducing(x, y, approximation, **options):
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
    options |= {"approximation": approximation, "dtype": torch.float32, "seed": 0}
    model = gpyx.InducingGP(x, y, kernel, num_inducing=20, **options)
    model.kernel.jitter = 1e-6  # which would otherwise change with the precision
    return model


def vecchia(x, y):
    features = gpytorch.kernels.ScaleKernel(gpyx.kernels.SparseSpectrumKernel(12, num_dims=1, seed=0))
    local = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
    local.outputscale = 1e-5
    return gpyx.VecchiaGP(x, y, local, global_kernel=features, num_neighbors=2, noise=1e-4, dtype=torch.float32, seed=0)


def counts(f):
    return torch.poisson((7 + f).exp(), torch.Generator().manual_seed(0))


MODELS = {
    "spectrum": lambda x, f, y: spectrum(x, y, noise=1e-4),
    "vecchia": lambda x, f, y: vecchia(x, y),
    "probit, EP": lambda x, f, y: inducing(x, y > 0, "fitc", likelihood=ProbitLikelihood()),
    "Laplace noise, EP": lambda x, f, y: spectrum(x, y, likelihood=with_noise(LaplaceNoiseLikelihood(), 3e-4)),
    "Poisson, Laplace": lambda x, f, y: spectrum(x, counts(f), likelihood=PoissonLikelihood()),
    "Student, Laplace": lambda x, f, y: spectrum(
        x, y + (normal(len(y), seed=2) > 2), likelihood=with_noise(gpytorch.likelihoods.StudentTLikelihood(), 3e-4)
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_models_with_little_noise_stay_in_float32(name):
    x, f, y = sine()
    model = MODELS[name](x, f, y)
    wide = copy.deepcopy(model).double()
    loss, exact = model.loss(), wide.loss()
    assert abs(loss - exact) < 0.05
    assert abs(model.loss() - loss) <= (1e-3 if name == "Poisson, Laplace" else 0)  # which starts from its last mode
    assert relative(gradients(loss, model), gradients(exact, wide)) < 0.01
    found, expected = (each.predict(x[:50], latent=True) for each in (model, wide))
    assert ((found.mean - expected.mean).abs() < 0.02 * expected.variance.sqrt()).all()
    assert relative(found.variance, expected.variance) < 0.01


@pytest.mark.parametrize("approximation", ["fitc", "vfe", "dtc"])
def test_inducing_features_give_what_their_products_in_float64_give(approximation, monkeypatch):
    # Not what a float64 model gives: L⁻¹ magnifies the rounding of K_xu itself, which no products repair.
    x, _, y = sine()
    model = inducing(x, y, approximation, noise=1e-4)
    loss = model.loss()
    monkeypatch.setattr(solve, "_in_low_precision", lambda *arguments: None)
    with pytest.warns(gpyx.PrecisionWarning):
        exact = model.loss()
    assert abs(loss - exact) < 0.01
    assert relative(gradients(loss, model), gradients(exact, model)) < 0.01


def test_streamed_rows(tmp_path, passes):
    x, _, y = sine()
    np.save(tmp_path / "x.npy", x.numpy())
    with gpyx.set_chunk_size(800):
        streamed, held = (spectrum(rows, y, noise=1e-4) for rows in (np.load(tmp_path / "x.npy", mmap_mode="r"), x))
        passes.clear()
        loss = streamed.loss()
        assert passes[1:] == [len(x)]
        close(loss, held.loss(), 1e-6)
        assert relative(gradients(loss, streamed), gradients(held.loss(), held)) < 0.01


def test_sweeps_move_to_float64_where_whitening_is_too_coarse():
    x, f, _ = sine(300)
    model = spectrum(
        x, (25 + f).exp().round(), likelihood=PoissonLikelihood(), inference=gpyx.inference.Laplace(tolerance=0.01)
    )
    with pytest.warns(gpyx.PrecisionWarning):
        close(model.predict(x, latent=True).mean, 25 + f, 1e-4)


@pytest.mark.parametrize("likelihood", [None, ProbitLikelihood])
def test_under_a_tenth_of_the_flops_are_in_float64(likelihood, accelerator):
    # A fifth of 20,000 rows and of 500 features, which leaves the share as it is, and a fifth of the noise 0.02.
    x = normal(4000, 3)
    y = x[:, 0].sin() + 0.06 * normal(4000, seed=1)
    y, options = (y, {"noise": 0.004}) if likelihood is None else (y > 0, {"likelihood": likelihood()})
    model = gpyx.SSGP(x, y, num_frequencies=50, dtype=torch.float32, device=accelerator, seed=0, **options)
    with counting() as work:
        model.loss().backward()
    assert work.flops[torch.float64] < 0.1 * work.flops.total()
    assert likelihood or work.waits <= 3


def test_targets_that_the_features_cannot_fit_keep_their_quadratic_form():
    phi, f = smooth(8000, 40)
    values, noise = f + 0.3 * normal(8000, 1, seed=4).double(), torch.full((1, 1), 1e-4, dtype=torch.float64)
    assert abs(given(phi).terms(Observations(values, noise)).quadratic - by_qr(phi, values, noise)[0]) < 1e-3
