"""The published contracts pass what is right, and name what is wrong. Models notice the worst by themselves."""

import gpytorch
import pytest
import torch

import gpyx
from gpyx import inducing, testing
from gpyx.kernels import FeatureKernel

from .suite.tools import StockGP, TanhKernel, regression

X, Y = regression(12)


def features_by(function):
    return type("Mine", (FeatureKernel,), {"has_lengthscale": True, "features": function})()


def transform_by(forward=torch.sinh, inverse=torch.asinh, log_derivative=lambda y: y.cosh().log()):
    methods = {"forward": forward, "inverse": inverse, "log_derivative": log_derivative}
    return type("Mine", (gpyx.transforms.Transform,), {name: staticmethod(each) for name, each in methods.items()})()


def likelihood_by(forward, **attributes):
    base = gpytorch.likelihoods._OneDimensionalLikelihood
    return type("Mine", (base,), {"forward": lambda self, f: forward(f), **attributes})()


SILENT_FEATURES = {
    "deterministic": lambda self, x: torch.nn.functional.dropout(x / self.lengthscale),
    "each row alone": lambda self, x: (x - x.mean(-2, keepdim=True)) / self.lengthscale,
}
OTHER_FEATURES = {
    "gradient of Mine in raw_lengthscale": lambda self, x: x / self.lengthscale.detach(),
    "gradient of Mine in x": lambda self, x: x.detach() / self.lengthscale,
    "keep the dtype": lambda self, x: (x / self.lengthscale).float(),
    "batch": lambda self, x: torch.stack([x[:, 0], x[:, 1]], -1) / self.lengthscale,
}
TRANSFORMS = {
    "inverse must undo": {"inverse": lambda z: z},
    "log_derivative must be": {"log_derivative": torch.cosh},
    "increasing": {"forward": lambda y: -y.sinh()},
}


def test_sound_parts_pass():
    testing.check_kernel(TanhKernel(3))
    testing.check_kernel(gpytorch.kernels.MaternKernel(active_dims=[3]))
    testing.check_kernel(gpyx.kernels.InducingFeatureKernel(TanhKernel(), inducing.Points(X[:2]), approximation="vfe"))
    testing.check_transform(transform_by())
    testing.check_transform(gpyx.transforms.Log())
    for likelihood in (
        likelihood_by(lambda f: torch.distributions.Exponential(f.exp())),
        gpytorch.likelihoods.GaussianLikelihood(),
    ):
        testing.check_likelihood(likelihood)
    for features in (
        inducing.Points(X[:3]),
        inducing.Multiscale(X[:3]),
        inducing.Frequency(X[:3]),
        inducing.TimeFrequency(X[:3], X[3:6]),
    ):
        testing.check_inducing_features(features)
    testing.check_model(lambda x, y: gpyx.GP(x, y, TanhKernel(), transform=transform_by()))


@pytest.mark.parametrize("message", SILENT_FEATURES | OTHER_FEATURES)
def test_wrong_features(message):
    with pytest.raises(AssertionError, match=message):
        testing.check_kernel(features_by((SILENT_FEATURES | OTHER_FEATURES)[message]))


@pytest.mark.parametrize("message", SILENT_FEATURES)
def test_models_notice_them(message):
    for kind in (gpyx.GP, gpyx.BTG):
        with pytest.raises(ValueError, match=f"Mine .*{message}"):
            kind(X, Y, gpytorch.kernels.ScaleKernel(features_by(SILENT_FEATURES[message])))
    for objective in (gpytorch.mlls.ExactMarginalLogLikelihood, gpyx.mlls.StreamedMarginalLogLikelihood):
        with pytest.warns(gpyx.GpyxWarning, match=message):
            StockGP(X, Y, features_by(SILENT_FEATURES[message])).objective(objective)


def test_a_kernel_that_is_no_covariance():
    class Distance(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, **params):
            return self.covar_dist(x1, x2, **params)

    with pytest.raises(AssertionError, match="positive semi-definite"):
        testing.check_kernel(Distance())


@pytest.mark.parametrize("message", TRANSFORMS)
def test_wrong_transforms(message):
    with pytest.raises(AssertionError, match=message):
        testing.check_transform(transform_by(**TRANSFORMS[message]))
    for kind in (gpyx.GP, gpyx.BTG):
        with pytest.raises(ValueError, match=message):
            kind(X, Y, transform=transform_by(**TRANSFORMS[message]))


def test_inducing_variables_whose_covariances_disagree():
    class Doubled(inducing.Points):
        def cross_covariance(self, kernel, x):
            return 2 * kernel(x, self.z).to_dense()

    with pytest.raises(AssertionError, match="of the same variables"):
        testing.check_inducing_features(Doubled(X[:3]))


@pytest.mark.parametrize(
    ("forward", "attributes", "message"),
    [
        (lambda f: torch.distributions.Normal(f - f.mean(), 1.0), {}, "each row alone"),
        (lambda f: torch.distributions.Normal(f + torch.randn_like(f), 1.0), {}, "at every call"),
        (lambda f: torch.distributions.Cauchy(f, 1.0), {"log_concave": True}, "log_concave = False"),
        (lambda f: f, {}, "distribution of y"),
    ],
)
def test_wrong_likelihoods(forward, attributes, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_likelihood(likelihood_by(forward, **attributes))


def test_wrong_models():
    class Detached(gpyx.GP):
        def loss(self):
            return super().loss() + self.kernel.outputscale.detach()

    class Centring(gpytorch.means.Mean):
        def forward(self, x):
            return x[..., 0] - x[..., 0].mean()

    with pytest.raises(AssertionError, match="raw_outputscale must equal finite differences"):
        testing.check_model(Detached)
    with pytest.raises(AssertionError, match="other points"):
        testing.check_model(gpyx.GP(X, Y, mean=Centring()))


def test_sound_parts_of_unusual_make_raise_no_alarm():
    normed = TanhKernel(size=64)
    normed.layer = torch.nn.Sequential(normed.layer, torch.nn.utils.spectral_norm(torch.nn.Linear(64, 64)))
    single = transform_by(lambda y: y.float().sinh().double(), lambda z: z.float().asinh().double())
    assert gpyx.GP(X, Y, normed, transform=single).loss().isfinite()
