import functools
import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import GammaPrior, LogNormalPrior, SmoothedBoxPrior, UniformPrior
from scipy import special, stats

import gpyx
from gpyx import BTG
from gpyx.linalg import trend
from gpyx.models.btg.posterior import _warn_if_coarse
from gpyx.transforms import SinhArcSinh, YeoJohnson

from ...suite.tools import close, regression

X, Y = regression(10, 1)
NEW_X, NEW_Y = 0.4, 0.8


def three_parameters(**options):
    kernel = RBFKernel(lengthscale_prior=GammaPrior(4.0, 4.0))
    likelihood = GaussianLikelihood(noise_prior=LogNormalPrior(-3.0, 0.5))
    transform = YeoJohnson(3.0, power_prior=UniformPrior(0.0, 2.0))  # which starts outside its prior
    return BTG(X, Y, kernel, transform=transform, likelihood=likelihood, standardize=False, seed=0, **options)


@functools.cache
def tensor_grid():
    """The CDF at the new point and the log evidence, from 30³ Gauss-Legendre nodes and NumPy alone."""
    nodes, weights = special.roots_sh_legendre(30)
    lengths, noises = 0.02 + 4 * nodes, np.exp(-6 + 6 * nodes)
    prior = np.outer(
        4 * weights * stats.gamma(4, scale=0.25).pdf(lengths), 6 * weights * stats.norm(-3, 0.5).pdf(np.log(noises))
    )
    x, y, n = np.append(X, NEW_X), np.append(Y, NEW_Y), len(Y)
    joint = np.exp(-((x[:, None] - x) ** 2) / 2 / lengths[:, None, None, None] ** 2) + noises[:, None, None] * np.eye(
        n + 1
    )
    bordered = np.pad(joint[..., :n, :n], [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=1)
    bordered[..., n, n] = 0
    right = np.pad(joint[..., :n, n:], [(0, 0), (0, 0), (0, 1), (0, 0)], constant_values=1)
    z = np.stack([stats.yeojohnson(y, power) for power in 2 * nodes], -1)
    padded = np.vstack([z[:n], np.zeros(30)])
    solved = np.linalg.inv(bordered) @ padded
    q = (padded * solved).sum(-2)
    variance = joint[..., n, n:] - (right * np.linalg.solve(bordered, right)).sum(-2)
    cdf = stats.t.cdf(z[n], n - 1, (right * solved).sum(-2), np.sqrt(q * variance / (n - 1)))
    jacobian = (2 * nodes - 1) * (np.sign(y) * np.log1p(np.abs(y)))[:n].sum()
    evidence = math.gamma((n - 1) / 2) * (np.pi * q) ** ((1 - n) / 2) * np.exp((1 - 1 / n) * jacobian)
    mass = evidence * weights * (prior / np.sqrt(-np.linalg.det(bordered)))[..., None]
    return (mass * cdf).sum() / mass.sum(), np.log(mass.sum())


@pytest.mark.parametrize(
    ("quadrature", "tolerance"), [("adaptive", 5e-4), ("sparse-grid", 1e-4), ("qmc", 5e-4), ("mc", 5e-3)]
)
def test_every_rule_converges_to_a_fine_tensor_grid(quadrature, tolerance):
    model = three_parameters(quadrature=quadrature, num_nodes=4096, drop_weight=0).fit()
    cdf, log_evidence = tensor_grid()
    assert model.predict([NEW_X]).cdf(NEW_Y).item() == pytest.approx(cdf, abs=tolerance)
    assert model.nodes.log_evidence.item() == pytest.approx(log_evidence, abs=10 * tolerance)


@pytest.mark.parametrize("quadrature", ["qmc", "sparse-grid"])
def test_dropping_nodes_stays_within_its_bounds(quadrature):
    full, sparse = (three_parameters(quadrature=quadrature, drop_weight=weight) for weight in (0, 0.05))
    assert len(sparse.nodes.weights) < 0.8 * len(full.nodes.weights)
    assert (sparse.nodes.weights < 0).any() == (quadrature == "sparse-grid")
    exact, rough = full.predict(X), sparse.predict(X)
    assert 0 < (exact.cdf(Y) - rough.cdf(Y)).abs().max() <= sparse.nodes.cdf_error <= 0.05
    lower, upper = rough.quantile_bounds(0.8)
    assert ((lower < exact.quantile(0.8)) & (exact.quantile(0.8) < upper)).all()


def test_nodes_that_share_a_covariance_share_its_factorisation(monkeypatch):
    sizes, factorise = [], trend.try_cholesky
    monkeypatch.setattr(trend, "try_cholesky", lambda matrix: sizes.append(matrix.shape) or factorise(matrix))
    model = three_parameters(quadrature="sparse-grid", num_nodes=351, drop_weight=0)
    assert len(model.nodes.weights) == 351
    assert sum(size[0] for size in sizes if size[-1] == 10) == 129  # the same grid in two dimensions


def test_the_prior_leaves_few_nodes_where_the_adapted_rule_keeps_many():
    x, y = regression(40, 8)
    with pytest.warns(gpyx.ConvergenceWarning, match="Only .* of 256 nodes are effective.*adaptive"):
        BTG(x, y, transform=SinhArcSinh(), quadrature="qmc", num_nodes=256, seed=0).fit(max_iter=2)
    assert BTG(x, y, transform=SinhArcSinh(), seed=0).fit().nodes.effective_number > 20


def test_a_sparse_grid_whose_weights_cancel_warns():
    with pytest.warns(gpyx.ConvergenceWarning, match="cancel in the sparse grid"):
        _warn_if_coarse(torch.tensor([0.8, -0.8] * 20 + [1.0]))


def test_frozen_parameters_stay_fixed_and_any_prior_counts():
    kernel = RBFKernel(lengthscale_prior=SmoothedBoxPrior(0.3, 0.4, sigma=0.005))
    model = BTG(X, Y, kernel, seed=0)
    assert len(model.nodes.values) == 2
    model.likelihood.requires_grad_(False)
    ((name, values),) = model.fit().nodes.values.items()
    assert name == "kernel.lengthscale" and 0.27 < model.nodes.weights @ values.flatten() < 0.42
    model.kernel.lengthscale = torch.tensor(2.0).double()
    close(model.requires_grad_(False).nodes.weights, [1.0])
