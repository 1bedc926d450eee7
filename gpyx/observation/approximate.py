"""The observation models of likelihoods that are not Gaussian, whose inference is EP or Laplace's method.

They differ in what y is: real values with heavy-tailed noise are standardised, two classes become the codes 0 and 1,
and counts and other values are taken as they are.
"""

from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import constraints

from .._checks import check_positive
from .._group import Group
from .._labels import Labels
from .._random import RandomStream
from ..data.read import read_per_row, read_y, shape_y
from ..data.rows import PerRow, Rows
from ..data.units import StoredUnits, Units
from ..distributions import Prediction
from ..distributions.binary import Binary
from ..distributions.compound import Compound
from ..inference.base import Problem, WarmStart
from ..inference.choice import choose_inference
from ..likelihoods.adapter import as_pointwise, probed
from ..likelihoods.pointwise import LEAST_VARIANCE, Pointwise
from ..linalg import Covariance, Marginals, NaturalSites
from .base import ObservationModel, StandardizedObservation, refuse_unknown
from .noise import refuse_upper_bound, set_noise_floor


class ApproximateObservation(ObservationModel):
    """y ~ p(y | f), through EP or Laplace's method. The latent function is on the scale of the likelihood's link."""

    def __init__(self, likelihood: Likelihood, inference: Any) -> None:
        super().__init__()
        self._inference = choose_inference(inference, as_pointwise(likelihood))
        self._warm = WarmStart()
        self._first = (likelihood,)  # in a tuple, because the model registers it

    def _first_likelihood(self, like: Tensor) -> Pointwise:
        """The likelihood that the model was built with, for the steps that are given none."""
        return probed(as_pointwise(self._first[0].to(like.device)), like)

    def read(self, x: Tensor, y: Any, per_row: Mapping[str, Any], earlier: Rows | None) -> Rows:
        targets = self._read_targets(x, y)
        if targets.shape[-1] != 1:
            raise ValueError(
                f"y must have one column under {type(self._first[0]).__name__}, got {targets.shape[-1]}. Fit a batch "
                "of models instead: x of shape (k, n, d) and y of shape (k, n)."
            )
        known = self._read_exposure(x, per_row) if earlier is None else self.read_per_row(x, per_row, earlier)
        if earlier is None and _takes_exposure(self._first[0]):
            known = known or {"exposure": targets.new_ones(1, 1)}
        return Rows(x, targets, known)

    def _read_targets(self, x: Tensor, y: Any) -> Tensor:
        targets = read_y(y, x)
        if targets.shape[-1] == 1:
            self._first_likelihood(targets[..., 0]).check_targets(targets[..., 0])
        return targets

    def _read_exposure(self, x: Tensor, per_row: Mapping[str, Any]) -> PerRow:
        (likelihood,), exposure = self._first, per_row.get("exposure")
        known = "exposure" if _takes_exposure(likelihood) else None
        refuse_unknown(per_row, known, f"under this {type(likelihood).__name__}")
        return {} if exposure is None else {"exposure": read_per_row(exposure, "exposure", x, allow_zero=False)}

    def read_per_row(self, x: Tensor, per_row: Mapping[str, Any], training: Rows) -> PerRow:
        given = self._read_exposure(x, per_row)
        if not given and "exposure" in training.per_row and training.per_row["exposure"].shape[-2] != 1:
            raise ValueError(
                "The training rows have their own exposure, so new rows need theirs: give exposure=, or predict the "
                "log rate with latent=True."
            )
        return given or {name: value for name, value in training.per_row.items() if name == "exposure"}

    def start(self, rows: Rows, likelihood: Any, *, standardize: bool, dtype: torch.dtype) -> tuple[Rows, Any]:
        return rows, likelihood.to(rows.device, dtype)

    def units(self, rows: Rows) -> Units:
        return Units.identity(rows.head().y)

    def initial_latent(self, rows: Rows) -> Tensor:
        y = rows.y.squeeze(-1)
        return _shifted(as_pointwise(self._first[0]).landmark(y)[0].unsqueeze(-1), rows.per_row, -1)

    def check_covariance(self, covariance: Covariance, rows: Rows) -> None:
        self._inference.check(as_pointwise(self._first[0]), covariance)

    def _problem(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> Problem:
        y = self.units(rows).standardize(rows.y)
        return Problem(covariance, as_pointwise(likelihood), y.squeeze(-1), _shifted(mean, rows.per_row).squeeze(-1))

    def log_evidence(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> Tensor:
        standardized = self._inference.log_evidence(self._problem(likelihood, covariance, mean, rows), self._warm)
        return standardized + covariance.group.sum(self.log_jacobian(rows))

    def sites(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> NaturalSites:
        return self._inference.sites(self._problem(likelihood, covariance, mean, rows), self._warm)

    def forget_sites(self) -> None:
        self._warm = WarmStart()

    def describe(self) -> list[str]:
        return [f"by {type(self._inference).__name__}"]

    def predictive(
        self, likelihood: Any, latent: Marginals, per_row: PerRow, training: Rows, random: RandomStream
    ) -> Prediction:
        mean = _shifted(latent.mean, per_row).squeeze(-1).to(latent.mean.dtype)
        variance = latent.variance.squeeze(-1).clamp_min(LEAST_VARIANCE)
        shift, scale = (part.squeeze(-1) for part in self.units(training))
        return Compound(probed(as_pointwise(likelihood), mean), (mean, variance), (shift, scale), random)


def _takes_exposure(likelihood: Likelihood) -> bool:
    return getattr(likelihood, "_takes_exposure", False)


def _shifted(latent: Tensor, per_row: PerRow, sign: int = 1) -> Tensor:
    """An exposure multiplies the rate, which is to add its logarithm to the latent function."""
    return latent + sign * per_row["exposure"].log() if "exposure" in per_row else latent


class AdditiveObservation(StandardizedObservation, ApproximateObservation):
    """y = f + ε for noise that is not Gaussian. y is standardised, and f is reported in its units."""

    def __init__(self, likelihood: Likelihood, inference: Any, min_noise: Any) -> None:
        super().__init__(likelihood, inference)
        self._min_noise = None if min_noise is None else check_positive("min_noise", min_noise)

    def start(self, rows: Rows, likelihood: Any, *, standardize: bool, dtype: torch.dtype) -> tuple[Rows, Any]:
        if self._min_noise is not None:
            refuse_upper_bound(likelihood, "min_noise")
        self._y_units = StoredUnits(rows.statistics[1].units(standardize=standardize))
        rows, likelihood = super().start(rows, likelihood, standardize=standardize, dtype=dtype)
        if self._min_noise is not None:
            set_noise_floor(likelihood, self.standardized_variance(self._min_noise, rows))
        return rows, likelihood


class LabelObservation(ApproximateObservation):
    """Two classes, kept as the codes 0 and 1."""

    _labels: Labels

    def read_labels(self, y: Any, group: Group) -> None:
        self._labels = Labels.of(y, group)

    def _read_targets(self, x: Tensor, y: Any) -> Tensor:
        return shape_y(self._labels.codes(y, x.device), x)

    def initial_latent(self, rows: Rows) -> Tensor:
        return 2 * rows.y - 1

    def describe(self) -> list[str]:
        return [f"for the probability of {self._labels.classes[1]!r}", *super().describe()]

    def predictive(
        self, likelihood: Any, latent: Marginals, per_row: PerRow, training: Rows, random: RandomStream
    ) -> Prediction:
        mean, variance = latent.mean.squeeze(-1).double(), latent.variance.squeeze(-1).double()
        pointwise, variance = as_pointwise(likelihood), variance.clamp_min(LEAST_VARIANCE)
        first, second = (pointwise.tilted(torch.full_like(mean, y), mean, variance).log_mass for y in (0, 1))
        return Binary((second - first).to(latent.mean.dtype), self._labels, random)


def approximate_observation(likelihood: Any, inference: Any, min_noise: Any) -> ObservationModel:
    """The observation model for a likelihood that is not Gaussian."""
    pointwise = as_pointwise(likelihood)
    if pointwise.additive:
        return AdditiveObservation(likelihood, inference, min_noise)
    if min_noise is not None:
        raise ValueError(f"min_noise is a floor for additive noise, which {type(likelihood).__name__} lacks.")
    held = next(iter([*likelihood.parameters(), *likelihood.buffers()]), None)
    like = torch.zeros(1, dtype=torch.float64, device="cpu" if held is None else held.device)
    is_binary = probed(pointwise, like).support is constraints.boolean
    return (LabelObservation if is_binary else ApproximateObservation)(likelihood, inference)
