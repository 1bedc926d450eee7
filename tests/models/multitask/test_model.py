"""MultitaskGP as a user meets it: its forms of data, what a fit finds, and the adapters."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.means import ConstantMean
from gpytorch.priors import LogNormalPrior
from sklearn.model_selection import cross_val_score

import gpyx
from gpyx import MultitaskGP
from gpyx.sklearn import GPRegressor

from ...io.tools import reloaded
from ...suite.tools import TanhKernel, close, perturb, regression
from .tools import build, stock, table

X, Y = table()
NAMES = ["flow", "heat", "load"]


def waves(n, seed=0):
    """Two tasks that mirror each other, and an unrelated one."""
    random = np.random.default_rng(seed)
    x = np.sort(random.uniform(0, 10, n))
    shared = np.sin(1.7 * x) + 0.5 * np.sin(0.6 * x)
    truth = np.stack([shared, 30 - 8 * shared, np.cos(2.9 * x + 1)], -1)
    return x, truth, truth + random.normal(size=(n, 3)) * [0.1, 0.8, 0.1]


def test_the_forms_of_the_data_give_one_model():
    wide = perturb(MultitaskGP(X, pd.DataFrame(Y.numpy(), columns=NAMES), standardize=False))
    row, column = (~Y.isnan()).nonzero().unbind(-1)
    labels = pd.Series(np.array(NAMES)[column], dtype="category")
    long = MultitaskGP(X[row], Y[row, column], task=labels, standardize=False)
    long.load_state_dict(wide.state_dict())
    assert wide.tasks == long.tasks == tuple(NAMES)
    close(long.log_evidence(), wide.log_evidence())
    close(long.predict(X).mean, wide.predict(X).mean)
    close(wide.predict(X, task="heat").variance, wide.predict(X).variance[:, 1])
    close(long.predict(X[row], task=labels).mean, wide.predict(X).mean[row, column])
    without_first = MultitaskGP(X[row][1:], Y[row, column][1:], task=labels[1:], standardize=False)
    without_first.load_state_dict(wide.state_dict())
    assert long.loo().shape == row.shape and wide.loo().shape == Y.shape
    close(long.loo().variance[:1], without_first.predict(X[row][:1], task=labels[:1]).variance)

    added = pd.DataFrame({"load": [np.nan], "flow": [np.nan], "heat": [40.0]})
    first, second = wide.condition_on(X[:1], added), long.condition_on(X[:1], [40.0], task="heat")
    close(first.predict(X).mean, second.predict(X).mean)
    close(without_first.condition_on(X[row][:1], Y[row, column][:1], task=labels[:1]).loss(), long.loss())
    assert MultitaskGP(X, X[:, 0], task=torch.arange(14.0) % 2 + 5).tasks == (5, 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MultitaskGP(X, pd.DataFrame({"a": X[:, 0], "b": np.nan})), "no observation of the task 'b'"),
        (lambda: MultitaskGP(X, X[:, 0], task=["a"] * 13 + ["b"]), "only one observation of the task 'b'"),
        (lambda: MultitaskGP(X, Y, task=[0] * 14), "one value for each row"),
        (lambda: MultitaskGP(X, X[:, 0], task=[0, 1] * 6), "each of the 14 rows, got 12"),
        (lambda: MultitaskGP(X, X[:, 0], task=[0, 1] * 6 + [None, 1]), "None at row 12"),
        (lambda: MultitaskGP(X, X[:, 0], task="variable"), "the label of each row"),
        (lambda: MultitaskGP(X, Y, mean=ConstantMean(batch_shape=torch.Size([3]))), "MultitaskMean"),
        (lambda: MultitaskGP(X, Y, rank=4), "at most the number of tasks"),
        (lambda: MultitaskGP(X, Y, stock.RBFKernel(), num_terms=2), "kernel has 1"),
        (lambda: MultitaskGP(X, Y, noise=0.0, num_inducing=3), "cannot interpolate"),
        (lambda: MultitaskGP(X, Y, likelihood=gpyx.likelihoods.PoissonLikelihood()), "IndexKernel"),
        (lambda: MultitaskGP(X, Y, gpyx.kernels.VecchiaKernel(stock.RBFKernel())), "VecchiaKernel"),
        (lambda: MultitaskGP(X, Y).predict(X, task="a"), r"the tasks are \[0, 1, 2\]"),
        (lambda: MultitaskGP(X, Y).condition_on(X, Y[:, :2]), "3 columns"),
        (lambda: MultitaskGP(X, Y).task_correlation(2), "from 0 to 1"),
        (lambda: MultitaskGP(X, Y).sample_functions(), "num_inducing="),
        (lambda: gpyx.GP(X, Y), "MultitaskGP"),
    ],
)
def test_what_it_cannot_take_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_features_are_used_on_many_observations_unless_they_are_exact():
    x, y = table(30)
    count = int((~y.isnan()).sum())
    kinds = [type(MultitaskGP(x, y, max_exact=most).kernel.kernels[0]).__name__ for most in (count, count - 1)]
    assert kinds == ["MaternMixtureKernel", "InducingFeatureKernel"]
    exact = MultitaskGP(x, y, max_exact=0, noise=0.0)
    close(exact.predict(x).mean.where(~y.isnan(), 0.0), y.nan_to_num(), 1e-6)


@pytest.mark.parametrize("max_exact", [1500, 0])
def test_a_scarce_task_borrows_and_an_unrelated_one_stands_alone(max_exact):
    x, truth, y = waves(80)
    y[20:, 1] = np.nan
    model = MultitaskGP(x, y, max_exact=max_exact, seed=0).fit()
    errors = np.sqrt(np.mean((model.predict(x[20:]).mean.numpy() - truth[20:]) ** 2, 0))
    alone = [
        gpyx.GP(x[:count], y[:count, task]).fit().predict(x[20:]).mean.numpy() for task, count in [(1, 20), (2, 80)]
    ]
    alone = np.sqrt(np.mean((np.stack(alone, -1) - truth[20:, 1:]) ** 2, 0))
    assert errors[1] < alone[0] / 2 and errors[2] < 1.05 * alone[1]
    correlation = model.task_correlation()
    assert correlation[0, 1] < -0.9 and correlation[2].tolist() == [0, 0, 1]
    close(model.loss(), model.history.losses[-1])


def test_a_task_seen_in_a_few_runs_keeps_a_kernel_of_its_own():
    """Four random walks have one in common. Loadings that maximise the evidence would cover 42% of the first."""
    random = np.random.default_rng(24)
    x, walks = np.arange(150.0), random.normal(size=(150, 5)).cumsum(0)
    hidden = ~np.isin(x // 5, random.choice(30, 4, replace=False))
    y = 2 * walks[:, :1] + walks[:, 1:] + 0.1 * random.normal(size=(150, 4))
    truth, y[hidden, 0] = y[hidden, 0].copy(), np.nan
    assert gpyx.metrics.coverage(MultitaskGP(x, y, seed=0).fit().predict(x[hidden], task=0), truth) > 0.85


def test_the_source_of_a_noisy_rare_task_is_not_detached():
    torch.manual_seed(1)
    x = torch.linspace(0, 12, 40).double()
    f = x.sin() + 0.6 * (2.3 * x).sin()
    y = torch.stack([f, f, (1.6 * x + 1).cos(), (3.1 * x).sin()], -1) + 0.1 * torch.randn(40, 4)
    seen = torch.linspace(2, 20, 6).long()
    y[:, 1], y[seen, 1] = torch.nan, (f + 0.3 * torch.randn(40))[seen]
    assert MultitaskGP(x, y, seed=0).fit().task_correlation()[0, 1] > 0.7


def test_a_prior_is_not_overruled_by_fits_to_single_tasks():
    x, _, y = waves(25)
    model = MultitaskGP(x, y[:, 1:], num_terms=1, seed=0)
    model.likelihood.noise_covar.register_prior("prior", LogNormalPrior(0.0, 0.02), "noise")
    close(model.fit().likelihood.noise, [[1.0], [1.0]], 0.05)


def test_a_constant_task_is_predicted_and_does_the_others_no_harm():
    x, truth, y = waves(40)
    y[:, 2] = 7.5
    prediction = MultitaskGP(x, y, seed=0).fit().predict(x)
    close(prediction.mean[:, 2], [7.5] * 40, 1e-4)
    assert (prediction.mean[:, 0].numpy() - truth[:, 0]).std() < 0.1


@pytest.mark.parametrize("kind", ["exact", "inducing points"])
def test_a_task_can_be_indexed_out_of_the_joint_distribution(kind):
    joint = build(kind, X, Y)(X)
    close(joint[:, 1].covariance_matrix, joint.covariance_matrix[1::3, 1::3])
    close(joint.to_data_independent_dist().covariance_matrix[2], joint.covariance_matrix[6:9, 6:9], 1e-3)


def test_a_term_under_vfe_brings_the_others_to_features():
    sparse = gpyx.kernels.InducingFeatureKernel(stock.RBFKernel(), gpyx.inducing.Points(X[:4]), approximation="vfe")
    model = MultitaskGP(X, Y, [sparse, stock.RBFKernel()])
    assert len(model.kernel.kernels[1].inducing) == len(X) and model.loss().isfinite()
    assert MultitaskGP(X, Y, [stock.RFFKernel(100), stock.RBFKernel()], max_exact=0).loss().isfinite()


def test_the_correlation_is_that_of_the_prior():
    model = build("feature kernels", X, Y)
    blocks = model.prior(X).covariance_matrix.view(14, 3, 14, 3).diagonal(dim1=0, dim2=2).mean(-1)
    close(model.task_covariance(), blocks)
    close(model.task_covariance(0) + model.task_covariance(1), blocks)
    close(model.task_correlation(), blocks / blocks.diagonal().outer(blocks.diagonal()).sqrt())


def test_a_fit_keeps_what_the_user_has_set_and_resumes(tmp_path):
    def make():
        model = MultitaskGP(*table(30), max_exact=0, num_terms=1, seed=0)
        model.kernel.kernels[0].base_kernel.raw_lengthscale.requires_grad_(False)
        return model

    start = make().kernel.kernels[0].base_kernel.lengthscale
    whole = make().fit(max_iter=4)
    make().fit(max_iter=2, checkpoint=tmp_path / "fit.pt")
    assert make().fit(max_iter=4, checkpoint=tmp_path / "fit.pt").history.losses == whole.history.losses
    close(whole.kernel.kernels[0].base_kernel.lengthscale, start)
    model = make()
    count = len(model.kernel.kernels[0].inducing)
    model.fit(max_iter=2, optimizer=torch.optim.Adam(model.parameters()))
    assert len(model.kernel.kernels[0].inducing) == count != len(whole.kernel.kernels[0].inducing)


def test_a_kernel_of_the_user_is_passed_to_load(tmp_path):
    model = perturb(MultitaskGP(X, Y, [stock.RBFKernel(), TanhKernel()], num_inducing=3, seed=0))
    with pytest.warns(gpyx.GpyxWarning, match="kernel_1="):
        loaded = reloaded(model, tmp_path, prediction_only=True, kernel_1=TanhKernel())
    close(loaded.predict(X).variance, model.predict(X).variance)
    close(loaded.task_correlation(), model.task_correlation())


def test_an_encoder_reads_a_raw_table():
    frame = pd.DataFrame({"size": X[:, 0], "town": ["Ayr", "Bath"] * 7})
    model = MultitaskGP(frame, Y, encoder=gpyx.Encoder())
    close(
        model.predict(frame).mean,
        MultitaskGP(model.encoder.transform(frame), Y).predict(model.encoder.transform(frame)).mean,
        0.2,
    )


def test_in_scikit_learn():
    x, _, y = waves(40)
    y[::2, 1] = np.nan
    order = np.random.default_rng(0).permutation(40)
    x, y, regressor = x[order, None], y[order, :2], GPRegressor("MultitaskGP", max_iter=5, num_terms=1, random_state=0)
    score, found = cross_val_score(regressor, x, y, cv=2)[0], regressor.fit(x[20:], y[20:]).predict(x[:20])
    assert score == pytest.approx(np.mean(1 - np.nanmean((found - y[:20]) ** 2, 0) / np.nanvar(y[:20], 0)))
    mean, covariance = regressor.fit(x, y).predict(x[:4], return_cov=True)
    close(regressor.model_.predict(x[:4]).variance, np.diagonal(covariance).T.copy())
    draws = regressor.sample_y([[30.0]], 500)[0]
    assert mean.shape == (4, 2) and np.corrcoef(draws)[0, 1] < -0.3
    with pytest.raises(ValueError, match="MultitaskGP"):
        GPRegressor().fit(x, y)


def test_plots_show_the_observed_entries_and_the_correlation():
    from matplotlib.figure import Figure

    model = perturb(MultitaskGP(X[:, 0], pd.DataFrame(Y.numpy(), columns=NAMES)))
    ax = gpyx.plots.task_correlation(model, ax=Figure().add_subplot())
    close(model.task_correlation(), np.asarray(ax.images[0].get_array()))
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES
    ax = gpyx.plots.fit(model, output="heat", ax=Figure().add_subplot())
    close(Y[:, 1][~Y[:, 1].isnan()], np.asarray(ax.collections[-1].get_offsets()[:, 1]))
    for each in (model, MultitaskGP(*regression(20), task=[0, 1] * 10)):
        labels = gpyx.plots.calibration(each, ax=Figure().add_subplot()).get_legend_handles_labels()[1]
        assert f"95% range for {int((~each._rows.y.isnan()).sum())} rows" in labels
