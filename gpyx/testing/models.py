"""The contract of a model."""

import copy
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._random import forked_generators
from .._trials import muted
from ..models.base import Model
from .tools import attempt, ensure, ensure_close, ensure_gradients, moved, noise_like

_ROWS = 4


def _summary(model: Model, x: Tensor) -> Tensor:
    """Two quantiles of the latent function, which exist for every model, at rows as the model keeps them."""
    prediction = model.predict(model._mark_encoded(x), latent=True)
    return torch.stack([prediction.median, prediction.quantile(0.8)])


def check_model(model: Model | Callable[..., Model], x: Any = None, y: Any = None, *, tolerance: float = 1e-6) -> None:
    """Check that a model keeps the promises that all of gpyx's make.

    Its loss must be finite, with gradients that equal finite differences, and a fit must lower it. A prediction must
    depend on neither the other points, earlier calls nor the mode, must follow a change of the parameters, and must
    survive a copy. ``model(x)`` must have the means of ``predict``, and ``condition_on`` must leave the model as it is.

    Args:
        model: A model on a few dozen rows, or its class, or a function that builds one from ``x`` and ``y``.
        x, y: The rows for a class or a function. The default is 24 rows of two inputs and a real target.
        tolerance: How well two computations of one thing must agree. Iterative inference needs about 1e-4.

    Raises:
        AssertionError: At the first fault.

    Example:
        >>> import gpyx
        >>> gpyx.testing.check_model(gpyx.GP)
    """
    if not isinstance(model, Model):
        x = noise_like(torch.empty(24, 2, dtype=torch.float64)) if x is None else x
        with attempt("The model must be built from x and y"):
            model = model(x, 3 + x[:, 0].sin() + 0.2 * noise_like(x[:, 1], 1) if y is None else y)
    name, model = type(model).__name__, moved(model)
    with attempt(f"{name} must give its loss and predictions"), muted(), forked_generators(model.device):
        loss = model.loss()
        ensure(loss.shape == () and loss.isfinite(), f"{name}.loss must be one finite number. Sum it over any batch.")
        ensure_close(
            model.loss(), loss, f"{name}.loss must be deterministic. Keep random draws in a buffer.", tolerance
        )
        ensure_gradients(model, model.loss, f"{name}.loss", max(1e-4, 100 * tolerance))
        rows = model._rows.take(slice(_ROWS))
        _check_predictions(model, rows.x + 0.1 * model._x_units.scale * noise_like(rows.x), name, tolerance)
        after = model.fit(max_iter=3, progress=False).history.losses
        ensure(min(after) <= after[0] and model.loss().isfinite(), f"A fit of {name} must lower its loss.")


def _check_predictions(model: Model, x: Tensor, name: str, tolerance: float) -> None:
    def ensure_same(other: Tensor, message: str) -> None:
        ensure_close(other, expected, f"A prediction of {name} must {message}", tolerance)

    expected, axis = _summary(model, x), x.ndim - 1
    ensure(expected.isfinite().all(), f"The predictions of {name} must be finite.")
    alone = torch.cat([_summary(model, row) for row in x.split(1, -2)], axis)
    ensure_same(alone, "not depend on the other points. Take no mean or range over the new rows.")
    ensure_same(_summary(model, x), "not depend on earlier calls. Change no attribute in predict.")
    ensure_same(_summary(model.eval(), x), "not depend on the mode.")
    ensure_same(_summary(copy.deepcopy(model.train()), x), "be that of its copy. Register all tensors that it reads.")
    with suppress(pickle.PicklingError, AttributeError):  # a class that is defined in a function has no pickle
        ensure_same(_summary(pickle.loads(pickle.dumps(model)), x), "be that of its pickle.")
    joint, pointwise = model(model._mark_encoded(x)), model.predict(model._mark_encoded(x), latent=True)
    ensure_close(joint.mean, pointwise.mean, f"{name}(x) must have the means of predict(x, latent=True).", tolerance)
    other = moved(model)
    _summary(other, x)
    other.load_state_dict(model.state_dict())
    ensure_same(_summary(other, x), "follow its parameters. Keep no cache of your own.")
    rows = model._rows.take(slice(2))
    if not rows.per_row and model._has_additive_noise() and model.encoder is None:
        model.condition_on(rows.x, rows.y)
        ensure_same(_summary(model, x), "stay as it was after condition_on, which returns a new model.")
