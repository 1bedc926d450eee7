"""The joint distribution of any model's values at new inputs, in the units of y."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import BlockInterleavedLinearOperator
from torch import Tensor

from ..data.rows import PerRow, Rows
from ..data.units import Units
from ..distributions import Prediction
from ..distributions.joint import CompoundJoint, GaussianJoint, Joint, MixtureJoint, TransformedJoint
from ..linalg import Marginals
from ..observation import ObservationModel
from ..observation.base import refuse_unknown
from ..observation.gaussian import GaussianObservation
from ..observation.transformed import TransformedObservation, _Standardized, check_domain
from ..transforms import Transform
from .base import Model
from .btg import BTG
from .gp import GP
from .mixture import NetworkMixture

Keywords = Mapping[str, Any]
"""The per-row keywords of ``predict``, such as ``noise``."""


def response_of(model: Model) -> ObservationModel | None:
    """How y, after any transform, relates to the latent function. BTG, whose noise is Gaussian, has no such part."""
    if isinstance(model, NetworkMixture):
        return response_of(model.members[0])
    observation = model._response if isinstance(model, GP) else None
    return observation.inner if isinstance(observation, TransformedObservation) else observation


def has_additive_noise(model: Model) -> bool:
    """Whether y, after any transform, is the latent function plus noise, and not a label, a count or the like."""
    observation = response_of(model)
    return observation is None or observation.is_additive


def has_gaussian_values(model: Model) -> bool:
    """Whether y, after any transform, is jointly Gaussian."""
    return isinstance(model, GP) and isinstance(response_of(model), GaussianObservation)


def joint(model: Model, x: Any, keywords: Keywords | None) -> Joint:
    """That of observations with these per-row ``keywords``, or for ``None`` that of the function without noise.

    Under additive noise the function is in the units of y, with any transform undone. Else it has the link's scale.
    """
    x = model._read_x(x)
    if isinstance(model, NetworkMixture):
        return MixtureJoint([joint(member, x, keywords) for member in model.members])
    if isinstance(model, BTG):
        refuse_unknown(keywords or {}, None, "to BTG")
        snapshot = model._snapshot()
        return snapshot._posterior.components(*snapshot._new_rows(x), noisy=keywords is not None)
    return observed(model, latent_joint(model, x), x, keywords)


def latent_joint(model: Model, x: Any) -> GaussianJoint:
    """``model(x)``, without any covariance between columns."""
    latent = model(x)
    mean, covariance = latent.mean, latent.lazy_covariance_matrix
    if not isinstance(latent, MultitaskMultivariateNormal):
        return GaussianJoint(mean.unsqueeze(-1), covariance)
    if isinstance(covariance, BlockInterleavedLinearOperator):
        return GaussianJoint(mean, covariance.base_linear_op)
    entries = covariance.to_dense().unflatten(-1, mean.shape[-2:]).unflatten(-3, mean.shape[-2:])
    return GaussianJoint(mean, entries.diagonal(dim1=-3, dim2=-1).movedim(-1, -3))


def observed(model: GP, latent: GaussianJoint, x: Tensor, keywords: Keywords | None) -> Joint:
    """What :func:`joint` gives if the latent function at ``x`` has this distribution."""
    if keywords is not None and not has_gaussian_values(model):
        snapshot = model._snapshot()
        known = snapshot._response.read_per_row(x, keywords, model._rows.head())
        values = CompoundJoint(latent, partial(_untransformed, snapshot, known))
        return (
            values if model.transform is None else TransformedJoint(values, snapshot._response._map(model._rows.head()))
        )
    noisy = latent if keywords is None else latent.plus_noise(latent_noise(model, x, keywords))
    return noisy if model.transform is None else TransformedJoint(noisy, _latent_map(model))


def to_latent_scale(model: GP, y: Tensor) -> Tensor:
    """Values of y, (..., m, k), after the model's transform."""
    if model.transform is None:
        return y
    check_domain(model.transform, Rows(model._rows.head().x, y))
    return _latent_map(model)(y.squeeze(-1)).view_as(y)


def _latent_map(model: GP) -> Transform:
    """The model's transform as it is now, for values that are shaped like y."""
    snapshot = model._snapshot()
    return _Standardized(snapshot.transform, Units.identity(snapshot._response.units(model._rows.head()).shift))


def latent_noise(model: Model, x: Tensor, keywords: Keywords) -> Tensor:
    """The variance of additive noise at ``x`` on the latent scale. It broadcasts against (..., m, k)."""
    if isinstance(model, NetworkMixture):
        return torch.stack([latent_noise(member, x, keywords) for member in model.members]).mean(0)
    snapshot, rows = model._snapshot(), model._rows.head()
    if isinstance(model, BTG):
        refuse_unknown(keywords, None, "to BTG")
        return snapshot._posterior.noise()
    observation, inner = snapshot._response, response_of(snapshot)
    assert inner is not None and inner.is_additive
    none = x.new_zeros(*x.shape[:-1], rows.y.shape[-1])
    variance = _untransformed(snapshot, observation.read_per_row(x, keywords, rows), none, none).variance
    return variance.view_as(none) * (observation.units(rows).scale / inner.units(rows).scale).square()


def _untransformed(snapshot: GP, known: PerRow, mean: Tensor, variance: Tensor) -> Prediction:
    """The distribution of y, or of its standardised transform, for a mean and variance on the latent scale."""
    rows = snapshot._rows.head()
    units, inner = snapshot._response.units(rows), response_of(snapshot)
    assert inner is not None
    latent = Marginals(units.standardize(mean), variance / units.scale.square())
    return inner.predictive(snapshot.likelihood, latent, known, rows, snapshot._random)
