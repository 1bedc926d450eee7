""":class:`ObservationModel`, the interface between a GP and its kind of target."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._group import Group
from .._random import RandomStream
from ..data.rows import PerRow, Rows
from ..data.units import StoredUnits, Units
from ..distributions import Normal, Prediction
from ..distributions.joint import CompoundJoint, GaussianJoint, Joint
from ..linalg import Covariance, Marginals, Sites


class ObservationModel(gpytorch.Module, ABC):
    """Reads targets, and turns the latent prior into an evidence and latent marginals into predictions.

    The model owns the likelihood, so that users can reach and replace it, and passes it to each method. ``mean`` is the
    prior mean at the rows, (..., n, 1 or k). It, the covariance, the sites and all marginals are in standardised units.
    The ``rows`` that go with a covariance are this rank's.
    """

    sites_are_fixed = False
    """Whether a row's site stays as it is when rows are added, so that a posterior can be extended."""
    is_additive = False
    """Whether y is the latent function plus noise, so that a transform of y can take its place."""

    def read_labels(self, y: Any, group: Group) -> None:
        """Note the column names or the classes of a new model's targets. A rank without rows asks the others."""

    def for_encoder(self, y: Any) -> Any:
        """The targets in a form from which an encoder can tell whether they are labels."""
        return y

    @property
    def untransformed(self) -> "ObservationModel":
        """The observation model of the transformed targets, which is this one if there is no transform."""
        return self

    @abstractmethod
    def read(self, x: Tensor, y: Any, per_row: Mapping[str, Any], earlier: Rows | None) -> Rows:
        """Check a user's targets and per-row keywords: of a new model, or to follow its ``earlier`` rows."""

    @abstractmethod
    def read_per_row(self, x: Tensor, per_row: Mapping[str, Any], training: Rows) -> PerRow:
        """Check the per-row keywords of a prediction at ``x``."""

    @abstractmethod
    def start(self, rows: Rows, likelihood: Any, *, standardize: bool, dtype: torch.dtype) -> tuple[Rows, Any]:
        """Fix the units. Returns the rows to keep, and the model's likelihood: the user's, a default, or ``None``."""

    @abstractmethod
    def units(self, rows: Rows) -> Units:
        """From standardised latent values to the latent scale that the model reports."""

    @abstractmethod
    def initial_latent(self, rows: Rows) -> Tensor:
        """Noisy standardised latent values, (..., n, k) in float64, from which to take starting values."""

    @abstractmethod
    def log_evidence(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> Tensor:
        """The log evidence of y in its own units, (...)."""

    @abstractmethod
    def sites(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> Sites:
        """The Gaussian factors on the latent function less its mean that give the posterior."""

    @abstractmethod
    def predictive(
        self, likelihood: Any, latent: Marginals, per_row: PerRow, training: Rows, random: RandomStream
    ) -> Prediction:
        """The distribution of y, given that of the latent function with its mean."""

    def latent_predictive(self, latent: Marginals, training: Rows, random: RandomStream) -> Normal:
        """The distribution of the latent function on the scale that the model reports."""
        units, dtype = self.units(training), latent.mean.dtype
        mean, variance = units.restore(latent.mean), units.scale.square() * latent.variance
        return Normal(mean.squeeze(-1).to(dtype), variance.squeeze(-1).to(dtype), random)

    def joint_predictive(
        self, likelihood: Any, latent: GaussianJoint, per_row: PerRow, training: Rows, random: RandomStream
    ) -> Joint:
        """The joint distribution of y, given that of the latent function on the scale that the model reports."""
        return CompoundJoint(latent, partial(self._untransformed_predictive, likelihood, per_row, training, random))

    def noise_variance(
        self, likelihood: Any, x: Tensor, per_row: PerRow, training: Rows, random: RandomStream
    ) -> Tensor:
        """The variance of additive noise at the rows ``x``, (..., m, k), on the latent scale that the model reports."""
        zeros = x.new_zeros(*x.shape[:-1], training.y.shape[-1])
        variance = self._untransformed_predictive(likelihood, per_row, training, random, zeros, zeros).variance
        return variance.view_as(zeros) * (self.units(training).scale / self.untransformed.units(training).scale) ** 2

    def _untransformed_predictive(
        self, likelihood: Any, per_row: PerRow, training: Rows, random: RandomStream, mean: Tensor, variance: Tensor
    ) -> Prediction:
        """The distribution of y, or of its standardised transform, for a mean and variance on the reported scale."""
        units = self.units(training)
        latent = Marginals(units.standardize(mean), variance / units.scale.square())
        return self.untransformed.predictive(likelihood, latent, per_row, training, random)

    def log_jacobian(self, rows: Rows) -> Tensor:
        """What takes a log density of the standardised rows to their own units, (...)."""
        return -len(rows) * self.units(rows).scale.log().sum((-2, -1))

    def penalty(self, rows: Rows) -> Tensor | float:
        """What the loss has beyond the evidence and the priors, to keep a fit from a maximum that means nothing."""
        return 0.0

    def check_covariance(self, covariance: Covariance, rows: Rows) -> None:
        """Refuse a prior that this observation model cannot work with."""

    def follow_dtype(self, likelihood: Any, dtype: torch.dtype) -> None:
        """Adapt to a model that was just cast to ``dtype``."""

    def forget_sites(self) -> None:
        """Drop whatever is kept for each training row."""

    def describe(self) -> list[str]:
        """What a model's summary says after the name of the likelihood."""
        return []


class StandardizedObservation(ObservationModel):
    """y = f + ε. ``start`` stores the units of y, which are those of the latent function too."""

    is_additive = True
    _y_units: StoredUnits

    def units(self, rows: Rows) -> Units:
        return self._y_units()

    def initial_latent(self, rows: Rows) -> Tensor:
        return self.units(rows).standardize(rows.y)

    def standardized_variance(self, variance: float, rows: Rows) -> Tensor:
        """The least standardised variance, (..., 1), that is at least this raw one in every column."""
        return variance / self.units(rows).scale.square().amin(-1)


def refuse_unknown(per_row: Mapping[str, Any], known: str | None, reason: str) -> None:
    """Raise if any per-row keyword but ``known`` was given."""
    for name, value in per_row.items():
        if value is not None and name != known:
            raise ValueError(f"{name}= does not apply {reason}. Leave it out.")
