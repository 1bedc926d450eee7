"""The observation model of classification by regression: the classes' indicators are f plus Gaussian noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from .._group import Group
from .._parameters import add_prior
from .._priors import normal_in_logs
from ..data.read import shape_y
from ..data.rows import PerRow, Rows
from ..data.units import StoredUnits, Units
from ..encoding.classes import Classes, read_labels
from .base import refuse_unknown
from .gaussian import GaussianObservation
from .noise import set_noise_floor

_LEAST_NOISE = 1e-3
"""Separable classes would take the noise to zero. No probability gains from less than this, and float32 can hold it."""
_START_NOISE = 0.2


def indicators(codes: Tensor, num_classes: int) -> Tensor:
    """One-hot columns, (..., n, k), for codes (..., n, 1). Two classes need only the column of the second."""
    columns = torch.arange(int(num_classes == 2), num_classes, device=codes.device)
    return (codes == columns).to(codes.dtype)


def with_first_class(shares: Tensor) -> Tensor:
    """The frequencies of all classes, (k,), from the means of :func:`indicators`."""
    shares = shares.flatten()
    return torch.cat([1 - shares, shares]) if len(shares) == 1 else shares


def indicator_units(shares: Tensor) -> Units:
    """Their means, (1, k), and one scale for all, so that a rare class counts no more than its rows do."""
    return Units(shares, (shares * (1 - shares)).mean().sqrt().expand_as(shares).clone())


class ClassObservation(GaussianObservation):
    """Any number of classes, kept as one column of codes. The latent function has the units of an indicator."""

    is_additive = False
    classes: Classes

    def __init__(self) -> None:
        super().__init__(None, noise=None, min_noise=_LEAST_NOISE)

    def for_encoder(self, y: Any) -> Any:
        labels = read_labels(y)
        if labels.dtype.kind not in "iuf":
            return labels
        distinct, codes = np.unique(labels, return_inverse=True)
        return np.array([f"class {label}" for label in distinct], dtype=object)[codes]

    def read_labels(self, y: Any, group: Group) -> None:
        """The classes are read with the rows, once x has been checked."""

    def read(self, x: Tensor, y: Any, per_row: Mapping[str, Any], earlier: Rows | None) -> Rows:
        if x.ndim > 2:
            raise ValueError(f"x must have the shape (n,) or (n, d), got {tuple(x.shape)}. Classifiers have no batch.")
        labels = read_labels(y)
        if earlier is None:
            self.classes = Classes.of(labels)
        return Rows(x, shape_y(self.classes.codes(labels, x.device), x), self.read_per_row(x, per_row, None))

    def read_per_row(self, x: Tensor, per_row: Mapping[str, Any], training: Rows | None) -> PerRow:
        refuse_unknown(per_row, None, "to classes")
        return {}

    def start(self, rows: Rows, likelihood: Any, *, standardize: bool, dtype: torch.dtype) -> tuple[Rows, Any]:
        counts = rows.y.flatten().long().bincount().to(rows.device, torch.float64)
        self._y_units = StoredUnits(indicator_units(counts[None, int(len(counts) == 2) :] / len(rows)))
        likelihood = GaussianLikelihood().to(rows.device, dtype)
        set_noise_floor(likelihood, counts.new_tensor(_LEAST_NOISE), counts.new_tensor([_START_NOISE]))
        add_prior(likelihood.noise_covar, "noise", normal_in_logs(_START_NOISE, 2.0))
        return rows, likelihood

    def initial_latent(self, rows: Rows) -> Tensor:
        return self.units(rows).standardize(indicators(rows.y, len(self.classes.classes)))

    def describe(self) -> list[str]:
        return ["on the indicators of the classes"]
