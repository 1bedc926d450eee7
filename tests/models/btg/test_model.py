import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PolynomialKernel, RBFKernel, ScaleKernel
from scipy import stats

import gpyx
from gpyx import BTG
from gpyx.transforms import ArcSinh, BoxCox, Compose, Log, SinhArcSinh, TanhSum, YeoJohnson

from ...suite.models import BatchContract, ModelContract, same
from ...suite.tools import ResidualKernel, TanhKernel, Watch, close, gradcheck_parameters, perturb, regression

pytestmark = pytest.mark.filterwarnings("ignore:.*Raise num_nodes")


def skewed(n=15, d=2, **options):
    x, y = regression(n, d, **options)
    return x, y.exp()


class TestBTG(ModelContract, BatchContract):
    def make(self, x, y, **options):
        return BTG(x, y, transform=YeoJohnson(), quadrature="qmc", num_nodes=8, **options)

    def check_waits(self, waits, monkeypatch):
        assert self.on_a_device(96)[1] <= waits + 60  # root finding tests for convergence a varying number of times

    def test_the_adapted_rule_keeps_to_float64_and_the_state(self):
        x, y = self.data()
        model, other = (BTG(x, y, num_nodes=8, seed=seed) for seed in (0, 1))
        with Watch() as watch:
            expected = model.predict(x[:3])
        assert watch.float32 == []
        other.load_state_dict(model.state_dict())
        same(other.predict(x[:3]), expected)
        other.load_state_dict(model.fit(max_iter=3).state_dict())
        same(other.predict(x[:3]), model.predict(x[:3]))


def dense_student(joint, noise, basis, z, new_basis):
    """The Student-t parameters at the last rows of ``joint``, and the log evidence of z, from the bordered matrix."""
    n, p = basis.shape
    bordered = np.block([[joint[:n, :n] + noise * np.eye(n), basis], [basis.T, np.zeros((p, p))]])
    inverse, right, padded = np.linalg.inv(bordered), np.vstack([joint[:n, n:], new_basis.T]), np.append(z, [0] * p)
    q, freedom = padded @ inverse @ padded, n - p
    evidence = math.lgamma(freedom / 2) - freedom / 2 * math.log(math.pi * q) - np.linalg.slogdet(bordered)[1] / 2
    return right.T @ inverse @ padded, q / freedom * (joint[n:, n:] - right.T @ inverse @ right), q / freedom, evidence


def waves(x):
    return torch.stack([x[..., 0].sin(), 100 + x[..., 1]], -1)


KERNELS = {
    "dense": lambda: ScaleKernel(MaternKernel(ard_num_dims=2)) + RBFKernel(active_dims=[1]),
    "features": lambda: ScaleKernel(TanhKernel()),
    "fitc": lambda: ScaleKernel(ResidualKernel()),
    "unstackable": lambda: PolynomialKernel(2),
}


@pytest.mark.parametrize(
    ("kernel", "mean"), [("dense", "linear"), ("features", "constant"), ("fitc", waves), ("unstackable", "constant")]
)
def test_one_node_is_the_student_t_formula(kernel, mean, small_chunks):
    x, y = skewed(19)
    options = {"transform": SinhArcSinh(0.3, 0.8), "mean": mean, "num_nodes": 1, "standardize": False}
    model = perturb(BTG(x[:15], y[:15], KERNELS[kernel](), **options))
    basis = {"constant": x[:, :1] ** 0, "linear": torch.cat([x[:, :1] ** 0, x], -1), waves: waves(x)}[mean].numpy()
    with torch.no_grad():
        z, slopes = model.transform(y).numpy(), model.transform.log_derivative(y).numpy()
        joint, noise = model.kernel(x).to_dense().numpy(), model.likelihood.noise.item()
    location, latent, share, evidence = dense_student(joint, noise, basis[:15], z[:15], basis[15:])
    freedom = 15 - basis.shape[1]
    expected = stats.t(freedom, location, np.sqrt(latent.diagonal() + share * noise))
    prediction = model.predict(x[15:])
    close(prediction.log_prob(y[15:]), expected.logpdf(z[15:]) + slopes[15:])
    close(prediction.cdf(y[15:]), expected.cdf(z[15:]))
    close(model.transform(prediction.quantile(0.9)), expected.ppf(0.9))
    close(model.log_evidence(), evidence + freedom / 15 * slopes[:15].sum())
    close(model(x[15:]).covariance_matrix, latent * freedom / (freedom - 2))
    close(model.prior(x[15:]).covariance_matrix, share * joint[15:, 15:])
    gradcheck_parameters(model, model.loss, eps=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        (lambda: None, {"transform": Compose(ArcSinh(), SinhArcSinh()), "mean": "linear"}),
        (lambda: ScaleKernel(TanhKernel()), {"transform": TanhSum(1), "quadrature": "qmc"}),
        (lambda: ScaleKernel(ResidualKernel(role="penalized")), {"transform": BoxCox(), "quadrature": "mc"}),
        (RBFKernel, {"transform": Log(), "quadrature": "sparse-grid", "num_nodes": 50}),
    ],
)
def test_loo_equals_refits_on_the_same_nodes(kernel, options):
    x, y = skewed(12)
    options = {"num_nodes": 16, "seed": 0, **options}
    model = BTG(x, y, kernel(), **options).fit(max_iter=3)
    for i in (0, 5, 11):
        others = torch.arange(12) != i
        rest = BTG(x[others], y[others], kernel(), **options)
        rest.load_state_dict(model.state_dict())
        loo, refit = model.loo(), rest.predict(x[i : i + 1])
        close(loo.log_prob(y)[i], refit.log_prob(y[i])[0])
        close(loo.quantile(0.8)[i], refit.quantile(0.8)[0])


def test_loo_prefers_the_transform_that_made_the_data():
    x, y = regression(40)
    y = (2 * y).exp()
    scores = [gpyx.metrics.mnlp(BTG(x, y, transform=g, num_nodes=16, seed=0).fit().loo(), y) for g in (Log(), None)]
    assert scores[0] < scores[1] - 0.5


@pytest.mark.parametrize("kernel", KERNELS)
def test_blocks_and_the_memory_cap_change_nothing(kernel):
    x, y = skewed()
    options = {"quadrature": "qmc", "num_nodes": 20, "seed": 0}

    def build(**more):
        model = BTG(x, y, KERNELS[kernel](), transform=YeoJohnson(), **options, **more)
        with Watch() as watch:
            return model.predict(x[:3] + 0.1), watch

    (whole, large), (pieces, small) = build(), build(max_bytes=1)
    same(whole, pieces)
    assert small.largest < large.largest or kernel == "unstackable"


def test_a_feature_kernel_makes_no_matrix_of_rows_by_rows():
    x, y = skewed(1500)
    kernel = gpyx.kernels.SparseSpectrumKernel(8, 2, seed=0)
    with Watch() as watch:
        model = BTG(x, y, kernel, transform=BoxCox(), num_nodes=8, seed=0).fit(max_iter=6)
        assert gpyx.metrics.coverage(model.loo(), y) == pytest.approx(0.95, abs=0.04)
    assert watch.largest < 1500**2 / 4
    assert set(model.nodes.values) == {"kernel.lengthscale", "likelihood.noise_covar.noise", "transform.power"}


def test_latent_moments_and_the_joint_posterior_agree():
    x, y = skewed()
    model = BTG(x, torch.stack([y, y.flip(0)], -1), transform=BoxCox(), num_nodes=16, seed=0).fit(max_iter=5)
    new = torch.stack([x[:3], x[3:6]]) + 0.1
    joint, pointwise = model(new), model.predict(new, latent=True)
    assert pointwise.shape == (2, 3, 2)
    close(joint.mean, pointwise.mean)
    close(joint.variance, pointwise.variance)
    close(model.predict(new).median[1], model.predict(new[1]).median)
    assert model.loo().sample(4).shape == (4, 15, 2)


@pytest.mark.parametrize("transform", [lambda: None, SinhArcSinh])
def test_target_units_do_not_matter(transform):
    x, y = skewed()
    plain, moved = (BTG(x, t, transform=transform(), num_nodes=16, seed=0) for t in (y, 1e4 * y + 1e9))
    close((moved.predict(x[:3]).quantile(0.9) - 1e9) / 1e4, plain.predict(x[:3]).quantile(0.9), 1e-6)


def test_conditioning_after_a_fit_weighs_the_same_nodes_anew():
    x, y = skewed()
    model = BTG(x[:14], y[:14], num_nodes=16, drop_weight=0, seed=0).fit()
    more = model.condition_on(x[14:], y[14:])
    close(more.nodes.log_evidence - model.nodes.log_evidence, model.predict(x[14:]).log_prob(y[14])[0])


def test_rounded_targets_give_no_reward_for_a_spike():
    x, y = regression(30)
    y = y.round()

    def gain(resolution):
        steep, mild = (TanhSum(height=[1e-3], steepness=[b], center=[0.0]) for b in (1e6, 1e3))
        return (
            BTG(x, y, transform=steep, resolution=resolution).log_evidence()
            - BTG(x, y, transform=mild, resolution=resolution).log_evidence()
        )

    assert gain(None).abs() < 1e-6 and gain(0) > 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quadrature": "sparse_grid"}, "Did you mean 'sparse-grid'"),
        ({"num_nodes": 0}, "num_nodes must be at least 1"),
        ({"drop_weight": 0.99}, "drop_weight"),
        ({"resolution": -1}, "resolution"),
        ({"resolution": np.ones(2)}, "resolution must be a number"),
        ({"likelihood": gpytorch.likelihoods.GaussianLikelihood(batch_shape=(3,))}, r"batch shape \(3,\)"),
        ({"mean": gpytorch.means.ConstantMean()}, "basis functions"),
        ({"mean": lambda x: x[..., [0, 0]]}, "linearly dependent"),
        ({"mean": lambda x: x[:3]}, "mean must map"),
        ({"mean": lambda x: torch.eye(15)}, "more rows"),
        ({"transform": BoxCox}, "parentheses"),
        ({"likelihood": gpytorch.likelihoods.BernoulliLikelihood()}, "GaussianLikelihood"),
        ({"y": [2.0] * 15}, "y is constant"),
        ({"y": list(range(15)), "transform": BoxCox()}, "YeoJohnson"),
    ],
)
def test_bad_input_is_named(options, message):
    x, y = skewed()
    with pytest.raises((ValueError, TypeError), match=message):
        BTG(**{"x": x, "y": y, **options})


def test_a_learned_end_of_the_domain_is_not_drawn_to_rounded_targets():
    x, y = regression(30)
    y = (1.5 * y).round().clamp_min(-2)
    model = BTG(x, y, transform=Compose(ArcSinh(), BoxCox()), num_nodes=32, seed=0).fit()
    assert model.history.stop_reason == "converged"
    assert model.predict(x[:1]).log_prob(y.min() - 1).isfinite().all()


def test_rounded_targets_beside_the_end_of_the_domain_give_one_answer_in_any_units():
    x, y = torch.arange(8), torch.tensor([1, 1, 1, 3, 3, 5, 7, 9], dtype=torch.float64)
    whole, tenths = (BTG(x, targets, transform=BoxCox(), seed=0).fit() for targets in (y, y / 10))
    close(tenths.transform.power, whole.transform.power.detach(), 1e-5)
    interval = torch.cat(tenths.predict([6]).interval())
    close(10 * interval, torch.cat(whole.predict([6]).interval()), 1e-5)
    close(interval, [0.43, 1.01], 0.01)


def test_loo_names_a_row_that_the_mean_cannot_do_without():
    x, y = skewed()
    x[:, 1] = torch.arange(15) == 4
    with pytest.raises(ValueError, match=r"leverage .* at row 4\. No other row"):
        BTG(x, y, mean="linear", num_nodes=1).loo()


def test_a_sparse_grid_with_room_for_its_centre_alone_is_refused():
    with pytest.raises(ValueError, match="at least 7 for a sparse grid over 3 parameters"):
        BTG(*skewed(), quadrature="sparse-grid", num_nodes=6).fit(max_iter=0)


def test_a_scale_that_takes_its_batch_from_its_base():
    (x, y), batch = skewed(8, batch=(2,)), torch.Size([2])
    kernels = (ScaleKernel(RBFKernel(batch_shape=batch), batch_shape=own) for own in (None, batch))
    close(*(BTG(x, y, kernel, quadrature="qmc", num_nodes=4, seed=0).predict(x[:, :2]).mean for kernel in kernels))
