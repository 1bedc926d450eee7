"""Whole functions from the posterior of a GP whose kernel has no features of its own (Wilson et al., 2020)."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def by_matherons_rule(model: Any, features: Callable[[Tensor], Tensor], count: int) -> Callable[[Any], Tensor]:
    """``count`` draws from random ``features`` of a snapshot's prior, each moved by the exact update for its errors.

    The result maps inputs, (t, d), to latent values, (count, t) or (count, t, k). The global generator draws them.
    """
    evaluation, x = model._evaluation(), model._standardize_x(model._rows.take(slice(None)).x)
    sites, units, phi = evaluation.sites(), model._get_latent_units(), features(x)
    weights = x.new_empty(phi.shape[-1], count * sites.values.shape[-1]).normal_()
    noise = sites.variance.sqrt() * x.new_empty(len(x), weights.shape[-1]).normal_()
    update = evaluation.covariance.condition(
        sites._replace(values=sites.values.repeat(1, count) - phi @ weights - noise)
    )

    def draws(raw: Any) -> Tensor:
        new = model._standardize_x(model._read_x(raw))
        values = (features(new) @ weights + update.marginals(new).mean).unflatten(-1, (count, -1)).movedim(1, 0)
        return units.restore(values + model._mean_at(new)).squeeze(-1)

    return draws
