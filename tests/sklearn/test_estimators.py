import copy
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, estimator_checks_generator

import gpyx
from gpyx.likelihoods import LogitLikelihood, PoissonLikelihood, ProbitLikelihood
from gpyx.sklearn import GPClassifier, GPRegressor
from gpyx.transforms import BoxCox, Log

from ..suite.tools import regression

X, Y = (table.numpy() for table in regression(30))
NEW = regression(4, seed=1)[0].numpy()
THREE = np.array(["low", "middle", "high"])[np.digitize(X[:, 0], [-0.7, 0.7])]
SMALL = {
    "GP": {},
    "SSGP": {"num_frequencies": 5},
    "MarginalizedNetwork": {"num_units": 5},
    "NetworkMixture": {"num_networks": 2, "num_units": 5},
    "InducingGP": {"num_inducing": 5},
    "SSWIM": {"num_frequencies": 5, "num_warp_frequencies": 2, "depth": 1},
    "TAG": {},
    "TAAG": {},
    "BTG": {"num_nodes": 8},
    "VecchiaGP": {"num_neighbors": 4},
    "MultitaskGP": {},
}


def same(actual, expected, tolerance=1e-8):
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    "estimator", [GPRegressor(max_iter=1), GPClassifier(max_iter=1, inference="laplace")], ids=repr
)
def test_scikit_learns_checks(estimator):
    """All but the slowest, and one that needs a setting of SciPy's."""
    left_out = ("_train", "_classes", "_dtypes", "_not_an_array", "_during_fit", "_unchanged", "_array_api_input")
    for each, check in estimator_checks_generator(estimator):
        if not check.func.__name__.endswith(left_out):
            check(each)
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_every_model_is_here():
    assert {*SMALL, "LeastSquaresClassifier"} == set(gpyx.models.__all__)


@pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")
@pytest.mark.parametrize("name", SMALL)
@pytest.mark.usefixtures("short_starts")
def test_every_model_regresses_and_pickles(name, monkeypatch):
    monkeypatch.setattr("gpyx.models.starts._FACTORS", (1.0, 3.0, 1 / 3))  # one iteration cannot mend a poor start
    regressor = clone(GPRegressor(name, max_iter=1, random_state=3, **SMALL[name])).fit(X, Y)
    assert type(regressor.model_) is getattr(gpyx, name)
    centre, std = pickle.loads(pickle.dumps(regressor)).predict(NEW, return_std=True)
    prediction = regressor.model_.predict(NEW)
    same(centre, prediction.mean if regressor.model_.transform is None else prediction.median)
    draws = regressor.sample_y(NEW, 2000)
    same((abs(draws - centre[:, None]) < std[:, None]).mean(-1), np.full(4, 0.68), 0.05)


@pytest.mark.parametrize("name", [name for name in SMALL if name not in ("BTG", "VecchiaGP", "MultitaskGP")])
def test_every_model_with_other_likelihoods_classifies(name):
    classifier = GPClassifier(name, max_iter=1, random_state=0, inference="laplace", **SMALL[name]).fit(X, X[:, 0] > 0)
    assert classifier.score(X, X[:, 0] > 0) > 0.8
    same(pickle.loads(pickle.dumps(classifier)).predict_proba(NEW)[:, 1], classifier.models_[0].predict(NEW).mean)


def test_a_vecchia_gp_refuses_to_classify():
    with pytest.raises(TypeError, match="VecchiaGP need Gaussian noise"):
        GPClassifier("VecchiaGP").fit(X, X[:, 0] > 0)


@pytest.mark.parametrize("y", [Y, np.stack([Y, 10 * X[:, 1]], -1)], ids=["one", "two"])
def test_equals_scikit_learns_gp(y):
    kernel, likelihood = gpytorch.kernels.RBFKernel().double(), gpytorch.likelihoods.GaussianLikelihood().double()
    kernel.lengthscale, likelihood.noise = torch.tensor(1.0).double(), torch.tensor(0.125).double()
    regressor = GPRegressor(kernel=kernel, likelihood=likelihood, mean=gpytorch.means.ZeroMean(), max_iter=0)
    ours = make_pipeline(StandardScaler(), regressor).fit(X, y)
    theirs = GaussianProcessRegressor(RBF(1.0) + WhiteKernel(0.125), optimizer=None, normalize_y=True)
    theirs = make_pipeline(StandardScaler(), theirs).fit(X, y)
    for option in ("return_std", "return_cov"):
        for pair in zip(*(each.predict(NEW, **{option: True}) for each in (ours, theirs)), strict=True):
            same(*pair, 1e-6)
    assert regressor.sample_y(NEW, 3).shape == theirs[-1].sample_y(NEW, 3).shape
    close = np.array([[3.0, 0.0], [3.1, 0.0]])
    covariance = regressor.predict(close, return_cov=True)[1].reshape(2, 2, -1)[..., 0]
    same(np.cov(regressor.sample_y(close, 20_000).reshape(2, -1, 20_000)[:, 0]), covariance, 0.03)


def test_grid_search_reaches_models_and_options_that_were_never_given():
    pipeline = make_pipeline(StandardScaler(), GPRegressor(max_iter=3, random_state=0))
    grid = [
        {"gpregressor__model": [gpyx.InducingGP], "gpregressor__num_inducing": [1, 12]},
        {"gpregressor__kernel": [gpytorch.kernels.LinearKernel(active_dims=[1])], "gpregressor__transform": [None]},
    ]
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, Y)
    assert search.best_estimator_[-1].model_.num_inducing == 12
    assert pipeline[-1].get_params().keys() == GPRegressor().get_params().keys()


def test_fit_changes_neither_parts_nor_data_nor_global_generators():
    parts = {"kernel": gpytorch.kernels.MaternKernel(), "transform": BoxCox()}
    before, x, y = copy.deepcopy(parts), X.copy(), np.exp(Y)
    states = torch.get_rng_state(), np.random.get_state()[1:3]
    regressor = GPRegressor(max_iter=3, **parts).fit(x, y)
    regressor.sample_y(NEW, random_state=None)
    assert not hasattr(regressor, "transform")
    assert torch.equal(states[0], torch.get_rng_state())
    np.testing.assert_equal(states[1], np.random.get_state()[1:3])
    for name, part in parts.items():
        assert regressor.get_params()[name] is part
        torch.testing.assert_close(part.state_dict(), before[name].state_dict(), rtol=0, atol=0)
    x[:], y[:] = 0, 1
    same(regressor.model_.log_evidence().item(), clone(regressor).fit(X, np.exp(Y)).model_.log_evidence().item())


def test_random_state_and_a_function_as_the_model():
    def build(x, y, *, per_column, seed):
        return gpyx.SSGP(x, y, num_frequencies=per_column * x.shape[1], seed=seed)

    def fitted(random_state):
        return GPRegressor(build, per_column=2, max_iter=0, random_state=random_state).fit(X, Y)

    same(fitted(1).predict(NEW), gpyx.SSGP(X, Y, num_frequencies=4, seed=1).predict(NEW).mean)
    same(*(fitted(np.random.RandomState(0)).predict(NEW) for _ in range(2)))
    regressor = fitted(2)
    assert not np.allclose(regressor.predict(NEW), fitted(1).predict(NEW))
    same(regressor.sample_y(NEW), regressor.sample_y(NEW))
    assert not np.allclose(*(regressor.sample_y(NEW, random_state=None) for _ in range(2)))


@pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")
def test_the_median_stands_in_for_a_mean_that_need_not_exist():
    regressor = GPRegressor(transform=Log(), max_iter=2).fit(X, np.exp(Y))
    mean, std = regressor.predict(NEW, return_std=True, latent=True)
    same(regressor.predict(NEW), np.exp(mean))
    total = std**2 + (regressor.model_.likelihood.noise * np.var(Y)).item()
    same(regressor.predict(NEW, return_std=True)[1], np.exp(mean) * np.sinh(total**0.5), 1e-6)
    same(regressor.set_params(statistic="mean").predict(NEW), np.exp(mean + total / 2), 1e-6)
    same(regressor.predict(NEW, return_cov=True, latent=True)[1].diagonal(), std**2)
    with pytest.raises(ValueError, match="no closed form"):
        regressor.predict(NEW, return_cov=True)
    heavy = GPRegressor("BTG", transform=Log(), num_nodes=8, max_iter=2).fit(X, np.exp(Y))
    assert np.isfinite(heavy.predict(NEW, return_std=True)).all()
    with pytest.raises(ValueError, match=r'does not exist.*statistic="median"'):
        heavy.set_params(statistic="mean").predict(NEW)


def test_known_quantities_are_split_with_the_rows():
    noise = np.where(np.arange(30) % 2, 0.04, 1.0)
    assert cross_val_score(GPRegressor(max_iter=3), X, Y, cv=2, params={"noise": noise}, error_score="raise").min() > 0
    regressor = GPRegressor(max_iter=0).fit(X, Y, noise=noise)
    same(regressor.predict(NEW, True, noise=0.5)[1], gpyx.GP(X, Y, noise=noise).predict(NEW, noise=0.5).stddev)
    counts = GPRegressor(likelihood=PoissonLikelihood(), max_iter=0).fit(X, np.arange(30), exposure=noise)
    same(counts.predict(NEW, exposure=2.0), 2 * counts.predict(NEW, exposure=1.0), 1e-6)
    assert (counts.sample_y(NEW, 3, exposure=1.0) % 1 == 0).all()


def test_three_classes_one_against_the_rest():
    frame = pd.DataFrame(X, columns=["age", "dose"])
    classifier = GPClassifier(likelihood=LogitLikelihood(), inference="laplace", max_iter=2).fit(frame, THREE)
    assert classifier.classes_.tolist() == ["high", "low", "middle"]
    assert classifier.score(frame, THREE) > 0.9
    alone = gpyx.GP(X, THREE == "low", likelihood=LogitLikelihood(), inference="laplace").fit(max_iter=2)
    against = torch.stack([model.predict(frame[["dose", "age"]]).mean for model in classifier.models_], -1)
    same(against[:, 1].numpy(), alone.predict(X).mean)
    same(classifier.predict_proba(frame), against / against.sum(-1, keepdim=True))
    with pytest.raises(ValueError, match="same order"):
        classifier.predict(frame[["dose", "age"]])


def test_an_interrupted_fit_stops_a_search():
    class Interrupted(torch.optim.SGD):
        def step(self, closure=None):
            raise KeyboardInterrupt

    regressor = GPRegressor(optimizer=Interrupted)
    with pytest.raises(KeyboardInterrupt):
        regressor.fit(X, Y)
    with pytest.raises(NotFittedError):
        regressor.predict(X)


@pytest.mark.parametrize(
    ("estimator", "kind", "message"),
    [
        (GPRegressor("ssgp"), ValueError, "Did you mean 'SSGP'"),
        (GPRegressor("SSGP", num_frequency=3), TypeError, "num_frequencies"),
        (GPRegressor(gpyx.GP(X, Y)), TypeError, "Got a GP"),
        (GPRegressor(lambda x, y, seed: None), TypeError, "must return a gpyx model"),
        (GPRegressor(seed=0), TypeError, "random_state"),
        (GPRegressor(statistic="mode"), ValueError, "Unknown statistic"),
        (GPClassifier("BTG"), TypeError, "BTG needs a GaussianLikelihood"),
        (GPClassifier(likelihood=PoissonLikelihood()), ValueError, "two classes"),
        (GPClassifier(likelihood=ProbitLikelihood), TypeError, "likelihood"),
    ],
)
def test_bad_parameters_are_named_by_fit(estimator, kind, message):
    with pytest.raises(kind, match=message):
        estimator.fit(X, (Y > 0).astype(int))
