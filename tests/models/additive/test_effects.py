import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.means import LinearMean

import gpyx
from gpyx.models.additive import tag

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


@pytest.mark.parametrize("nu", [None, 2.5])
def test_everything_equals_a_tensor_grid(nu, device):
    x, y = regression(25, 3, device=device)
    model = perturb(gpyx.TAAG(x, y + x.prod(-1) + x[:, 0] * x[:, 1], nugget=0.01, nu=nu), 0.2)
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
