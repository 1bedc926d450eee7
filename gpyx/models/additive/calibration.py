"""How much too sure of itself an interpolating GP is, by cross-validation that fits its parameters again.

Its leave-one-out errors cannot tell, since the parameters were fitted to the row that is left out.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..._random import RandomStream
from ...data.rows import Rows
from ..gp import GP
from .algorithms import trying

AnyGP = TypeVar("AnyGP", bound=GP)

_FOLDS = 5
_ENOUGH_HELD_OUT = 100


def variance_factor(model: AnyGP, refit: Callable[[AnyGP], None]) -> Tensor:
    """The factor of at least 1, (...), on the model's variances under which held-out errors have the right mean size.

    ``refit`` is given copies of the model that each lack a fifth of the rows.
    """
    rows, count = model._rows, len(model._rows)
    order = torch.from_numpy(RandomStream(0).numpy().permutation(count))
    errors: list[Tensor] = []
    for fold in range(min(_FOLDS, math.ceil(_FOLDS * _ENOUGH_HELD_OUT / count)) if count >= _FOLDS else 0):
        first, last = fold * count // _FOLDS, (fold + 1) * count // _FOLDS
        rest = model._on_rows(rows.take(torch.cat([order[:first], order[last:]])))
        with trying():
            refit(rest)
            errors.append(_standardized_errors(rest, rows.take(order[first:last])))
    if not errors:
        return torch.ones(rows.batch_shape, dtype=model.dtype, device=model.device)
    # The mean size, where the mean square would follow the one worst row.
    return (math.pi / 2 * torch.cat(errors, -2).abs().mean((-2, -1)).square()).clamp_min(1).to(model.dtype)


@torch.no_grad()
def _standardized_errors(model: GP, held_out: Rows) -> Tensor:
    """The errors in g(y) over their predicted standard deviations, (..., n, k)."""
    prediction = model.predict(held_out.x, latent=True)
    units, shape = model._response.units(held_out), held_out.y.shape
    variance = prediction.variance.reshape(shape) + units.scale.square() * model.likelihood.noise.unsqueeze(-1)
    return (units.restore(model._response.initial_latent(held_out)) - prediction.mean.reshape(shape)) / variance.sqrt()
