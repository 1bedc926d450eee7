"""FITC's diagonal and the variance that DTC omits, through the operations and settings of GPyTorch."""

import contextlib
import math

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import IndexKernel, RBFKernel, ScaleKernel

import gpyx
from gpyx.inducing import Points
from gpyx.kernels import InducingFeatureKernel
from gpyx.mlls import StreamedMarginalLogLikelihood

from ..suite.tools import StockGP, TanhKernel, close, dense_log_evidence, gradients, regression
from .twins import dense, leaf, numbered

X, Y = regression(6)
CONTEXTS = {
    "plain": contextlib.nullcontext,
    "mask": lambda: settings.observation_nan_policy("mask"),
    "eager": lambda: settings.lazily_evaluate_kernels(False),
}


def one_row(approximation, in_sum):
    """A row at 1, an inducing point at 0, a unit RBF kernel and the noise 0.01."""
    kernel = InducingFeatureKernel(RBFKernel().initialize(lengthscale=1.0), Points([0.0]), approximation=approximation)
    kernel = kernel + ScaleKernel(RBFKernel()).initialize(outputscale=1e-9) if in_sum else kernel
    model = StockGP(torch.ones(1, 1).double(), torch.ones(1).double(), kernel)
    model.likelihood.noise = 0.01
    return model.eval()


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize("in_sum", [False, True])
@pytest.mark.parametrize(
    ("name", "at", "variance"), [("fitc", 0, 1 - math.exp(-1) / 1.01), ("dtc", 9, 1), ("vfe", 9, 1)]
)
def test_the_variance_after_one_row(name, at, variance, in_sum, context):
    model, new = one_row(name, in_sum), torch.full((1, 1), at).double()
    with CONTEXTS[context]():
        close(model(new).variance, [variance], 1e-6)
        with settings.prior_mode():
            close(model(new).variance, [1.0], 1e-6)


@pytest.mark.parametrize("in_sum", [False, True])
def test_a_prior_that_is_read_after_its_mode_has_ended(in_sum):
    with settings.prior_mode():
        prior = one_row("dtc", in_sum)(torch.full((1, 1), 9.0).double())
    close(prior.variance, [1.0], 1e-6)


OPERATIONS = {
    "detach": lambda k: k.detach(),
    "expand": lambda k: k.expand(3, 6, 6),
    "unsqueeze": lambda k: k.unsqueeze(0),
    "transpose": lambda k: k.mT,
    "block": lambda k: k[1:4, 1:4],
    "apart": lambda k: k[3:, :3],
    "diagonal": lambda k: k.diagonal(),
    "twice": lambda k: k + k,
}
OF_OUR_OWN = {
    "clone": lambda k: k.clone(),
    "float": lambda k: k.float(),
    "to": lambda k: k.to(torch.float32),
    "rows": lambda k: k[2:5],
    "overlap": lambda k: k[:4, 2:],
    "chosen": lambda k: k[torch.tensor([4, 0])][:, torch.tensor([0, 4, 2])],
    "entries": lambda k: k[torch.tensor([1, 2]), torch.tensor([1, 3])],
    "member": lambda k: k.expand(3, 6, 6)[torch.tensor([2, 0])],
}


@pytest.mark.parametrize("name", OPERATIONS | OF_OUR_OWN)
@pytest.mark.parametrize("columns", [None, [1]])
def test_the_operator_keeps_its_diagonal(name, columns):
    """A ScaleKernel's lazy matrix is GPyTorch's, and needs ``evaluate_kernel`` before the operations that copy."""
    kernel, change = leaf("fitc", len(columns or X[0]), active_dims=columns), (OPERATIONS | OF_OUR_OWN)[name]
    scaled = ScaleKernel(kernel).double()
    for tree, operator in [
        (kernel, kernel(X)),
        *([(summed := kernel + RBFKernel().double(), summed(X))] if name in OPERATIONS else []),
        (scaled, scaled(X) if name in OPERATIONS else scaled(X).evaluate_kernel()),
    ]:
        close(change(operator).to_dense(), change(dense(tree, numbered(X), numbered(X))), 1e-6)
    assert kernel.dtype == torch.float64
    close(kernel(X).repeat(2, 2).to_dense(), kernel(X).to_dense().repeat(2, 2))


@pytest.mark.parametrize("columns", [None, [1]])
def test_a_copy_of_the_rows_is_other_rows(columns):
    kernel = leaf("fitc", len(columns or X[0]), active_dims=columns)
    for tree in [kernel, kernel + RBFKernel().double(), *[ScaleKernel(kernel).double()] * (columns is None)]:
        close(tree(X, X.clone()).to_dense(), dense(tree, numbered(X), numbered(X, 6)))
        close(tree(X, X).to_dense(), dense(tree, numbered(X), numbered(X)))


@pytest.mark.parametrize("name", ["fitc", "spectrum"])
def test_the_copies_that_expand_a_lazy_matrix_keep_values_and_gradients(name):
    kernel, x, weights = ScaleKernel(leaf(name)).double(), X.clone().requires_grad_(), torch.randn(2, 6, 6).double()
    matrices = kernel(x).expand(2, 6, 6).to_dense(), dense(kernel, numbered(x), numbered(x)).expand(2, 6, 6)
    close(*matrices)
    close(*(torch.autograd.grad((weights * matrix).sum(), x)[0] for matrix in matrices), 1e-7)


@pytest.mark.parametrize("name", ["fitc", "spectrum"])
def test_each_side_keeps_its_own_gradient(name):
    kernel, x = ScaleKernel(leaf(name, 1, active_dims=[1])).double(), X.clone().requires_grad_()
    weights = torch.randn(6, 6).double()
    for second, start in [(x, 0), (X, 6)] if name == "spectrum" else [(x, 0)]:
        matrices = kernel(x, second).to_dense(), dense(kernel, numbered(x), numbered(second, start))
        close(*(torch.autograd.grad((weights * matrix).sum(), x)[0] for matrix in matrices), 1e-7)


@pytest.mark.parametrize("name", ["fitc", "vfe", "spectrum"])
def test_under_the_mask_a_model_is_that_of_the_observed_rows(name):
    kernel, gaps = ScaleKernel(leaf(name)), torch.tensor([False, True, False, False, True, False])
    masked, observed = StockGP(X, Y.masked_fill(gaps, math.nan), kernel), StockGP(X[~gaps], Y[~gaps], kernel)
    expected, new = 4 * observed.objective(StreamedMarginalLogLikelihood), X[:3] + 0.3
    with settings.observation_nan_policy("mask"):
        value = 6 * masked.objective(StreamedMarginalLogLikelihood)
        posterior = masked.eval()(new)
    close(value, expected)
    close(gradients(value, kernel), gradients(expected, kernel))
    close(posterior.mean, observed.eval()(new).mean)
    close(posterior.covariance_matrix, observed(new).covariance_matrix)


@pytest.mark.parametrize("name", ["fitc", "dtc"])
def test_fantasies_in_a_sum_are_training_rows(name):
    kernel, new = ScaleKernel(leaf(name)) + RBFKernel(), X[:2] + 0.3
    part, whole = StockGP(X[:4], Y[:4], kernel).eval(), StockGP(X, Y, kernel).eval()
    part(new)
    with settings.fast_pred_var():
        actual = part.get_fantasy_model(X[4:], Y[4:])(new)
    close(actual.mean, whole(new).mean, 1e-6)
    close(actual.variance, whole(new).variance, 1e-6)


@pytest.mark.parametrize("rows", [800, 801])
@pytest.mark.parametrize("name", ["spectrum", "fitc"])
def test_a_product_with_an_index_kernel_at_any_size(name, rows):
    (x, _), tasks, kernel, index = regression(rows), torch.arange(rows) % 2, leaf(name), IndexKernel(2).double()
    root = kernel(x).root_decomposition().root.to_dense()
    close(root @ root.mT, kernel(x).to_dense(), 1e-6)
    product = kernel(x).mul(index(tasks)) @ x
    close(product, (kernel(x).to_dense() * index(tasks).to_dense()) @ x, 1e-3)


def test_the_streamed_objective_follows_a_likelihood_that_does_more():
    class Inflating(gpytorch.likelihoods.GaussianLikelihood):
        def marginal(self, function_dist, *args, **kwargs):
            wider = gpytorch.distributions.MultivariateNormal(
                function_dist.mean, function_dist.lazy_covariance_matrix * 2
            )
            return super().marginal(wider, *args, **kwargs)

    model = StockGP(X, Y, leaf("spectrum"), Inflating())
    expected = dense_log_evidence(2 * model.covar_module(X).to_dense(), model.likelihood.noise, Y)
    close(6 * model.objective(StreamedMarginalLogLikelihood), expected)
    with pytest.raises(TypeError, match="Inflating does more than add"):
        gpyx.GP(X, Y, likelihood=Inflating())


def test_a_keyword_reaches_the_features_or_raises():
    class Heated(gpyx.kernels.FeatureKernel):
        def features(self, x, heat=1):
            return heat * x

    class Model(StockGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x, heat=3))

    close(Heated()(X, heat=3).to_dense(), 9 * X @ X.mT)
    close((Heated() + Heated())(X[:2], X, heat=3).to_dense(), 18 * X[:2] @ X.mT)
    model = Model(X, Y, Heated())
    expected = dense_log_evidence(9 * X @ X.mT, model.likelihood.noise, Y)
    close(6 * model.objective(StreamedMarginalLogLikelihood), expected)
    with pytest.raises(TypeError, match="no keyword 'heat'"):
        ScaleKernel(leaf("spectrum"))(X, heat=3).to_dense()


@pytest.mark.parametrize("name", ["cosines", "erfs", "spectrum", "nonstationary"])
def test_samples_from_pyro_make_a_batch(name):
    kernel = leaf(name, lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 1.0))
    samples = torch.rand(3, 1, 2).double() + 0.5
    expected = torch.stack([kernel.initialize(lengthscale=each)(X).to_dense() for each in samples])
    kernel.pyro_load_from_samples({"lengthscale_prior": samples})
    close(kernel(X.expand(3, 6, 2)).to_dense(), expected)


def test_each_member_of_a_batch_has_its_own_points_and_takes_shared_ones():
    shared, own = leaf("fitc"), leaf("fitc", batch_shape=torch.Size([2]))
    own.inducing.load_state_dict(shared.inducing.state_dict())
    close(own.inducing.z, shared.inducing.z.expand(2, 3, 2))


@pytest.mark.filterwarnings("ignore:.*will not load on its own")
@pytest.mark.parametrize("base", [RBFKernel, TanhKernel])
def test_a_stored_batch_that_shares_its_points_keeps_sharing_them(base, tmp_path):
    def make():
        return InducingFeatureKernel(base(), Points(X[:3]), batch_shape=[2])

    kernel = make()
    kernel.inducing = Points(X[:3] + 0.1)
    model = gpyx.GP(*regression(6, batch=(2,)), kernel)
    model.save(tmp_path / "model")
    loaded = gpyx.load(tmp_path / "model", **({"kernel": make()} if base is TanhKernel else {}))
    close(loaded.kernel.inducing.z, X[:3] + 0.1)
    close(loaded.loss(), model.loss())


def test_views_of_the_training_rows_are_no_new_rows():
    class Slicing(StockGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(
                self.mean_module(x), self.covar_module(x[..., 1:], x[..., 1:])
            )

    kernel = leaf("dtc", 1) + RBFKernel()
    actual, expected = Slicing(X, Y, kernel).eval()(X + 0.3), StockGP(X[:, 1:], Y, kernel).eval()(X[:, 1:] + 0.3)
    close(actual.mean, expected.mean)
    close(actual.variance, expected.variance)
    for each in (leaf("dtc").eval(), ScaleKernel(leaf("dtc")).double().eval()):
        close(each(X)[3:, 3:].to_dense(), each(X).to_dense()[3:, 3:])
