import gpytorch
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel

import gpyx
from gpyx.inducing import Frequency, Multiscale, Points, TimeFrequency
from gpyx.kernels import InducingFeatureKernel
from gpyx.linalg import folded, products, whitened

from ..suite.kernels import FeatureKernelContract
from ..suite.tools import StockGP, close, dense_log_evidence, dense_posterior, gradients, perturb, regression

STREAMED = gpyx.mlls.StreamedMarginalLogLikelihood
KINDS = ["points", "matern points", "multiscale", "frequency", "time-frequency"]
APPROXIMATIONS = ["fitc", "vfe", "dtc", "sor"]


def parts(kind, num_dims=2, batch=(), count=6):
    """A base kernel and features."""
    z, omega = (regression(count, num_dims, batch, seed)[0].float() for seed in (3, 4))
    phases = torch.linspace(0, 3, count)
    features = {
        "multiscale": Multiscale(z, widths=0.2 + omega.abs() / 4),
        "frequency": Frequency(omega, phases=phases, widths=1.5),
        "time-frequency": TimeFrequency(z, omega, phases=phases, widths=0.7),
    }.get(kind, Points(z))
    shape = torch.Size(batch)
    base = (MaternKernel if "matern" in kind else RBFKernel)(ard_num_dims=num_dims, batch_shape=shape)
    return ScaleKernel(base, batch_shape=shape), features


class TestPoints(FeatureKernelContract):
    kind = "points"

    def make(self, num_dims, **kwargs):
        kwargs.pop("ard_num_dims", None)
        return InducingFeatureKernel(*parts(self.kind, num_dims, kwargs.get("batch_shape", ())), **kwargs)


class TestMaternPoints(TestPoints):
    kind = "matern points"


class TestMultiscale(TestPoints):
    kind = "multiscale"


class TestTimeFrequency(TestPoints):
    kind = "time-frequency"


def dense(model, approximation, x, y, new):
    """The evidence, and the posterior at ``new``, from the n × n matrices."""
    kernel, n, everywhere = model.covar_module, x.shape[-2], torch.cat([x, new], -2)
    base, features = kernel.base_kernel, kernel.inducing
    cross = features.cross_covariance(base, everywhere)
    q = cross @ torch.linalg.solve(features.covariance(base), cross.mT)
    missed = base(everywhere).to_dense() - q
    joint = q.clone()
    if approximation == "fitc":
        joint = q + torch.diag_embed(missed.diagonal(dim1=-2, dim2=-1))
    elif approximation != "sor":
        joint[..., n:, n:] += missed[..., n:, n:]
    noise, residual = model.likelihood.noise, y - model.mean_module(x)
    value = dense_log_evidence(joint[..., :n, :n], noise, residual)
    if approximation == "vfe":
        value = value - 0.5 * (missed.diagonal(dim1=-2, dim2=-1)[..., :n] / noise).sum(-1)
    mean, covariance = dense_posterior(joint, noise, residual)
    return value, mean + model.mean_module(new), covariance


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_feature_and_approximation_equals_dense_algebra(kind, approximation, device, small_chunks):
    x, y = regression(25, device=device)
    new = torch.cat([regression(3, seed=1, device=device)[0], x[:2]])
    model = perturb(StockGP(x, y, InducingFeatureKernel(*parts(kind), approximation=approximation)))
    value, mean, covariance = dense(model, approximation, x, y, new)
    actual = 25 * model.objective(STREAMED)
    close(actual, value)
    close(gradients(actual, model), gradients(value, model), 1e-7)
    posterior = model.eval()(new)
    close(posterior.mean, mean)
    close(posterior.covariance_matrix, covariance)


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("path", ["folded", "folded and streamed", "whitened", "known noise"])
def test_each_backward_pass_equals_dense_algebra(approximation, batch, path, monkeypatch, request):
    monkeypatch.setattr(whitened, "_FUSED_ELEMENTS", 0)
    monkeypatch.setattr(products, "_BLOCK", 8)
    if path == "whitened":
        monkeypatch.setattr(folded, "_MAX_GRADIENT_ERROR", 0)
    if path != "folded":
        request.getfixturevalue("small_chunks")
    x, y = regression(43, 3, batch)  # the last of the small chunks has one row
    x.requires_grad_()
    noise = torch.tensor([0.01, 1.0] * 22)[:43].expand_as(y)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise) if path == "known noise" else None
    kernel = InducingFeatureKernel(*parts("points", 3, batch, 19), approximation=approximation)
    model = perturb(StockGP(x, y, kernel, likelihood))
    both = [lambda: 43 * model.objective(STREAMED), lambda: dense(model, approximation, x, y, x[..., :1, :] + 1)[0]]
    close(*(value() for value in both))
    close(*(gradients(value(), model) for value in both), 1e-7)
    close(*(torch.autograd.grad(value().sum(), x)[0] for value in both), 1e-7)


@pytest.mark.parametrize("approximation", ["fitc", "vfe"])
def test_second_derivatives(approximation, monkeypatch):
    monkeypatch.setattr(whitened, "_FUSED_ELEMENTS", 0)
    x, y = regression(20)
    model = perturb(StockGP(x, y, InducingFeatureKernel(*parts("points"), approximation=approximation)))
    z, results = model.covar_module.inducing.raw_z, []
    for value in (20 * model.objective(STREAMED), dense(model, approximation, x, y, x[:1] + 1)[0]):
        (first,) = torch.autograd.grad(value, z, create_graph=True)
        results.append(gradients(first.square(), model))
    close(*results, 1e-6)


def test_an_outer_scale_reaches_the_penalty():
    x, y = regression(25)
    base, features = parts("points")
    inner = StockGP(x, y, InducingFeatureKernel(base, features, approximation="vfe"))
    outer = StockGP(x, y, ScaleKernel(InducingFeatureKernel(base.base_kernel, features, approximation="vfe")))
    values = [model.objective(STREAMED) for model in (inner, outer)]
    close(*values)
    scales = [base.raw_outputscale, outer.covar_module.raw_outputscale]
    close(*(torch.autograd.grad(value, scale)[0] for value, scale in zip(values, scales, strict=True)))


def test_vfe_under_the_stock_objective_names_ours():
    x, y = regression(25)
    with pytest.raises((RuntimeError, ValueError, TypeError), match="StreamedMarginalLogLikelihood"):
        StockGP(x, y, InducingFeatureKernel(*parts("points"), approximation="vfe")).objective()


def test_a_point_without_variance_is_harmless():
    x, _ = regression(5)
    z = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    kernel = InducingFeatureKernel(LinearKernel(), Points(z), approximation="sor").double()
    close(kernel(x).to_dense(), kernel.base_kernel(x).to_dense())


def test_bad_arguments_are_named():
    base, features = parts("frequency")
    with pytest.raises(TypeError, match=r"Frequency features need an RBFKernel.*MaternKernel"):
        InducingFeatureKernel(ScaleKernel(MaternKernel()), features)
    with pytest.raises(TypeError, match="RBFKernel with active_dims"):
        InducingFeatureKernel(RBFKernel(active_dims=[0, 1]), features)
    with pytest.raises(TypeError, match=r"Points\(z\)"):
        InducingFeatureKernel(base, torch.zeros(3, 2))
    with pytest.raises(ValueError, match="Did you mean 'fitc'"):
        InducingFeatureKernel(base, features, approximation="FITC")
    with pytest.raises(ValueError, match="has 2 columns, but x has 3"):
        InducingFeatureKernel(base, features).features(torch.zeros(4, 3))


def test_a_subclass_that_changes_the_features_is_obeyed():
    class Halved(gpyx.kernels.InducingFeatureKernel):
        def features(self, x):
            return super().features(x) / 2

    x, _ = regression(8)
    base = gpytorch.kernels.RBFKernel().double()
    plain, halved = (kind(base, gpyx.inducing.Points(x[:3])) for kind in (gpyx.kernels.InducingFeatureKernel, Halved))
    close(halved(x[:4], x[4:]).to_dense(), plain(x[:4], x[4:]).to_dense() / 4)
    close(halved(x, diag=True), torch.ones(8))


def one_point(**options):
    return ScaleKernel(InducingFeatureKernel(RBFKernel(), Points(torch.zeros(1, 2)), **options))


def test_inference_mode_keeps_the_diagonal_of_a_sum():
    (x, y), variances = regression(8), []
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            variances.append(StockGP(x, y, one_point() + one_point()).eval()(x[:3] + 0.1).variance)
    close(*variances)


def test_beside_a_dense_kernel_the_diagonal_is_in_training_and_not_in_the_cross_covariance():
    x, y = regression(8)
    kernels = [(one_point(active_dims=dims) + RBFKernel()).double() for dims in ([0, 1], None)]
    close(*(kernel(x.clone().requires_grad_()).to_dense() for kernel in kernels))
    selecting, plain = (gpyx.GP(x, y, kernel) for kernel in kernels)
    close(selecting.predict(x).mean, plain.predict(x).mean)
    close(selecting(x).covariance_matrix, plain(x).covariance_matrix)
