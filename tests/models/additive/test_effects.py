import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.means import LinearMean

import gpyx
from gpyx.models.additive import tag
from gpyx.transforms import Log

from ...suite.tools import close, perturb, regression

BOUNDS = [[-2.0, -1.0, -2.0], [2.0, 2.0, 1.0]]


def test_a_linear_function_with_an_idle_input():
    x = pd.DataFrame(torch.rand(30, 3, dtype=torch.float64).numpy(), columns=["a", "b", "c"])
    model = gpyx.TAG(x, x.a + 2 * x.b, transform=None).fit(max_iter=30)
    bounds = [[0, 0, 0], [1, 1, 1]]
    assert dict(model.importance(bounds=bounds)) == pytest.approx({"a": 0.2, "b": 0.8, "c": 0}, abs=1e-3)
    assert model.sobol_indices(bounds=bounds).total["b"] == pytest.approx(0.8, abs=1e-3)
    found = model.main_effects(x)
    # A straight line takes the lengthscales so far that the kernel's matrix is close to singular.
    close(found.intercept + sum(effect.mean for effect in found.values()), model.predict(x).mean, 1e-4)
    curve = model.main_effects(bounds=bounds, num_points=3)["b"]
    close(curve.x, [0, 0.5, 1])
    close(curve.mean, [-1, 0, 1], 5e-3)


@pytest.mark.parametrize("num_features", [None, 24])
@pytest.mark.parametrize("nu", [None, 2.5])
def test_everything_equals_a_tensor_grid(nu, num_features, device):
    x, y = regression(25, 3, device=device)
    model = perturb(
        gpyx.TAAG(x, y + x.prod(-1) + x[:, 0] * x[:, 1], nugget=0.01, nu=nu, num_features=num_features), 0.2
    )
    nodes, weights = (torch.from_numpy(part).to(x) for part in np.polynomial.legendre.leggauss(11))
    axes, weights = [low + (high - low) * (nodes + 1) / 2 for low, high in zip(*BOUNDS, strict=True)], weights / 2
    joint, mass = model(torch.cartesian_prod(*axes)), torch.cartesian_prod(*[weights] * 3).prod(-1)
    values, tolerance = joint.mean.view(11, 11, 11), 1e-6 if nu is None else 2e-3
    average = mass @ joint.mean
    variance = mass @ (joint.mean - average).square()
    found, indices = model.main_effects(torch.stack(axes, -1), bounds=BOUNDS), model.sobol_indices(bounds=BOUNDS)
    close(found.intercept, average, tolerance)
    for k in range(3):
        on_slice = torch.cartesian_prod(*[torch.arange(11, device=device)] * 3)[:, k] == torch.arange(11).to(x)[:, None]
        contrast = on_slice * mass / weights[:, None] - mass
        close(found[k].mean, contrast @ joint.mean, tolerance)
        close(found[k].stddev, (contrast @ joint.covariance_matrix @ contrast.mT).diagonal().sqrt(), tolerance)
        close(indices.first_order[k], weights @ found[k].mean.square() / variance, tolerance)
        rest = values.movedim(k, -1) - (values.movedim(k, -1) @ weights).unsqueeze(-1)
        close(indices.total[k], mass @ rest.flatten().square() / variance, tolerance)
    assert (indices.total > indices.first_order + 0.02).all()


@pytest.mark.parametrize("num_features", [None, 24])
@pytest.mark.parametrize("kind", [gpyx.TAG, gpyx.TAAG])
def test_the_effects_on_y_equal_a_tensor_grid(kind, num_features, device):
    x, y = regression(25, 3, device=device)
    y = (0.3 * (y + x.prod(-1) + x[:, 0] * x[:, 1])).exp()
    options = {"nugget": 0.05} if kind is gpyx.TAAG else {}
    model = perturb(kind(x, y, transform=Log(), num_features=num_features, **options), 0.2)
    nodes, weights = (torch.from_numpy(part).to(x) for part in np.polynomial.legendre.leggauss(11))
    axes, weights = [low + (high - low) * (nodes + 1) / 2 for low, high in zip(*BOUNDS, strict=True)], weights / 2
    joint, mass = model(torch.cartesian_prod(*axes)), torch.cartesian_prod(*[weights] * 3).prod(-1)
    values, places = joint.mean.exp(), torch.cartesian_prod(*[torch.arange(11, device=device)] * 3)
    variance = mass @ (values - mass @ values).square()
    found = model.main_effects(torch.stack(axes, -1), bounds=BOUNDS, latent=False)
    indices = model.sobol_indices(bounds=BOUNDS, latent=False)
    close(found.intercept, mass @ values, 2e-3)
    for k in range(3):
        contrast = (places[:, k] == torch.arange(11).to(x)[:, None]) * mass / weights[:, None] - mass
        close(found[k].mean, contrast @ values, 5e-3)
        linear = contrast * values
        close(found[k].stddev, (linear @ joint.covariance_matrix @ linear.mT).diagonal().sqrt(), 2e-3)
        close(indices.first_order[k], weights @ (contrast @ values).square() / variance, 2e-3)
        cube = values.view(11, 11, 11).movedim(k, -1)
        close(indices.total[k], mass @ (cube - (cube @ weights).unsqueeze(-1)).flatten().square() / variance, 2e-3)


def test_a_product_has_interactions_that_its_logarithm_lacks():
    x, rates = torch.rand(30, 3, dtype=torch.float64), torch.tensor([2.0, 3.0, 0.01], dtype=torch.float64)
    model, bounds = gpyx.TAG(x, (x @ rates).exp()).fit(max_iter=30), [[0, 0, 0], [1, 1, 1]]
    means, squares = rates.expm1() / rates, (2 * rates).expm1() / (2 * rates)
    relative = squares / means.square() - 1
    whole, indices = (1 + relative).prod() - 1, model.sobol_indices(bounds=bounds, latent=False)
    close(indices.first_order, relative / whole, 2e-3)
    close(indices.total, relative * (1 + whole) / (1 + relative) / whole, 2e-3)
    close(model.importance(bounds=bounds, latent=False), relative / relative.sum(), 2e-3)
    close(*model.sobol_indices(bounds=bounds))
    curve = model.main_effects(bounds=bounds, num_points=5, latent=False)[1]
    close(curve.mean, means.prod() * ((3 * curve.x).exp() / means[1] - 1), 0.01)


def test_effects_on_y_that_are_the_latent_ones_or_do_not_exist():
    x, y = regression(12)
    plain = gpyx.TAG(x, y, transform=None)
    close(plain.sobol_indices(latent=False).total, plain.sobol_indices().total)
    with pytest.raises(ValueError, match="latent=False needs additive noise"):
        gpyx.TAG(x, y > 0, likelihood=gpyx.likelihoods.ProbitLikelihood()).importance(latent=False)
    model = gpyx.TAG(x, y.exp(), transform=Log())
    model.mean.constant = 1e4
    for report in (model.sobol_indices, model.main_effects):
        with pytest.raises(gpyx.NumericalError, match="no finite inverse"):
            report(bounds=[[50, 50], [60, 60]], latent=False)


@pytest.mark.parametrize("num_features", [None, 12])
def test_the_effects_on_y_of_batches_and_columns(num_features):
    x, y = regression(12, 2, batch=(2,))
    options = {"nugget": 0.1, "transform": Log(), "num_features": num_features}
    both = gpyx.TAAG(x, torch.stack([y + x[..., 1], y], -1).exp(), **options)
    alone = gpyx.TAAG(x[1], y[1].exp(), **options)
    close(both.sobol_indices(latent=False).total[1, :, 1], alone.sobol_indices(latent=False).total)
    effects, expected = (model.main_effects(num_points=3, latent=False) for model in (both, alone))
    close(effects[1].mean[1, :, 1], expected[1].mean)
    close(effects[1].stddev[1, :, 1], expected[1].stddev)
    close(effects.intercept[1, 1], expected.intercept)


def test_batches_and_columns():
    x, y = regression(12, 3, batch=(2,))
    both = gpyx.TAAG(x, torch.stack([y, y + x[..., 1]], -1), nugget=0.1, transform=None)
    alone = gpyx.TAAG(x[1], y[1], nugget=0.1, transform=None)
    close(both.importance()[1, :, 0], alone.importance())
    close(both.sobol_indices().total[1, :, 0], alone.sobol_indices().total)
    close(both.main_effects()[2].stddev[1, :, 0], alone.main_effects()[2].stddev)
    close(both.main_effects().intercept[1, 0], alone.main_effects().intercept)
    assert both.fit(max_iter=2).interaction().shape == (2,)


def test_names_without_pandas_and_bad_arguments(monkeypatch):
    x, y = regression(12)
    model = gpyx.TAG(pd.DataFrame(x.numpy(), columns=["a", "b"]), y)
    monkeypatch.setattr(tag, "find_spec", lambda name: None)
    assert list(model.importance()) == ["a", "b"]
    for bounds in ([[1, 0], [0, 1]], [[0, 0]], [0, 1]):
        with pytest.raises(ValueError, match="bounds"):
            model.sobol_indices(bounds=bounds)
    with pytest.raises(TypeError, match="constant mean"):
        gpyx.TAG(x, y, mean=LinearMean(2)).importance()


def test_columns_of_y_keep_their_names():
    x, y = regression(8)
    model = gpyx.TAG(pd.DataFrame(x.numpy(), columns=["a", "b"]), pd.DataFrame({"u": y, "v": -y}), transform=None)
    assert list(model.importance().columns) == ["u", "v"]
