"""The observation model of real targets with Gaussian noise, whose variance is learned or known. Inference is exact."""

from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from torch import Tensor

from .._arrays import Names, column_names, require
from .._checks import check_positive
from .._group import Group
from .._random import RandomStream
from ..data.read import agreed_names, read_per_row, read_y
from ..data.rows import PerRow, Rows
from ..data.units import StoredUnits, Units
from ..distributions import Prediction
from ..inference.gaussian import gaussian_log_evidence
from ..likelihoods.heteroskedastic import LEARNED_NOISE, HeteroskedasticLikelihood
from ..linalg import Covariance, LowRankCovariance, Marginals, Observations
from .base import StandardizedObservation, refuse_unknown
from .noise import default_floor, has_noise_floor, refuse_upper_bound, set_noise_floor


def starts_noise(likelihood: Any) -> bool:
    """Whether a model that is given this ``likelihood`` chooses the start and the floor of the noise itself."""
    return likelihood is None or (isinstance(likelihood, HeteroskedasticLikelihood) and likelihood._is_unstarted())


class GaussianObservation(StandardizedObservation):
    """y = f + ε. The variance of ε is the likelihood's, the rows' known ``noise``, or with fixed noise their sum."""

    sites_are_fixed = True

    def __init__(self, likelihood: Likelihood | None, *, noise: Any, min_noise: Any) -> None:
        super().__init__()
        fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
        if noise is not None and likelihood is not None:
            raise ValueError("noise= and likelihood= both set the noise. Give one of them.")
        if min_noise is not None and (noise is not None or fixed):
            raise ValueError("min_noise is a floor for learned noise, and known noise is used exactly. Give one.")
        if min_noise is not None and likelihood is not None:
            refuse_upper_bound(likelihood, "min_noise")
        self._min_noise = None if min_noise is None else check_positive("min_noise", min_noise)
        self._has_default_floor = starts_noise(likelihood) and noise is None and min_noise is None
        self._y_names: Names | None = None

    def read_labels(self, y: Any, group: Group) -> None:
        self._y_names = agreed_names(column_names(y), "y", group)

    def read(self, x: Tensor, y: Any, per_row: Mapping[str, Any], earlier: Rows | None) -> Rows:
        if earlier is None:
            return Rows(x, read_y(y, x, self._y_names, in_place=True), self._read_noise(x, per_row, in_place=True))
        if per_row.get("noise") is not None and "noise" not in earlier.per_row:
            raise ValueError("This model learns its noise, so new rows cannot have noise=. Build it with noise=.")
        return Rows(x, read_y(y, x, self._y_names), self.read_per_row(x, per_row, earlier))

    def read_per_row(self, x: Tensor, per_row: Mapping[str, Any], training: Rows) -> PerRow:
        given, known = self._read_noise(x, per_row), training.per_row.get("noise")
        if given or known is None:
            return given
        if known.shape[-2] != 1:
            raise ValueError(
                "The training rows have their own noise, so new rows need theirs: give noise=, or predict the "
                "function alone with latent=True."
            )
        return {"noise": known}

    @staticmethod
    def _read_noise(x: Tensor, per_row: Mapping[str, Any], *, in_place: bool = False) -> PerRow:
        refuse_unknown(per_row, "noise", "under Gaussian noise")
        noise = per_row.get("noise")
        return {} if noise is None else {"noise": read_per_row(noise, "noise", x, allow_zero=True, in_place=in_place)}

    def start(self, rows: Rows, likelihood: Any, *, standardize: bool, dtype: torch.dtype) -> tuple[Rows, Any]:
        units, is_known = rows.statistics[1].units(standardize=standardize), "noise" in rows.head().per_row
        if is_known or isinstance(likelihood, FixedNoiseGaussianLikelihood):
            # Columns share one factorisation, and so one standardised noise.
            units = Units(
                units.shift, units.scale.square().mean(-1, keepdim=True).sqrt().expand_as(units.shift).clone()
            )
        self._y_units = StoredUnits(units)
        if is_known:
            return rows, None
        if isinstance(likelihood, FixedNoiseGaussianLikelihood):
            if not rows.group.alone:
                raise ValueError("FixedNoiseGaussianLikelihood would differ between the ranks. Give noise= instead.")
            noise = read_per_row(likelihood.noise_covar.noise, "The likelihood's noise", rows.x, allow_zero=True)
            return rows.plus({"noise": noise * self._noise_scale(rows).to(noise.device)}), likelihood
        return rows, self._start_likelihood(rows, likelihood, dtype)

    def _start_likelihood(self, rows: Rows, likelihood: Likelihood | None, dtype: torch.dtype) -> Likelihood:
        variance = (rows.statistics[1].units().scale / self.units(rows).scale).square().mean(-1)
        self._latent_variance = variance.detach().cpu().numpy()
        start = variance / 4 if starts_noise(likelihood) else None
        if likelihood is None:
            likelihood = GaussianLikelihood(batch_shape=rows.batch_shape)
        likelihood.to(rows.device, dtype)
        if isinstance(likelihood, HeteroskedasticLikelihood):
            likelihood._set_num_dims(rows.head().x.shape[-1])
            if start is not None and start.shape != likelihood.noise.shape:  # one likelihood serves a batch
                start = start.mean().expand_as(likelihood.noise)
        if self._min_noise is not None:
            set_noise_floor(likelihood, self.standardized_variance(self._min_noise, rows), start)
        elif start is not None:
            set_noise_floor(likelihood, default_floor(dtype) * variance, start)
        return likelihood

    def follow_dtype(self, likelihood: Any, dtype: torch.dtype) -> None:
        if self._has_default_floor and has_noise_floor(likelihood):
            set_noise_floor(likelihood, default_floor(dtype) * torch.from_numpy(self._latent_variance))

    def check_covariance(self, covariance: Covariance, rows: Rows) -> None:
        def check(chunk: Rows) -> None:
            noise = chunk.per_row["noise"]
            advice = "A low-rank model cannot interpolate: give a small noise, or use a dense kernel."
            require(noise > 0, noise, "noise", "above 0", has_columns=True, advice=advice)

        if "noise" in rows.head().per_row and isinstance(covariance, LowRankCovariance):
            rows.check(check)

    def _noise_scale(self, rows: Rows) -> Tensor:
        return self.units(rows).scale[..., :1].square()

    def _noise(self, likelihood: Any, per_row: PerRow, training: Rows) -> Tensor:
        """The standardised noise variance, (..., n or 1, 1 or k)."""
        if "noise" not in per_row:
            varies = isinstance(likelihood, HeteroskedasticLikelihood)
            return per_row[LEARNED_NOISE] if varies else likelihood.noise.unsqueeze(-1)
        if "noise" not in training.per_row:  # given for a prediction, in place of the learned noise
            return per_row["noise"] / self.units(training).scale.square()
        known = per_row["noise"] / self._noise_scale(training)
        learned = getattr(likelihood, "second_noise_covar", None)
        return known if learned is None else known + learned.noise.unsqueeze(-1)

    def sites(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> Observations:
        return Observations(self.initial_latent(rows) - mean, self._noise(likelihood, rows.per_row, rows))

    def log_evidence(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> Tensor:
        standardized = gaussian_log_evidence(covariance, self.sites(likelihood, covariance, mean, rows))
        return standardized + covariance.group.sum(self.log_jacobian(rows))

    def predictive(
        self, likelihood: Any, latent: Marginals, per_row: PerRow, training: Rows, random: RandomStream
    ) -> Prediction:
        noisy = Marginals(latent.mean, latent.variance + self._noise(likelihood, per_row, training))
        return self.latent_predictive(noisy, training, random)
