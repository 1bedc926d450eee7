"""Every family on the simulated device, by every way of getting there, gives the answers that it gives on the CPU."""

import functools
import inspect
import io
import pickle
import shutil
from contextlib import suppress
from types import SimpleNamespace

import gpytorch
import matplotlib
import pytest
import torch
from matplotlib import pyplot

import gpyx
from gpyx import plots
from gpyx.sklearn import GPClassifier, GPRegressor

from ..suite.device import DEVICE, HOST, simulated
from ..suite.tools import regression
from ..test_suite_is_complete import exported
from .cases import CASES, FAMILIES

X, Y = regression(12)
Y, NEW = Y.exp(), X[:3].numpy() + 0.1
pytestmark = [pytest.mark.filterwarnings("ignore:.*Raise num_nodes"), pytest.mark.usefixtures("shortest_starts")]


def build(name, place=HOST, **options):
    return CASES[name](X.to(place), Y.to(place), seed=0, **options)


def answers(model):
    return {"loss": model.loss().detach(), "latent": model.predict(NEW, latent=True).mean}


def further_answers(model):
    prediction = model.predict(NEW)
    return {
        "density": prediction.log_prob(prediction.median.cpu().numpy()),
        "draws": prediction.sample(2, seed=0),
        "left out": model.loo(latent=True).mean,
        "joint": model(NEW).covariance_matrix,
        "conditioned": model.condition_on(NEW, prediction.median).predict(NEW, latent=True).mean,
    }


def agree(actual, expected, place, tolerance=1e-8):
    assert {value.device for value in actual.values()} == {place}
    torch.testing.assert_close(
        {key: value.cpu() for key, value in actual.items()}, expected, rtol=tolerance, atol=tolerance
    )


def devices_in_pickle(model):
    found = set()

    class Pickler(pickle.Pickler):
        def persistent_id(self, value):
            return (found.add(value.device) or "a tensor") if isinstance(value, torch.Tensor) else None

    Pickler(io.BytesIO()).dump(model)
    return found


def unpickled(model, place):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), map_location=place, weights_only=False)


@functools.cache
def _fitted(name, root):
    (folder := root / f"fitted {name}").mkdir(exist_ok=True)
    host = build(name).fit(max_iter=1, checkpoint=folder / "host")
    with simulated():
        model = build(name, DEVICE).fit(max_iter=1, checkpoint=folder / "device")
    cold = 1e-5 if name in ("ep", "laplace") else 1e-8  # sweeps that start afresh stop elsewhere
    return SimpleNamespace(name=name, folder=folder, host=host, model=model, expected=answers(host), cold=cold)


@pytest.fixture
def fitted(request, tmp_path_factory):
    """One case, fitted on the CPU and on the device. The tests leave both models as they are."""
    return _fitted(request.param, tmp_path_factory.getbasetemp())


each_case = pytest.mark.parametrize("fitted", CASES, indirect=True)
each_family = pytest.mark.parametrize("fitted", FAMILIES, indirect=True)


def test_every_family_has_a_case():
    assert exported(gpyx, gpyx.Model) - {type(build(name)) for name in FAMILIES} == {gpyx.Model}


@each_case
def test_a_model_that_is_built_and_fitted_there(fitted):
    expected = fitted.expected | further_answers(fitted.host)
    with simulated():
        agree(answers(fitted.model) | further_answers(fitted.model), expected, DEVICE)
        assert str(DEVICE) in repr(fitted.model)


@each_family
def test_a_move_before_the_fit_under_a_default_device_and_one_back_after_it(fitted):
    with simulated():
        with DEVICE:
            model = build(fitted.name)
            assert model.device == HOST  # which is that of x
            agree(answers(model.to(DEVICE).fit(max_iter=1)), fitted.expected, DEVICE)
        assert devices_in_pickle(model.cpu()) == {HOST}
    agree(answers(model), fitted.expected, HOST, fitted.cold)


@each_case
def test_files_states_and_pickles_cross_over(fitted, tmp_path):
    with simulated():
        fitted.model.save(tmp_path / "model")
        on_host = [gpyx.load(tmp_path / "model"), unpickled(fitted.model, HOST), build(fitted.name)]
        on_host[-1].load_state_dict(fitted.model.state_dict())
        there = [gpyx.load(tmp_path / "model", device=DEVICE), gpyx.load(tmp_path / "model").to(DEVICE)]
        for model in (*there, unpickled(fitted.host, DEVICE)):
            agree(answers(model), fitted.expected, DEVICE, fitted.cold)
    for model in on_host:
        agree(answers(model), fitted.expected, HOST, fitted.cold)


@each_family
def test_a_checkpoint_resumes_on_the_other_device(fitted, tmp_path):
    """Any family takes up the finished fit. Those whose stages keep most go on from it."""

    def resumed(place, source):
        path = shutil.copy(fitted.folder / source, tmp_path / "copy")
        return answers(build(fitted.name, place).fit(max_iter=1 + goes_on, checkpoint=path))

    goes_on = fitted.name in ("ep", "mixture", "sswim")
    expected = resumed(HOST, "device") if goes_on else fitted.expected
    with simulated():
        agree(resumed(DEVICE, "host"), expected, DEVICE)


def drawn(name, model):
    """The numbers in a plot."""
    plot = getattr(plots, name)
    options = {"num_points": 3} if "num_points" in inspect.signature(plot).parameters else {}
    try:
        plot(model, **options)
        parts = [axes for number in pyplot.get_fignums() for axes in pyplot.figure(number).axes]
        return [[axes.dataLim.get_points(), *(line.get_xydata() for line in axes.lines)] for axes in parts]
    finally:
        pyplot.close("all")


@each_family
def test_plots(fitted):
    matplotlib.use("agg")
    expected = {}
    for name in plots.__all__:
        with suppress(TypeError, ValueError):  # the model lacks what this one shows
            expected[name] = drawn(name, fitted.host)
    assert len(expected) >= 2
    with simulated():
        torch.testing.assert_close({name: drawn(name, fitted.model) for name in expected}, expected)


@pytest.mark.parametrize("name", CASES)
def test_rows_stream_from_the_host_also_after_a_pickle_is_moved(name, monkeypatch, small_chunks):
    expected = answers(build(name))
    monkeypatch.setattr("gpyx._arrays._LARGE", X.numel() - 1)
    with simulated():
        model = build(name, device=DEVICE)
        agree(answers(model), expected, DEVICE)
        moved = unpickled(model, HOST)
    agree(answers(moved), expected, HOST)


@pytest.mark.parametrize("name", ["sswim", "frequency"])
def test_a_fit_streams_from_the_host(name, monkeypatch):
    monkeypatch.setattr("gpyx._arrays._LARGE", X.numel() - 1)
    expected, host = answers(build(name).fit(max_iter=1)), build(name)
    with simulated():
        model = build(name, device=DEVICE).fit(max_iter=1)
        assert (model._rows.x.device, model._rows.device) == (HOST, DEVICE)
        agree(answers(model), expected, DEVICE)
        rest = unpickled(host, DEVICE)._rows.split(3, 0)[1]  # whose indices stay on the host
        assert torch.equal(rest.take(slice(None)).y.cpu(), host._rows.split(3, 0)[1].y)


@pytest.mark.parametrize("targets", [Y, Y > 1], ids=["numbers", "labels"])
def test_the_automatic_choice(targets, monkeypatch):
    monkeypatch.setattr(gpyx.Model, "fit", functools.partialmethod(gpyx.Model.fit, max_iter=1))
    expected = answers(gpyx.fit(X, targets, seed=0))
    with simulated():
        agree(answers(gpyx.fit(X, targets, seed=0, device=DEVICE)), expected, DEVICE)


def test_scikit_learns_estimators():
    def results(place):
        options = {"model": "SSGP", "num_frequencies": 3, "max_iter": 1, "random_state": 0, "device": place}
        regressor = GPRegressor(**options).fit(X.numpy(), Y.numpy())
        classifier = GPClassifier(inference="laplace", **options).fit(X.numpy(), Y.numpy() > 1)
        assert regressor.model_.device == classifier.models_[0].device == place
        moments = *regressor.predict(NEW, return_std=True), *regressor.predict(NEW, return_cov=True)
        labels = classifier.predict(NEW), classifier.predict_proba(NEW), classifier.decision_function(NEW)
        return *moments, regressor.sample_y(NEW, 2), *labels

    expected = results(HOST)
    with simulated():
        torch.testing.assert_close(results(DEVICE), expected)


def test_a_likelihood_of_gpytorchs_under_a_default_device():
    def results(place):
        likelihood = gpytorch.likelihoods.BernoulliLikelihood()
        return answers(gpyx.GP(X, Y > 1, likelihood=likelihood, inference="laplace", device=place))

    expected = results(HOST)
    with simulated(), DEVICE:
        agree(results(DEVICE), expected, DEVICE)
        agree(results(HOST), expected, HOST)
