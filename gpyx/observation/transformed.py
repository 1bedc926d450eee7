"""The observation model of a warped GP, whose targets have additive noise after a learned transform g.

It wraps the observation model of g(y), adds the Jacobian of g to the evidence, and maps predictions back to y.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from .._group import Group
from .._modules import Float64Buffers, is_foreign
from .._random import RandomStream
from ..data.rows import PerRow, Rows
from ..data.units import Units
from ..distributions import Prediction
from ..distributions.joint import GaussianJoint, Joint, TransformedJoint
from ..distributions.transformed import Transformed
from ..exceptions import NumericalError
from ..linalg import Covariance, Marginals, Sites
from ..transforms.base import Transform, check_transform
from ..transforms.flaws import flaw_in_transform
from ..transforms.rounding import Rounding
from .base import ObservationModel

_SKETCH_SIZE = 64
_NO_KNOWN_NOISE = "does not go with a transform, under which the noise is not in the units of y. Leave one out."


def refuse_known_noise(likelihood: Any, noise: Any, min_noise: Any) -> None:
    """Raise if the noise is given in the units of y."""
    fixed = likelihood if isinstance(likelihood, FixedNoiseGaussianLikelihood) else None
    for name, value in (("noise=", noise), ("min_noise=", min_noise), ("FixedNoiseGaussianLikelihood", fixed)):
        if value is not None:
            raise ValueError(f"{name} {_NO_KNOWN_NOISE}")


def _rows_last(table: Tensor, batch_dims: int) -> Tensor:
    """(..., *batch, n, k) as a transform takes it: (..., k, *batch, n), or (..., *batch, n) for one column."""
    return table.squeeze(-1) if table.shape[-1] == 1 else table.movedim(-1, -batch_dims - 2)


class _Sketch(Float64Buffers):
    """A fixed number of order statistics of each column, dense in the tails, and the share of the rows each stands for.

    A few rows are all kept, with their exact shares.
    """

    values: Tensor
    shares: Tensor
    _float64_buffers = ("values", "shares")

    def __init__(self, y: Tensor) -> None:
        super().__init__()
        n = y.shape[-2]
        spread = np.rint((n - 1) * (1 - np.cos(np.linspace(0, np.pi, _SKETCH_SIZE))) / 2)
        ranks = np.arange(_SKETCH_SIZE).clip(max=n - 1) if n <= _SKETCH_SIZE else spread.astype(np.int64)
        shares = np.diff([-0.5, *(ranks[1:] + ranks[:-1]) / 2, n - 0.5]) / n
        self.register_buffer("values", y.sort(-2).values.index_select(-2, torch.from_numpy(ranks).to(y.device)))
        self.register_buffer("shares", torch.from_numpy(shares).to(y).unsqueeze(-1))


class _Standardized(Transform):
    """A transform and then its output's ``units``, on values that are shaped like y."""

    def __init__(self, transform: Transform, units: Units) -> None:
        super().__init__()
        self._inner, self._units = transform, units
        self._batch_dims, self._single = units.shift.ndim - 2, units.shift.shape[-1] == 1

    def _each(self, function: Any, values: Tensor) -> Tensor:
        if self._single:
            return function(values)
        return function(_rows_last(values, self._batch_dims)).movedim(-self._batch_dims - 2, -1)

    def _shift_and_scale(self) -> tuple[Tensor, ...]:
        return tuple(part.squeeze(-1) for part in self._units)

    def forward(self, y: Tensor) -> Tensor:
        shift, scale = self._shift_and_scale()
        return (self._each(self._inner, y) - shift) / scale

    def inverse(self, z: Tensor) -> Tensor:
        shift, scale = self._shift_and_scale()
        return self._each(self._inner.inverse, shift + scale * z)

    def log_derivative(self, y: Tensor) -> Tensor:
        return self._each(self._inner.log_derivative, y) - self._shift_and_scale()[1].log()


def on_each_column(transform: Transform, like: Tensor) -> Transform:
    """The transform for values that are shaped like y, where ``like`` is any table of targets, (..., n, k)."""
    return _Standardized(transform, Units.identity(like))


class TransformedObservation(ObservationModel):
    """g(y) has the ``inner`` observation model, and the evidence gains Σ log g′(y) (Snelson et al., 2004).

    The standardisation of g(y) follows g's parameters, so that a change of shape needs no matching change of the mean,
    the signal and the noise. It is computed from a sketch of the first targets, which is part of the model's state.
    """

    def __init__(self, inner: ObservationModel, transform: Any) -> None:
        super().__init__()
        self.transform = check_transform(transform)
        if not inner.is_additive:
            raise ValueError(
                "transform needs real-valued targets with additive noise. This likelihood has its own link."
            )
        self.inner = inner
        self.sites_are_fixed = inner.sites_are_fixed

    @property
    def untransformed(self) -> ObservationModel:
        return self.inner

    def read_labels(self, y: Any, group: Group) -> None:
        self.inner.read_labels(y, group)

    def read(self, x: Tensor, y: Any, per_row: Mapping[str, Any], earlier: Rows | None) -> Rows:
        refuse_known_noise(None, per_row.get("noise"), None)
        rows = self.inner.read(x, y, per_row, earlier)
        if earlier is not None and rows.y.shape[-1] == earlier.y.shape[-1]:
            self._check_domain(rows)
        return rows

    def _check_domain(self, rows: Rows) -> None:
        check_domain(self.transform, rows)

    def read_per_row(self, x: Tensor, per_row: Mapping[str, Any], training: Rows) -> PerRow:
        refuse_known_noise(None, per_row.get("noise"), None)
        return self.inner.read_per_row(x, per_row, training)

    def start(self, rows: Rows, likelihood: Any, *, standardize: bool, dtype: torch.dtype) -> tuple[Rows, Any]:
        adapt_transform(self.transform, rows, standardize=standardize)
        sample = _sample_with_ends(rows)
        self._sketch = _Sketch(sample.y) if standardize else None
        with torch.no_grad():
            return rows, self.inner.start(self._warped(sample), likelihood, standardize=standardize, dtype=dtype)[1]

    def _output_units(self, rows: Rows) -> Units:
        identity = Units.identity(rows.head().y)
        if self._sketch is None:
            return identity
        values, shares = self._sketch.values, self._sketch.shares
        z = _Standardized(self.transform, identity)(values.squeeze(-1)).reshape(values.shape)
        shift = (shares * z).sum(-2, keepdim=True)
        variance = (shares * (z - shift).square()).sum(-2, keepdim=True)
        return Units(shift, variance.where(values[..., -1:, :] > values[..., :1, :], 1.0).sqrt())

    def _map(self, rows: Rows) -> _Standardized:
        return _Standardized(self.transform, self._output_units(rows))

    def _warped(self, rows: Rows, warp: _Standardized | None = None) -> Rows:
        warped = self._unchecked(rows, warp or self._map(rows))
        if not warped.y.isfinite().all():
            raise NumericalError("The transformed targets are not finite. Check the transform's parameters.")
        return warped

    def _unchecked(self, rows: Rows, warp: _Standardized) -> Rows:
        return Rows(rows.x, warp(rows.y.squeeze(-1)).reshape(rows.y.shape), rows.per_row)

    def units(self, rows: Rows) -> Units:
        outer, inner = self._output_units(rows), self.inner.units(rows)
        return Units(outer.restore(inner.shift), outer.scale * inner.scale)

    def initial_latent(self, rows: Rows) -> Tensor:
        return self.inner.initial_latent(self._warped(rows))

    def log_evidence(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> Tensor:
        warp = self._map(rows)
        warped = self.inner.log_evidence(likelihood, covariance, mean, self._warped(rows, warp))
        return warped + covariance.group.sum(self._log_derivatives(rows, warp))

    def log_jacobian(self, rows: Rows) -> Tensor:
        return self._log_derivatives(rows, self._map(rows)) + self.inner.log_jacobian(rows)

    def _log_derivatives(self, rows: Rows, warp: _Standardized) -> Tensor:
        """The sum over the targets of the log derivative of the standardised transform, (...)."""
        return warp.log_derivative(rows.y.squeeze(-1)).reshape(rows.y.shape).sum((-2, -1))

    def _may_spike(self) -> bool:
        return self.transform._can_spike and any(part.requires_grad for part in self.transform.parameters())

    def penalty(self, rows: Rows) -> Tensor | float:
        if not self._may_spike():
            return 0.0
        y, arranged = rows.sample().y, partial(_rows_last, batch_dims=len(rows.batch_shape))
        rounding = Rounding.of(y, self.transform)
        if not rounding.step.any():
            return 0.0
        return rounding.map(arranged).spike_penalty(self.transform, arranged(y)).sum() * (len(rows) / y.shape[-2])

    def sites(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> Sites:
        # This may be one chunk of many, for which a check would make the host wait. Results are checked instead.
        return self.inner.sites(likelihood, covariance, mean, self._unchecked(rows, self._map(rows)))

    def predictive(
        self, likelihood: Any, latent: Marginals, per_row: PerRow, training: Rows, random: RandomStream
    ) -> Prediction:
        # The inner observation model needs the rows only for their shape and their known quantities.
        return Transformed(self.inner.predictive(likelihood, latent, per_row, training, random), self._map(training))

    def joint_predictive(
        self, likelihood: Any, latent: GaussianJoint, per_row: PerRow, training: Rows, random: RandomStream
    ) -> Joint:
        values = super().joint_predictive(likelihood, latent, per_row, training, random)
        return TransformedJoint(values, self._map(training))

    def check_covariance(self, covariance: Covariance, rows: Rows) -> None:
        self.inner.check_covariance(covariance, rows)

    def follow_dtype(self, likelihood: Any, dtype: torch.dtype) -> None:
        self.inner.follow_dtype(likelihood, dtype)


def adapt_transform(transform: Transform, rows: Rows, *, standardize: bool) -> None:
    """Check that a transform suits a new model's rows, and let it take its units and range from them."""
    y, transform = _rows_last(_sample_with_ends(rows).y, len(rows.batch_shape)), transform.to(rows.device)
    _check_batch(transform, y, rows.batch_shape)
    if any(parameter.requires_grad for parameter in transform.parameters()) and (y.amax(-1) == y.amin(-1)).any():
        raise ValueError("y is constant, so no transform can be learned from it. Leave transform out.")
    if transform._needs_positive and not (y > 0).all():  # before the transform takes its units from such targets
        check_domain(transform, rows)
    if standardize:
        transform.adapt(y)
    check_domain(transform, rows)
    if any(map(is_foreign, transform.modules())) and (flaw := flaw_in_transform(transform, y)):
        raise ValueError(flaw)
    transform._cover(y)


def _sample_with_ends(rows: Rows) -> Rows:
    """The rows' sample, with each column's least and greatest target replaced by those of all rows."""
    sample = rows.sample()
    if len(sample) == len(rows):
        return sample
    y, ends = sample.y, rows.statistics[1]
    y = y.scatter(-2, y.argmin(-2, keepdim=True), ends.low)
    return Rows(
        sample.x, y.scatter(-2, y.shape[-2] - 1 - y.flip(-2).argmax(-2, keepdim=True), ends.high), sample.per_row
    )


def check_domain(transform: Transform, rows: Rows) -> None:
    """Raise unless the transform takes all targets of these rows."""
    rows.check(lambda chunk: transform.check(_rows_last(chunk.y, len(rows.batch_shape))))


@torch.no_grad()
def _check_batch(transform: Transform, y: Tensor, batch: torch.Size) -> None:
    try:
        suits = transform(y[..., :1]).shape == y[..., :1].shape
    except RuntimeError as error:
        if "size" not in str(error):
            raise
        suits = False
    if not suits:
        raise ValueError(
            f"transform holds a batch of parameters or units that does not suit the model's batch {tuple(batch)}. "
            "Give it that batch_shape, or none, and do not reuse one from a model of another shape."
        )
