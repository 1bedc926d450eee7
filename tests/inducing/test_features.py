import math

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from gpyx.inducing import Frequency, InducingFeatures, Multiscale, Points, TimeFrequency
from gpyx.inducing.pairs import covariance_with_prepared
from gpyx.kernels import InducingFeatureKernel

from ..suite.tools import close, regression


def rbf(lengthscales, variance=1.0):
    kernel = ScaleKernel(RBFKernel(ard_num_dims=len(lengthscales))).double()
    kernel.base_kernel.lengthscale = torch.tensor(lengthscales, dtype=torch.float64)
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    return kernel


def make(kind, d):
    centers, frequencies = (regression(3, d, seed=seed)[0] / 2 for seed in (1, 2))
    options = {"phases": [0.4, 1.3, 4.0], "widths": [0.6, 0.5][:d]}
    if kind is Multiscale:
        return Multiscale(centers, widths=0.4 + frequencies.abs() / 5)
    if kind is Frequency:
        return Frequency(2 * frequencies, center=0.3, **options)
    return TimeFrequency(centers, 2 * frequencies, **options)


def weights(features, d):
    """An even grid, and each feature's g(x) dx on it."""
    axis = torch.linspace(-5.5, 5.5, 45, dtype=torch.float64)
    grid = torch.cartesian_prod(*[axis] * d).view(-1, d)
    offset = grid[:, None] - features.centers
    g = torch.distributions.Normal(0, features.widths).log_prob(offset).sum(-1).exp()
    if not isinstance(features, Multiscale):
        g = g * torch.cos(features.phases + (offset * features.frequencies).sum(-1))
    return grid, g * 0.25**d


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("kind", [Multiscale, Frequency, TimeFrequency])
@torch.no_grad()
def test_covariances_equal_numerical_integration(kind, d):
    features, kernel, x = make(kind, d), rbf([0.7, 1.1][:d], 1.7), regression(5, d)[0]
    grid, g = weights(features, d)
    spread = kernel(grid).to_dense() @ g
    close(features.cross_covariance(kernel, x), kernel(x, grid).to_dense() @ g, 1e-10)
    close(features.covariance(kernel), g.mT @ spread, 1e-10)
    close(features._windows().integrals()[:, 0].expand(3), g.sum(0), 1e-10)
    sizes = (features.covariance(kernel) / features._prepare(kernel)[0]).diagonal().sqrt()
    for other in (make(Multiscale, d), make(TimeFrequency, d)):
        close(covariance_with_prepared(kernel, other, features) * sizes, weights(other, d)[1].mT @ spread, 1e-10)


def test_known_values():
    features, kernel = TimeFrequency([0.3, -0.5], [1.1, 0.6], phases=[0.4, 1.3], widths=0.9), rbf([0.7])
    close(features.cross_covariance(kernel, torch.tensor([[0.8]], dtype=torch.float64))[0, 0], 0.3415149569, 1e-10)
    close(features.covariance(kernel)[0, 1], 0.0282312754, 1e-10)


def test_narrow_windows_are_points():
    x, z, kernel = regression(5)[0], regression(4, seed=1)[0], rbf([0.7, 1.1])
    expected = InducingFeatureKernel(kernel, Points(z)).features(x)
    for features in (Multiscale(z, widths=1e-6), TimeFrequency(z, 0 * z, widths=1e-6, learn=False)):
        close(InducingFeatureKernel(kernel, features).features(x), expected)


def test_many_dimensions_do_not_underflow():
    centers = regression(3, 3000)[0]
    features, kernel = Multiscale(centers, widths=1.0), rbf([0.5] * 3000)
    assert (features.covariance(kernel) == 0).all()
    close(features._prepare(kernel)[0], torch.eye(3))


def test_far_from_the_origin_nothing_cancels():
    x, z, kernel = regression(5)[0], regression(4, seed=1)[0], rbf([0.7, 1.1])
    for build in (Points, Multiscale, lambda at: TimeFrequency(at, z)):
        near, far = (InducingFeatureKernel(kernel, build(z + shift)).features(x + shift) for shift in (0, 1e6))
        close(far, near)


def test_a_subclass_is_asked_for_its_own_covariances():
    class Blind(Points):
        def cross_covariance(self, kernel, x):
            return 0.5 * super().cross_covariance(kernel, x)

    x, kernel = regression(5)[0], rbf([0.7, 1.1])
    halved, whole = (InducingFeatureKernel(kernel, kind(x[:3])).features(x) for kind in (Blind, Points))
    close(2 * halved, whole)
    with pytest.raises(NotImplementedError, match="must define covariance"):
        InducingFeatureKernel(kernel, InducingFeatures()).features(x)


def test_setters_and_fixed_features():
    features = Frequency([1.0, 2.0], widths=0.5, learn=False)
    features.widths, features.phases = 2.0, [0.1, 0.2]
    close(features.widths, [[2.0]])
    close(features.phases, [0.1, 0.2])
    assert list(features.parameters()) == []


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Points([[0.0, math.nan]]), "^z must be finite.*row 0, column 1"),
        (lambda: Points([]), "^z must have shape"),
        (lambda: Multiscale([0.0, 1.0], widths=[1.0, 0.0]), "^widths must be above 0"),
        (lambda: Multiscale(torch.zeros(4, 2), widths=[1.0] * 3), "^widths must be one number"),
        (lambda: Frequency([1.0, 2.0], phases=[0.0] * 3), "^phases must be one number"),
        (lambda: TimeFrequency([1.0, 2.0], [1.0]), "^centers and frequencies"),
    ],
)
def test_bad_tables_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
