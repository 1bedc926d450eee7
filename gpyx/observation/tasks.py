"""The observation model of several tasks with Gaussian noise, each of which may be missing at any row."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from .._arrays import Names, as_float64, column_names, match_columns, require
from .._group import Group
from .._modes import ordinary_tensors
from ..data.read import read_per_row, shape_y
from ..data.rows import PerRow, Rows
from ..data.units import ColumnStatistics, StoredUnits, Units
from ..linalg import Covariance, Observations
from ..linalg.tasks import Entries, LowRankTasks
from .base import refuse_unknown
from .gaussian import GaussianObservation
from .noise import default_floor, set_noise_floor

_ENTRIES: WeakKeyDictionary[Rows, Entries] = WeakKeyDictionary()


def entries_of(rows: Rows) -> Entries:
    """The observed entries of y. They are found once, as rows never change."""
    if rows not in _ENTRIES:
        with ordinary_tensors():
            _ENTRIES[rows] = Entries(~rows.y.isnan())
    return _ENTRIES[rows]


def has_exact_entries(rows: Rows) -> bool:
    """Whether an observed entry has a known noise of zero, which only dense algebra can take."""
    return "noise" in rows.per_row and bool((entries_of(rows).of(rows.per_row["noise"]) == 0).any())


def refuse_exact_entries(rows: Rows) -> None:
    if "noise" in rows.per_row:
        noise = rows.per_row["noise"].expand_as(rows.y)
        advice = "A low-rank model cannot interpolate: give a small noise."
        require((noise > 0) | rows.y.isnan(), noise, "noise", "above 0", has_columns=True, advice=advice)


def _filled(y: Tensor) -> Tensor:
    """The table with each column's mean in its gaps."""
    return y.where(~y.isnan(), y.nanmean(-2, keepdim=True).nan_to_num())


class TaskObservation(GaussianObservation):
    """yₜ = fₜ + εₜ wherever y is not NaN. Each task has its own units, and its own learned or known noise."""

    sites_are_fixed = False

    def __init__(self, likelihood: Any, *, noise: Any, min_noise: Any, tasks: Names | None = None) -> None:
        if likelihood is not None and type(likelihood) is not GaussianLikelihood:
            raise TypeError(
                f"MultitaskGP takes a GaussianLikelihood, with batch_shape=[k] for a noise for each task, got "
                f"{type(likelihood).__name__}. For others give gpyx.GP a column of task numbers and an IndexKernel."
            )
        super().__init__(likelihood, noise=noise, min_noise=min_noise)
        self._y_names = tasks

    def read_labels(self, y: Any, group: Group) -> None:
        self._y_names = self._y_names or column_names(y)

    def for_encoder(self, y: Any) -> Any:
        table = as_float64(y, "y").detach().cpu()
        return _filled(table.unsqueeze(-1) if table.ndim == 1 else table)

    def read(self, x: Tensor, y: Any, per_row: Mapping[str, Any], earlier: Rows | None) -> Rows:
        if x.ndim > 2:
            raise ValueError(f"x must have the shape (n,) or (n, d), got {tuple(x.shape)}. MultitaskGP has no batch.")
        y = match_columns(y, self._y_names, "y")
        table = shape_y(as_float64(y, "y", x.device).detach(), x)
        require(~table.isinf(), table, "y", "finite, or NaN for a gap", has_columns=True, names=column_names(y))
        if earlier is None:
            self._check_counts(table)
            return Rows(x, table, self._read_task_noise(x, per_row, table))
        if per_row.get("noise") is not None and "noise" not in earlier.per_row:
            raise ValueError("This model learns its noise, so new rows cannot have noise=. Build it with noise=.")
        given = self._read_task_noise(x, per_row, table)
        return Rows(x, table, given or super().read_per_row(x, {}, earlier))

    def _check_counts(self, y: Tensor) -> None:
        counts = (~y.isnan()).sum(0).tolist()
        names: Any = self._y_names or range(len(counts))
        for name, count in zip(names, counts, strict=True):
            if count < min(2, len(counts)):
                raise ValueError(
                    f"y has {'only one' if count else 'no'} observation of the task {name!r}, so its scale and its "
                    "relation to the others cannot be learned. Leave that task out."
                )

    def read_per_row(self, x: Tensor, per_row: Mapping[str, Any], training: Rows) -> PerRow:
        like = x.new_zeros(1, training.y.shape[-1])
        return self._read_task_noise(x, per_row, like) or super().read_per_row(x, {}, training)

    def _read_task_noise(self, x: Tensor, per_row: Mapping[str, Any], y: Tensor) -> PerRow:
        """A variance for all, for each row, for each task as (1, k), or for each entry, as (..., n or 1, k)."""
        refuse_unknown(per_row, "noise", "under Gaussian noise")
        if (given := per_row.get("noise")) is None:
            return {}
        noise = as_float64(match_columns(given, self._y_names, "noise"), "noise", x.device).detach()
        count = y.shape[-1]
        if noise.shape not in ((1, count), (*x.shape[:-1], count)):
            shared = read_per_row(noise, "noise", x, allow_zero=True)
            return {"noise": shared.expand(*shared.shape[:-1], count)}
        if noise.shape == y.shape:
            noise = noise.masked_fill(noise.isnan() & y.isnan(), 0.0)
        require(noise.isfinite() & (noise >= 0), noise, "noise", "finite and not negative", has_columns=True)
        return {"noise": noise}

    def start(self, rows: Rows, likelihood: Any, *, standardize: bool, dtype: torch.dtype) -> tuple[Rows, Any]:
        rows = rows.take(slice(None))
        columns = (rows.y[own, task, None] for task, own in enumerate(entries_of(rows).rows))
        each = [ColumnStatistics.of(column).units() for column in columns]
        own = Units(*(torch.cat(parts, -1) for parts in zip(*each, strict=True)))
        self._y_units = StoredUnits(own if standardize else Units.identity(own.shift))
        if "noise" in rows.per_row:
            return rows, None
        scale = self.units(rows).scale.mT
        variance = (own.scale.mT / scale).square()
        self._latent_variance = variance.cpu().numpy()
        start = variance / 4 if likelihood is None else None
        likelihood = (likelihood or GaussianLikelihood(batch_shape=variance.shape[:1])).to(rows.device, dtype)
        if likelihood.noise.shape[:-1] not in ((), variance.shape[:1]):
            shape = tuple(likelihood.noise.shape[:-1])
            raise ValueError(f"likelihood must have no batch, or one of the {len(variance)} tasks, got {shape}.")
        if self._min_noise is not None:
            set_noise_floor(likelihood, self._min_noise / scale.square(), start)
        elif start is not None:
            set_noise_floor(likelihood, default_floor(dtype) * variance, start)
        return rows, likelihood

    def check_covariance(self, covariance: Covariance, rows: Rows) -> None:
        if isinstance(covariance, LowRankTasks):
            refuse_exact_entries(rows)

    def _noise(self, likelihood: Any, per_row: PerRow, training: Rows) -> Tensor:
        variances = self.units(training).scale.square()
        return per_row["noise"] / variances if "noise" in per_row else likelihood.noise.view(1, -1).expand_as(variances)

    def initial_latent(self, rows: Rows) -> Tensor:
        return self.units(rows).standardize(_filled(rows.y))

    def sites(self, likelihood: Any, covariance: Covariance, mean: Tensor, rows: Rows) -> Observations:
        values = self.units(rows).standardize(rows.y).nan_to_num(0.0) - mean
        return Observations(values, self._noise(likelihood, rows.per_row, rows))

    def log_jacobian(self, rows: Rows) -> Tensor:
        return -((~rows.y.isnan()).sum(0) * self.units(rows).scale.log()).sum()
