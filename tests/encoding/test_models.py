import copy
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import gpyx
from gpyx._group import ALONE, Group
from gpyx.botorch import as_botorch_model

from .tools import names, shops

pytestmark = pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning")

MODELS = {
    "GP": gpyx.GP,
    "BTG": partial(gpyx.BTG, num_nodes=4, quadrature="qmc"),
    "VecchiaGP": partial(gpyx.VecchiaGP, num_neighbors=4, global_kernel="none"),
    "SSGP": partial(gpyx.SSGP, num_frequencies=4),
    "SSWIM": partial(gpyx.SSWIM, num_frequencies=4, num_warp_frequencies=2, depth=1),
    "InducingGP": partial(gpyx.InducingGP, num_inducing=5),
    "MarginalizedNetwork": partial(gpyx.MarginalizedNetwork, num_units=4),
    "NetworkMixture": partial(gpyx.NetworkMixture, num_networks=2, num_units=3),
    "TAG": gpyx.TAG,
    "TAAG": gpyx.TAAG,
}
same = partial(torch.testing.assert_close, rtol=1e-9, atol=1e-9)


def small():
    x, y = shops()
    return x[["stock", "town", "area"]], y


@pytest.mark.parametrize("name", MODELS)
def test_a_model_with_an_encoder_is_the_model_of_its_features(name, tmp_path):
    (x, y), (new, new_y), encoder = small(), shops(5, seed=1), gpyx.Encoder(max_levels=0)
    x = x[["stock", "town"]]  # without indicators, to whose fixed scale BTG's priors would be set
    model = MODELS[name](x, y, encoder=encoder, standardize=False, seed=0)
    plain = MODELS[name](gpyx.Encoder(max_levels=0).fit_transform(x, y), y, standardize=False, seed=0)
    assert model.encoder is encoder and plain.encoder is None
    features = encoder.transform(new)
    same(model.log_evidence(), plain.log_evidence())
    same(model(new).mean, plain(features).mean)
    same(model.prior(new).variance, plain.prior(features).variance)
    same(
        model.condition_on(new, new_y).predict(new).median, plain.condition_on(features, new_y).predict(features).median
    )
    model.save(tmp_path / "model.gpyx")
    loaded = gpyx.load(tmp_path / "model.gpyx")
    same(loaded.predict(new).median, plain.predict(features).median)
    assert repr(loaded.encoder) == repr(encoder)
    assert "asinh(stock)" in repr(loaded) and "cannot be read" not in repr(loaded)


@pytest.mark.parametrize("name", ["GP", "NetworkMixture", "SSWIM"])
def test_a_fit_learns_from_the_table(name):
    (x, y), (new, new_y) = small(), shops(seed=1)
    options = {"num_units": 20} if name == "NetworkMixture" else {"num_frequencies": 20} if name == "SSWIM" else {}
    model = MODELS[name](x, y, encoder=gpyx.Encoder(), seed=0, **options).fit(max_iter=5)
    assert np.std(model.predict(new).mean.numpy() - new_y) < 0.5 * new_y.std()


def test_a_fitted_encoder_cross_fits_its_own_table_again_also_after_loading(tmp_path):
    (x, y), encoder = small(), gpyx.Encoder()
    expected = encoder.fit_transform(x, y)
    assert not torch.equal(expected, encoder.transform(x))
    gpyx.GP(x, y, encoder=encoder).save(tmp_path / "model.gpyx")
    for each in (encoder, gpyx.load(tmp_path / "model.gpyx").encoder):
        same(gpyx.BTG(x.iloc[:, ::-1], np.log(y), encoder=each)._rows.x, expected)
    other = shops(20, seed=1)
    same(gpyx.GP(*other, encoder=encoder)._rows.x, encoder.transform(other[0]))


def test_a_model_keeps_its_encoding_and_a_refused_model_fits_no_encoder():
    (x, y), encoder = small(), gpyx.Encoder()
    with pytest.raises(TypeError, match="kernel"):
        gpyx.GP(x, y, "rbf", encoder=encoder)
    assert repr(encoder) == "Encoder()"
    model = gpyx.GP(x, y, encoder=encoder)
    before, features = model.predict(x).mean, encoder.features
    encoder.fit({"other": [1, 2]})
    same(model.predict(x).mean, before)
    assert model.encoder.features == features


def test_rare_indicators_are_as_far_apart_as_typical_numbers():
    row = np.arange(200)
    x = {"a": np.sin(row), "flag": row == 0, "bit": 5 * (row == 1), "kind": np.where(row < 2, row, 2)}
    model = gpyx.GP(x, np.cos(row), encoder=gpyx.Encoder(categorical=["kind"]))
    seen = pd.DataFrame(model._standardize_x(model._rows.x).numpy(), columns=names(model.encoder))
    assert 2 * seen["a"].var(ddof=0) == pytest.approx(2)
    for prefix in ("flag", "bit", "kind"):
        assert seen.filter(like=prefix).diff().iloc[1].pow(2).sum() == pytest.approx(2)


def test_copies_casts_state_and_checkpoints(tmp_path):
    x, y = small()
    build = partial(MODELS["SSGP"], x, y, seed=0)
    model = build(encoder=gpyx.Encoder()).fit(max_iter=2, checkpoint=tmp_path / "fit")
    resumed, restored = build(encoder=gpyx.Encoder()), build(encoder=gpyx.Encoder())
    resumed.fit(max_iter=2, checkpoint=tmp_path / "fit")
    restored.load_state_dict(model.state_dict())
    model.save(tmp_path / "small.gpyx", prediction_only=True)
    expected = model.predict(x).mean
    for each in (resumed, restored, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        same(each.predict(x).mean, expected)
    same(gpyx.load(tmp_path / "small.gpyx").sample_functions(2, seed=0)(x), model.sample_functions(2, seed=0)(x))
    torch.testing.assert_close(model.float().predict(x).mean, expected.float(), rtol=1e-3, atol=1e-3)
    other = MODELS["SSGP"](x.rename(columns={"area": "height"}), y, encoder=gpyx.Encoder())
    before = other.predict(x.assign(height=1.0)).mean
    with pytest.raises(ValueError, match="other features"):
        other.load_state_dict(restored.state_dict())
    same(other.predict(x.assign(height=1.0)).mean, before)


@pytest.mark.parametrize("name", ["GP", "NetworkMixture", "BTG"])
def test_botorch_encodes_once(name):
    x = torch.randn(60, 2, dtype=torch.float64).mul(3).exp()
    y, new = x.log().sum(-1), x[:3] + 1
    model = MODELS[name](x, y, encoder=gpyx.Encoder())
    assert names(model.encoder) == ["asinh(x[0])", "asinh(x[1])"]
    for gaussian in (False, True):
        wrapped = as_botorch_model(model, gaussian=gaussian)
        same(wrapped.posterior(new).mean[:, 0], model(new).mean)
    more = as_botorch_model(model).condition_on_observations(new, y[:3, None])
    same(more.model._rows.x[-3:], model.encoder.transform(new))


def test_what_does_not_go_with_an_encoder_is_named(monkeypatch):
    x, y = small()
    monkeypatch.setattr(Group, "of", lambda handle: ALONE)
    with pytest.raises(ValueError, match="batch"):
        gpyx.GP(torch.rand(2, 9, 1), torch.rand(2, 9), encoder=gpyx.Encoder())
    with pytest.raises(ValueError, match="encoder= does not go with x_variance="):
        gpyx.SSGP(x, y, x_variance=0.1, encoder=gpyx.Encoder())
    with pytest.raises(ValueError, match="encoder= does not go with process_group="):
        gpyx.SSGP(x, y, process_group=object(), encoder=gpyx.Encoder())
    with pytest.raises(TypeError, match=r"encoder must be a gpyx.Encoder\(\)"):
        gpyx.GP(x, y, encoder=gpyx.Encoder)
    model = MODELS["SSGP"](x, y, encoder=gpyx.Encoder())
    with pytest.raises(ValueError, match="x_variance does not go"):
        model.predict(x, x_variance=0.1)
    with pytest.raises(ValueError, match="'sales', is missing at row 3"):
        model.condition_on(x, y.mask(y.index == 3))
    for table in (x, x[["area"]]):
        with pytest.raises((TypeError, ValueError), match=r"encoder=gpyx.Encoder\(\)"):
            gpyx.GP(table, y)


class Deep(gpyx.GP):
    def __init__(self, x, y, encoder):
        super().__init__(x, y)
        self.encoder = encoder


@pytest.mark.parametrize("own", [torch.nn.Linear(1, 1), "text"])
def test_a_subclass_may_keep_something_else_under_the_name_encoder(own):
    model = Deep([0.0, 1.0], [1.0, 2.0], own)
    assert model.encoder is own
    same(model.predict([0.5]).mean, gpyx.GP([0.0, 1.0], [1.0, 2.0]).predict([0.5]).mean)
