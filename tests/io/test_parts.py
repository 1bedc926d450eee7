"""Parts that are shared or changed by hand, and those that must be passed to ``load``."""

import copy
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior, NormalPrior

import gpyx
from gpyx.knots import KnotSearch

from .tools import NEW_X, assert_equal, assert_same, data, reloaded


class Waves(gpyx.kernels.FeatureKernel):
    def __init__(self, size=3):
        super().__init__()
        self.layer, self.offsets = torch.nn.Linear(2, size), torch.randn(size, dtype=torch.float64)

    def features(self, x):
        return (self.layer(x) + self.offsets).sin()


class Noise(gpytorch.likelihoods.GaussianLikelihood):
    pass


class Slope(gpytorch.means.LinearMean):
    pass


class Power(gpyx.transforms.BoxCox):
    pass


class Knots(gpyx.inducing.Points):
    pass


class Careful(gpyx.inference.EP):
    pass


class Tempered(gpyx.SSGP):
    def __init__(self, x, y, temperature):
        super().__init__(x, y, num_frequencies=3, seed=0)
        self._temperature, self.head = temperature, torch.nn.Linear(1, 1).double()
        self.gain = torch.nn.Parameter(torch.rand(1, dtype=torch.float64))
        self.register_prior("gain_prior", NormalPrior(0.0, 1.0), squared_gain)

    def log_evidence(self):
        return super().log_evidence() / self._temperature + self.head(self.gain).sum()


def squared_gain(model):
    return model.gain.square()


def basis(x):
    return torch.cat([torch.ones_like(x[..., :1]), x[..., :1].square()], -1)


def first_row(x, knots, gain):
    return x[0]


def with_deviation_prior():
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.register_prior("deviation_prior", GammaPrior(2.0, 3.0), lambda part: part.noise.sqrt())
    return likelihood


def own_constraint():
    return RBFKernel(lengthscale_constraint=gpytorch.constraints.Positive(torch.square, lambda value: value.sqrt()))


PASSED = {
    "kernel": (gpyx.GP, lambda: {"kernel": ScaleKernel(Waves())}, {}),
    "constraint": (gpyx.GP, lambda: {"kernel": own_constraint().initialize(raw_lengthscale=torch.ones(1))}, {}),
    "prior": (
        gpyx.GP,
        lambda: {"kernel": RBFKernel(lengthscale_prior=NormalPrior(0.0, 1.0, transform=torch.tanh))},
        {},
    ),
    "closure": (gpyx.GP, lambda: {"likelihood": with_deviation_prior()}, {}),
    "floor": (
        gpyx.SSGP,
        lambda: {"likelihood": Noise()},
        {"num_frequencies": 3, "min_noise": 0.2, "bound_noise": True},
    ),
    "inducing": (
        gpyx.InducingGP,
        lambda: {"kernel": Waves() + RBFKernel(), "features": Knots(torch.rand(3, 2))},
        {},
    ),
    "mixture": (
        gpyx.NetworkMixture,
        lambda: {"mean": Slope(2), "transform": Power()},
        {"num_networks": 2, "num_units": 3},
    ),
    "basis": (gpyx.BTG, lambda: {"mean": basis}, {"num_nodes": 1}),
}


@pytest.mark.parametrize(("cls", "parts", "options"), PASSED.values(), ids=PASSED)
def test_a_part_that_is_passed_in_receives_the_state(cls, parts, options, tmp_path):
    model, path, fresh = cls(*data(), seed=0, **parts(), **options).fit(max_iter=1), tmp_path / "model.gpyx", parts()
    call = ", ".join(rf"{name}=\.\.\." for name in fresh)
    with pytest.warns(gpyx.GpyxWarning, match=rf"gpyx\.load\(path, {call}\)") as caught:
        model.save(path)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(TypeError, match=call):
        gpyx.load(path)
    loaded = gpyx.load(path, **fresh)
    assert all(part in list(loaded.modules()) for part in fresh.values() if isinstance(part, torch.nn.Module))
    assert_same(dict(loaded.state_dict()), dict(model.state_dict()))
    assert_equal(loaded.loss(), model.loss())
    assert_equal(loaded.predict(NEW_X, latent=True).mean, model.predict(NEW_X, latent=True).mean)
    assert_equal(copy.deepcopy(loaded).loss(), model.loss())


def test_options_that_are_code_are_passed_in(tmp_path):
    (x, y), days = data(), pd.date_range("2020-01-01", periods=2)
    table, search = pd.DataFrame(x.numpy(), columns=days), KnotSearch(proposal=first_row, max_knots=6)
    options = {"likelihood": gpyx.likelihoods.ProbitLikelihood(), "inference": Careful(), "num_inducing": search}
    model = gpyx.InducingGP(table, y > 1.5, seed=0, **options)
    with pytest.warns(gpyx.GpyxWarning, match="Timestamp, Careful, first_row"):
        loaded = reloaded(model, tmp_path, x_columns=days, inference=Careful(), proposal=first_row)
    assert_same(model, loaded)


def test_a_subclass_of_a_model_keeps_what_it_added(tmp_path):
    model = Tempered(*data(), temperature=3.0)
    parts = {"head": torch.nn.Linear(1, 1), "gain_prior_closure": squared_gain}
    with pytest.warns(gpyx.GpyxWarning, match="model_class="):
        loaded = reloaded(model, tmp_path, model_class=Tempered, **parts)
    assert_same(model, loaded)
    assert_equal(loaded.loss(), model.loss())
    with pytest.raises(ValueError, match=r"model_class= must be a subclass of gpyx\.SSGP"):
        gpyx.load(tmp_path / "model.gpyx", model_class=gpyx.GP, **parts)


def _one_twice():
    part = Waves()
    return part + part


@pytest.mark.filterwarnings("ignore:.*will not load on its own")
@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda: Waves, "kernel= must be an instance of AdditiveKernel"),
        (Waves, "kernel is a Waves, but the stored one is a AdditiveKernel"),
        (
            lambda: Waves(4) + MaternKernel(),
            r"kernels\.0\.layer\.bias has the shape \(4,\), but the stored one has \(3,\)",
        ),
        (lambda: Waves() + MaternKernel(1.5), r"kernels\.1 has nu=1\.5, but the stored one has 2\.5"),
        (lambda: Waves() + MaternKernel() + RBFKernel(), "has the parts"),
        (lambda: gpytorch.kernels.AdditiveKernel(*_one_twice().kernels), r"also stands for kernel\.kernels\.0"),
    ],
)
def test_a_part_that_does_not_suit_is_refused_before_it_changes(kernel, message, tmp_path):
    given = kernel()
    before = copy.deepcopy(given)
    with pytest.raises(ValueError, match=message):
        reloaded(gpyx.GP(*data(), Waves() + MaternKernel()), tmp_path, kernel=given)
    assert_same(given, before)


def test_a_wrong_keyword_is_named_and_another_class_is_warned_of(tmp_path):
    with pytest.warns(gpyx.GpyxWarning, match="Slope"):
        gpyx.GP(*data(), mean=Slope(2)).save(tmp_path / "model.gpyx")
    with pytest.raises(TypeError, match=r"no part to pass as means=\. Did you mean 'mean'"):
        gpyx.load(tmp_path / "model.gpyx", means=Slope(2))
    with pytest.warns(gpyx.GpyxWarning, match="is a Renamed, and receives the state of a Slope"):
        gpyx.load(tmp_path / "model.gpyx", mean=type("Renamed", (Slope,), {})(2))


def test_what_is_shared_frozen_or_set_by_hand_stays_so(tmp_path):
    shared, tied = RBFKernel(active_dims=[1]), MaternKernel()
    tied.raw_lengthscale = shared.raw_lengthscale
    model = gpyx.GP(*data(), ScaleKernel(shared) + shared * tied, seed=0).float().eval()
    model.mean.raw_constant.requires_grad_(False)
    model.likelihood.register_prior("noise_prior", GammaPrior(2.0, 3.0), "noise")
    model.register_prior("level_prior", NormalPrior(0.0, 1.0), lambda model: model.mean.constant)
    loaded = reloaded(model, tmp_path)
    assert_same(model, loaded)
    scaled, product = loaded.kernel.kernels
    assert scaled.base_kernel is product.kernels[0]
    assert product.kernels[1].raw_lengthscale is scaled.base_kernel.raw_lengthscale
    assert not loaded.kernel.training
    assert_equal(pickle.loads(pickle.dumps(loaded)).double().loss(), model.double().loss())
    loaded.likelihood.sample_from_prior("noise_prior")
    assert loaded.likelihood.noise != model.likelihood.noise


@pytest.mark.parametrize("classes", [(False, True), (-1, 1), (b"no", b"yes")])
def test_labels_and_columns_keep_their_types(classes, tmp_path):
    x, y = data()
    table = pd.DataFrame(x.numpy(), columns=pd.MultiIndex.from_tuples([("a", np.int64(1)), ("a", np.int64(2))]))
    model = gpyx.GP(table, np.array(classes)[(y > 1.5).int()], likelihood=gpyx.likelihoods.LogitLikelihood())
    expected = model.predict(table).mean
    loaded = reloaded(model, tmp_path)
    assert repr(loaded._response._labels) == repr(model._response._labels)
    assert loaded._response._warm.recall(y) is not None  # the sites that the prediction found
    torch.testing.assert_close(loaded.predict(table.iloc[:, ::-1]).mean, expected)


def test_a_model_for_prediction_refuses_to_go_stale(tmp_path):
    loaded = reloaded(gpyx.SSGP(*data(), num_frequencies=3), tmp_path, prediction_only=True)
    torch.testing.assert_close(loaded.to_sequential()(NEW_X)[:, 0], loaded.predict(NEW_X).mean)
    with pytest.raises(RuntimeError, match="reduce needs the training rows"):
        loaded.reduce(1)
    cast = copy.deepcopy(loaded).float()
    loaded.kernel.outputscale = 2 * loaded.kernel.outputscale
    for action in (lambda: loaded.predict(NEW_X), lambda: cast.predict(NEW_X), lambda: loaded.save(tmp_path / "again")):
        with pytest.raises(RuntimeError, match="have changed"):
            action()


@pytest.mark.parametrize("cls", [gpyx.GP, gpyx.BTG])
def test_a_dense_model_needs_its_rows(cls, tmp_path):
    with pytest.raises(TypeError, match="needs a sparse model"):
        cls(*data()).save(tmp_path / "model.gpyx", prediction_only=True)
    assert list(tmp_path.iterdir()) == []
