"""Models under PyTorch's modes and transforms, in threads, and on both sides of GPyTorch's thresholds."""

import copy
import functools
import io
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import gpyx
from gpyx.mlls import StreamedMarginalLogLikelihood

from ..suite.tools import StockGP, TanhKernel, close, gradients, perturb, regression
from .twins import leaf

pytestmark = [
    pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning", "ignore::torch.jit.TracerWarning"),
    pytest.mark.usefixtures("short_starts"),
]

X, Y = regression(20)
NEW = regression(3, seed=1)[0]
MODELS = {
    "GP": gpyx.GP,
    "SSGP": functools.partial(gpyx.SSGP, num_frequencies=4),
    "network": functools.partial(gpyx.MarginalizedNetwork, num_units=4),
    "mixture": functools.partial(gpyx.NetworkMixture, num_networks=2, num_units=3),
    "FITC": functools.partial(gpyx.InducingGP, num_inducing=4, approximation="fitc"),
    "VFE": functools.partial(gpyx.InducingGP, num_inducing=4),
    "robust": lambda x, y, **options: gpyx.GP(x, y, likelihood=gpyx.likelihoods.LaplaceNoiseLikelihood(), **options),
    "SSWIM": functools.partial(gpyx.SSWIM, num_frequencies=4, num_warp_frequencies=2, depth=1),
    "BTG": lambda x, y, **options: gpyx.BTG(x, y, transform=gpyx.transforms.SinhArcSinh(), num_nodes=8, **options),
    "TAG": functools.partial(gpyx.TAG, nu=2.5),
    "TAAG": gpyx.TAAG,
    "Vecchia": functools.partial(gpyx.VecchiaGP, num_neighbors=4),
    "tasks": functools.partial(gpyx.MultitaskGP, num_terms=1),
    "sparse tasks": functools.partial(gpyx.MultitaskGP, num_terms=1, num_inducing=4),
    "classes": lambda x, y, **options: gpyx.LeastSquaresClassifier(x, y > 0, **options),
}


def build(name, **options):
    return perturb(MODELS[name](X, Y, seed=0, **options))


def median(model, x):
    return model.predict(x, latent=True).median


@pytest.mark.parametrize("name", MODELS)
def test_inference_mode(name):
    expected = MODELS[name](X, Y, seed=0).fit(max_iter=2)
    with torch.inference_mode():
        model = MODELS[name](X.clone(), Y.clone(), seed=0).fit(max_iter=2)
        close(median(model, NEW), median(expected, NEW))
    assert model.history.losses == pytest.approx(expected.history.losses)
    close(gradients(model.loss(), model), gradients(expected.loss(), expected), 1e-6)


def test_a_kernel_that_was_built_in_inference_mode_is_trained():
    expected = gpyx.GP(X, Y, ScaleKernel(RBFKernel())).fit(max_iter=3)
    with torch.inference_mode():
        assert gpyx.GP(X, Y, ScaleKernel(RBFKernel())).fit(max_iter=3).history.losses == expected.history.losses


@pytest.mark.parametrize("name", MODELS)
def test_autocast(name):
    model, plain = (build(name, dtype=torch.float32) for _ in range(2))
    with torch.autocast("cpu"):
        inside = median(model, NEW), model(NEW).variance, model(NEW).covariance_matrix, model.loss()
    expected = median(plain, NEW), plain(NEW).variance, plain(NEW).covariance_matrix, plain.loss()
    for found, wanted in zip((*inside, median(model, NEW)), (*expected, expected[0]), strict=True):
        close(found, wanted, 1e-5)


def test_autocast_leaves_no_wrong_cache_in_a_stock_model():
    model = StockGP(X.float(), Y.float(), leaf("spectrum")).eval()
    expected = copy.deepcopy(model)(NEW.float())
    with torch.autocast("cpu"):
        close(model(NEW.float()).mean, expected.mean, 1e-5)
    close(model(NEW.float()).variance, expected.variance, 1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_jacrev_as_the_first_prediction(name):
    model = build(name)
    found = torch.func.jacrev(functools.partial(median, model))(NEW)
    close(found, torch.autograd.functional.jacobian(functools.partial(median, model), NEW), 1e-7)
    close(median(model, NEW), median(build(name), NEW))


class Loss(torch.nn.Module):
    def __init__(self, model, loss):
        super().__init__()
        self.model, self.loss = model, loss

    def forward(self):
        return self.loss(self.model)


def assert_func_grad_is_the_gradient(model, loss):
    module = Loss(model, loss)
    parameters = {name: value.detach() for name, value in module.named_parameters() if value.requires_grad}
    found = torch.func.grad(lambda values: torch.func.functional_call(module, values, ()))(parameters)
    close(torch.cat([each.flatten() for each in found.values()]), gradients(loss(model), model), 1e-6)


@pytest.mark.parametrize("name", ["GP", "SSGP", "FITC", "VFE", "SSWIM", "TAG", "TAAG"])
def test_func_grad_of_a_models_loss(name):
    assert_func_grad_is_the_gradient(build(name), lambda model: model.loss())


LARGE = {
    "spectrum": lambda: gpyx.kernels.SparseSpectrumKernel(64, 2, seed=0),
    "warped": lambda: gpyx.kernels.WarpedSpectrumKernel(64, 2, num_pseudo_points=3, num_warp_frequencies=2, seed=0),
    "FITC": lambda: gpyx.kernels.InducingFeatureKernel(MaternKernel(), gpyx.inducing.Points(regression(64, seed=3)[0])),
}


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize("rows", [255, 256])
def test_a_stock_model_is_traced_and_transformed_at_any_size(name, rows):
    class Moments(torch.nn.Module):
        def __init__(self, model):
            super().__init__()
            self.model = model

        def forward(self, x):
            posterior = self.model(x)
            return posterior.mean, posterior.variance

    (x, y), new, file = regression(rows), regression(rows, seed=1)[0], io.BytesIO()
    model = StockGP(x, y, ScaleKernel(LARGE[name]()))
    for objective in (gpytorch.mlls.ExactMarginalLogLikelihood, StreamedMarginalLogLikelihood):
        assert_func_grad_is_the_gradient(model, lambda model, objective=objective: model.objective(objective))
    moments = Moments(model.eval())
    with torch.no_grad(), settings.trace_mode():
        moments(new)
        torch.jit.save(torch.jit.trace(moments, new, check_trace=False), file)
        found = torch.jit.load(io.BytesIO(file.getvalue()))(new + 0.1)
        close(torch.stack(found), torch.stack(moments(new + 0.1)))


def second_derivatives(function, x):
    """By autograd, or ``None`` if it is refused, and by differences of the first."""

    def slope(at):
        at = at.clone().requires_grad_()
        return at, torch.autograd.grad(function(at).sum(), at, create_graph=True)[0][0, 0]

    step = torch.tensor([1e-5, 0.0]).double()
    expected, (at, first) = (slope(x + step)[1] - slope(x - step)[1]) / 2e-5, slope(x)
    try:
        return torch.autograd.grad(first, at)[0][0, 0], expected
    except RuntimeError as error:
        assert "second derivative" in str(error)
        return None, expected


@pytest.mark.parametrize("name", [name for name in MODELS if name != "classes"])
def test_a_second_derivative_is_right_or_refused(name):
    model = build(name)
    methods = {"quantile": lambda each: each.quantile(0.8), "log_prob": lambda each: each.log_prob(0.3)}
    for method, read in (methods | {"cdf": lambda each: each.cdf(0.3)}).items():
        found, expected = second_derivatives(lambda x, read=read: read(model.predict(x)), NEW[:1])
        assert found is not None or (name in ("BTG", "mixture", "robust") and method == "quantile")
        if found is not None:
            close(found, expected, 1e-4)


@pytest.mark.parametrize("kind", [gpyx.GP, gpyx.InducingGP, gpyx.TAG])
def test_so_is_one_at_a_training_row_under_matern(kind):
    options = {"nu": 2.5} if kind is gpyx.TAG else {"kernel": ScaleKernel(MaternKernel())}
    x, y = regression(30)
    model = kind(x, y, **options, **({"features": gpyx.inducing.Points(x)} if kind is gpyx.InducingGP else {}))
    assert (
        kind is gpyx.TAG or second_derivatives(functools.partial(median, gpyx.GP(X, Y, MaternKernel())), NEW)[0] is None
    )
    close(*second_derivatives(functools.partial(median, model), NEW[:1]), 1e-4)
    found, expected = second_derivatives(functools.partial(median, model), x[:1])
    if kind is gpyx.TAG:
        close(found, expected, 1e-3)
    else:
        assert found is None


@pytest.fixture
def in_threads():
    """Runs a task twelve times in four threads that switch often, and checks that no global state has changed."""

    def state():
        return (
            list(warnings.filters),
            settings.lazily_evaluate_kernels.on(),
            torch.distributions.Distribution._validate_args,
        )

    def run(task):
        expected, before, interval = task(), state(), sys.getswitchinterval()
        sys.setswitchinterval(1e-5)
        try:
            with ThreadPoolExecutor(4) as pool:
                for found in pool.map(lambda _: task(), range(12)):
                    close(found, expected)
        finally:
            sys.setswitchinterval(interval)
        assert state() == before

    return run


def test_threads_predict_from_one_btg(in_threads):
    model = gpyx.BTG(
        X, Y.exp(), RBFKernel(active_dims=[0]) + RBFKernel(), transform=gpyx.transforms.BoxCox(), num_nodes=8
    )
    in_threads(lambda: model.predict(NEW).quantile(0.8))


@pytest.mark.parametrize("name", ["own", "fitc"])
def test_threads_train_one_kernel(name, in_threads, small_chunks):
    kernel = leaf(name)
    parameters = list(kernel.parameters())
    in_threads(lambda: gradients(gpyx.GP(X, Y, kernel).loss(), kernel))
    assert all(now is then for now, then in zip(kernel.parameters(), parameters, strict=True))


def test_threads_fit_models_of_their_own(in_threads):
    in_threads(lambda: gpyx.GP(X, Y).fit(max_iter=2).loss())


@pytest.mark.parametrize("way", ["closure", "object", "hook"])
def test_features_that_reach_their_parameters_by_a_detour_are_trained(way, small_chunks):
    class Indirect(TanhKernel):
        def __init__(self):
            super().__init__()
            if way == "hook":
                self.layer.register_forward_pre_hook(lambda _, inputs: inputs[0] / self.lengthscale)
            else:
                self.detour = types.SimpleNamespace(layer=self.layer) if way == "object" else lambda: self

        def features(self, x):
            if way == "hook":
                return self.layer(x).tanh()
            return (self.detour if way == "object" else self.detour()).layer(x / self.lengthscale).tanh()

    first, second = (gpyx.GP(X, Y, kernel) for kernel in (Indirect(), TanhKernel()))
    close(gradients(first.loss(), first), gradients(second.loss(), second))


def test_a_search_for_neighbours_is_not_traced():
    model = build("Vecchia", num_prediction_neighbors=8)
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(lambda x: model.predict(x).mean, NEW)


@pytest.mark.parametrize("rows", [800, 801])
@pytest.mark.parametrize("name", ["dense", "prior", "FITC", "VFE", "BTG", "Vecchia"])
def test_joint_results_are_exact_at_any_size(name, rows):
    rough, x = MaternKernel(0.5), regression(rows, seed=2)[0]
    model = {"BTG": functools.partial(gpyx.BTG, num_nodes=2), "dense": gpyx.GP, "prior": gpyx.GP}.get(name) or MODELS[
        name
    ]
    model = model(X, Y, rough)
    joint = (model.prior if name == "prior" else model)(x)
    dense = torch.distributions.MultivariateNormal(joint.mean, joint.covariance_matrix)
    root = joint.lazy_covariance_matrix.root_decomposition().root.to_dense()
    close(root @ root.mT, joint.covariance_matrix, 1e-7)
    draws = joint.sample(torch.Size([8]))
    white = torch.linalg.solve_triangular(dense.scale_tril, (draws - dense.mean).mT, upper=False)
    close(white.square().mean(), 1.0, 0.04)
    close(joint.log_prob(draws[0]), dense.log_prob(draws[0]), 1e-7)
