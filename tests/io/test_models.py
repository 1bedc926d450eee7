"""A loaded model is the model that was saved."""

import copy
import pickle
from functools import cache

import pytest
import torch

import gpyx
from gpyx.io.model import FAMILIES, added_attributes

from .cases import CASES, NEW_ROWS, SPARSE
from .tools import NEW_X, assert_equal, assert_same, reloaded, summary

pytestmark = [pytest.mark.filterwarnings("ignore::gpyx.ConvergenceWarning"), pytest.mark.usefixtures("shortest_starts")]


@cache
def _fitted(name):
    return CASES[name](20).fit(max_iter=2)


def fitted(name):
    return copy.deepcopy(_fitted(name))


def predicted(model, name):
    return summary(model.predict(NEW_X, **NEW_ROWS.get(name, {})))


@pytest.mark.parametrize("name", CASES)
def test_a_loaded_model_is_the_same(name, tmp_path):
    model, state = fitted(name), torch.get_rng_state()
    loaded = reloaded(model, tmp_path)
    assert torch.equal(torch.get_rng_state(), state)
    assert_same(model, loaded)
    assert added_attributes(model) == []
    expected = predicted(model, name)
    assert_equal(predicted(loaded, name), expected)
    assert_equal(loaded.predict(NEW_X, latent=True).sample(2), model.predict(NEW_X, latent=True).sample(2))
    assert_equal(loaded.loo(latent=True).mean, model.loo(latent=True).mean)
    assert_equal(loaded.loss(), model.loss())
    labels = getattr(model.predict(NEW_X, **NEW_ROWS.get(name, {})), "classes", None)
    x, y = model._rows.x[..., :2, :], model._rows.y[..., :2, :] if labels is None else list(labels[:2])
    longer = [each.condition_on(model._mark_encoded(x), y, **NEW_ROWS.get(name, {})) for each in (loaded, model)]
    assert_equal(*(predicted(each, name) for each in longer))
    torch.testing.assert_close(predicted(pickle.loads(pickle.dumps(loaded)), name), expected, rtol=1e-5, atol=1e-5)
    assert loaded.fit(max_iter=1).history.losses == pytest.approx(model.fit(max_iter=1).history.losses, rel=1e-10)


@pytest.mark.parametrize("name", ["ssgp", "mixture", "inducing_labels", "sswim", "btg", "taag", "vecchia"])
def test_a_model_saved_before_its_first_fit_takes_the_same_course(name, tmp_path):
    assert reloaded(CASES[name](20), tmp_path).fit(max_iter=2).history.losses == _fitted(name).history.losses


@pytest.mark.parametrize("name", [name for name in CASES if name != "gp"])  # in which GPyTorch made lambdas
def test_a_fitted_model_can_be_pickled(name):
    model = fitted(name)
    clone = pickle.loads(pickle.dumps(model))
    assert_same((dict(model.state_dict()), model.history), (dict(clone.state_dict()), clone.history))


def test_every_model_is_among_the_cases():
    exported = {value for value in vars(gpyx).values() if isinstance(value, type) and issubclass(value, gpyx.Model)}
    assert (
        exported - {gpyx.Model}
        == {family.cls for family in FAMILIES.values()}
        == {type(_fitted(name)) for name in CASES}
    )


@pytest.mark.parametrize("name", SPARSE)
def test_a_model_for_prediction_predicts_the_same_without_rows(name, tmp_path):
    model = fitted(name)
    expected = predicted(model, name)
    loaded = reloaded(reloaded(model, tmp_path, prediction_only=True), tmp_path)
    assert len(loaded._rows) == 0 < len(model._rows)
    for clone in (loaded, pickle.loads(pickle.dumps(copy.deepcopy(loaded).cpu()))):
        assert_equal(predicted(clone, name), expected)
    assert_equal(loaded(NEW_X).covariance_matrix, model(NEW_X).covariance_matrix)
    assert_equal(loaded.prior(NEW_X).mean, model.prior(NEW_X).mean)
    assert_equal(*(each.sample_functions(2, seed=1)(NEW_X) for each in (loaded, model)))
    for action in (
        loaded.fit,
        loaded.loo,
        loaded.log_evidence,
        loaded.loss,
        lambda: loaded.condition_on(NEW_X, [1] * 3),
    ):
        with pytest.raises(RuntimeError, match=r"needs the training rows.*prediction_only=True"):
            action()
    if name in NEW_ROWS:
        with pytest.raises(ValueError, match="training rows have their own"):
            loaded.predict(NEW_X)


@pytest.mark.parametrize("name", ["gp_fixed_noise", "ssgp_batch", "mixture_warped", "inducing_labels", "sswim"])
def test_the_size_for_prediction_does_not_depend_on_the_rows(name, tmp_path):
    sizes = []
    for n in (200, 400):
        SPARSE[name](n).save(tmp_path / "model.gpyx", prediction_only=True)
        sizes.append((tmp_path / "model.gpyx").stat().st_size)
    assert abs(sizes[0] - sizes[1]) <= 64  # the archive's alignment
