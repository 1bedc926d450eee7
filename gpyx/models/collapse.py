"""Noticing that a warped GP on few rows has fitted its noise away.

With about as many hyperparameters as rows, the highest evidence often belongs to a function that passes through every
noisy target. Its predictions beside those rows are then certain and wrong. A noise at its floor does not show that, as
exact data puts it there too. Poor predictions of left-out rows, with little evidence for the function, do.
"""

import math
from typing import Any

import torch

from .._trials import trying
from .._warn import warn
from ..exceptions import ConvergenceWarning

_FEW_ROWS = 500  # on more, the check is not worth its passes over the rows
_NEGLIGIBLE = 0.01  # of a variance: a tenth of its standard deviation

_MESSAGE = (
    "The noise has collapsed: the fit passes through all {count} targets, but predicts left-out ones too poorly to "
    "show that they are exact. Its intervals are likely to be far too narrow. Use gpyx.BTG, which averages over the "
    "hyperparameters, or bound the standardised noise from below, as with "
    "likelihood=GaussianLikelihood(noise_constraint=GreaterThan(0.1))."
)


def warn_if_collapsed(model: Any) -> None:
    """Warn if a model with a transform has just collapsed, as a mixture has if all its members have."""
    rows = model._rows
    if model.transform is None or model._get_observation() is None or not rows.group.alone or len(rows) > _FEW_ROWS:
        return
    collapsed = False
    with trying():  # on copies, so that the first prediction still gives its own warnings
        collapsed = all(_has_collapsed(part._copy()) for part in model._get_components())
    if collapsed:
        warn(_MESSAGE.format(count=len(rows)), ConvergenceWarning)


@torch.no_grad()
def _has_collapsed(model: Any) -> bool:
    """Whether all of this holds for some batch member, on the scale of g(y).

    The evidence for the function, against g(y) being white noise, does not pay Schwarz's price of ½ log n for each
    learned number. The squared error of leave-one-out is not negligible beside the variance of g(y). And beside that
    error, the predictive variance at a typical training row is.
    """
    if model.likelihood is None or not any(part.requires_grad for part in model.likelihood.parameters()):
        return False
    rows, warp = model._rows.take(slice(None)), model._get_latent_map()
    y, count = rows.y.squeeze(-1), len(rows) * rows.y.shape[-1]
    z, log_slopes = (method(y).view_as(rows.y) for method in (warp, warp.log_derivative))
    variance = z.var(-2, correction=0, keepdim=True)
    white = (log_slopes - (2 * math.pi * math.e * variance).log() / 2).sum((-2, -1))
    learned = sum(part.numel() for part in model.parameters() if part.requires_grad) / rows.batch_shape.numel()
    unproven = model.log_evidence() - white < learned * math.log(count) / 2
    if not unproven.any():
        return False
    error = (model.loo(latent=True).mean.view_as(z) - z).square().mean(-2, keepdim=True)
    claimed = model.predict(model._mark_encoded(rows.x), latent=True).variance.view_as(z) + model._get_latent_noise(
        rows.x, {}
    )
    overfitted = (error > _NEGLIGIBLE * variance) & (claimed.median(-2, keepdim=True).values < _NEGLIGIBLE * error)
    return bool((unproven & overfitted.flatten(-2).any(-1)).any())
