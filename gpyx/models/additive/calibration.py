"""The factor by which TAAG widens its intervals, from cross-validation of its whole fit.

An interpolating GP with some 3p fitted parameters and 10p rows is overconfident, and no row that the parameters have
seen can tell by how much. Leave-one-out errors cannot, and nor can a refit that starts from the fitted values, since it
stays in their optimum. So each fold forgets them, and is fitted from the start.

The question is how wide the model's own intervals should be. So a held row is predicted, under its fold's parameters,
from all the other rows, and the error is compared with the model's own leave-one-out standard deviation.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from gpytorch.means import ConstantMean
from torch import Tensor

from ..._modules import is_constant
from ..._parameters import InitialValues
from ..._random import RandomStream
from ..._trials import muted, trying
from ...data.rows import Rows
from ...data.units import Units
from ..gp import GP
from .objectives import learns_power, propose

AnyGP = TypeVar("AnyGP", bound=GP)

_FOLDS = 5
_FEW_ROWS = 50
"""Below it a fit without a fifth of the rows is much worse than the model's own, so the folds are twice as many."""
_ENOUGH_HELD_OUT = 100


@torch.no_grad()
def _unfitted(model: AnyGP, rows: Rows) -> AnyGP:
    """A copy on these rows, in which all that a first fit would start is open to that again, unless it is frozen."""
    fold = model._on_rows(rows)
    if learns_power(fold) and "power" in fold.transform._open:
        propose(fold, fold.transform, "power", torch.ones_like(fold.transform.power))
        fold.transform._open["power"] = fold.transform.power.flatten().tolist()
    level, size = Units.of(fold._response.initial_latent(rows))
    propose(fold, fold.kernel, "outputscale", size.square().mean((-2, -1)))
    means = [part for part in fold.mean.modules() if isinstance(part, ConstantMean)]
    if is_constant(fold.mean):
        for mean, column in zip(means, level.squeeze(-2).unbind(-1), strict=False):
            propose(fold, mean, "constant", column)
    fold._defaults = InitialValues(fold.kernel.parameters())
    return fold


def variance_factor(model: AnyGP, refit: Callable[[AnyGP], None]) -> Tensor:
    """The factor of at least 1 on the model's variances under which held-out errors have the right mean size.

    ``refit`` is given unfitted copies of the model that each lack some of the rows.
    """
    rows, count = model._rows, len(model._rows)
    folds = min(2 * _FOLDS, count) if count < _FEW_ROWS else _FOLDS
    order = torch.from_numpy(RandomStream(0).numpy().permutation(count)).to(model.device)
    errors: list[Tensor] = []
    with muted():
        stddev = _left_out(model)[1]
    for fold in range(min(folds, math.ceil(folds * _ENOUGH_HELD_OUT / count)) if count >= _FOLDS else 0):
        first, last = fold * count // folds, (fold + 1) * count // folds
        with trying():
            rest = _unfitted(model, rows.take(torch.cat([order[:first], order[last:]])))
            refit(rest)
            errors.append((_left_out(rest._on_rows(rows))[0] / stddev).index_select(-2, order[first:last]))
    if not errors:
        return torch.ones(rows.batch_shape, dtype=model.dtype, device=model.device)
    # The mean size, where the mean square would follow the one worst row.
    return (math.pi / 2 * torch.cat(errors, -2).abs().mean((-2, -1)).square()).clamp_min(1).to(model.dtype)


@torch.no_grad()
def _left_out(model: GP) -> tuple[Tensor, Tensor]:
    """Each row's leave-one-out error and standard deviation, (..., n, k).

    They are divided by the slope of g there, so that models with different transforms can be compared.
    """
    rows, prediction = model._rows, model.loo(latent=True)
    units, shape = model._response.units(rows), rows.y.shape
    error = units.restore(model._response.initial_latent(rows)) - prediction.mean.reshape(shape)
    variance = prediction.variance.reshape(shape) + units.scale.square() * model.likelihood.noise.unsqueeze(-1)
    if model.transform is None:
        return error, variance.sqrt()
    slope = model._get_latent_map().log_derivative(rows.y.squeeze(-1)).exp().reshape(shape)
    return error / slope, variance.sqrt() / slope
