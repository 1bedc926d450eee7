"""A sparse model without its rows: the posterior over its m weights stands in for them."""

from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ...data.rows import Rows
from ...inference.base import WarmStart
from ...io.file import Record
from ...io.plain import plain
from ...kernels.lowrank import feature_map, is_low_rank
from ...linalg import LowRankPosterior
from ...linalg.sums import Sums, System
from ..base import Model
from ..gp import GP
from ..inducing import InducingGP
from ..mixture import NetworkMixture
from .responses import untransformed


class StoredPosterior:
    """Weights ~ N(``mean``, (``factor`` ``factor``ᵀ)⁻¹), which hold for a model's state as it is now."""

    def __init__(self, model: GP, mean: Tensor, factor: Tensor, num_rows: int) -> None:
        self.mean, self.factor, self.num_rows = mean, factor, num_rows
        self._state = [value.to("cpu", copy=True) for value in model.state_dict().values()]

    def check(self, model: GP) -> None:
        """Raise if the model's state has changed."""
        state = [value.cpu() for value in model.state_dict().values()]
        pairs = zip(state, self._state, strict=False)
        if len(state) != len(self._state) or not all(
            now.dtype == then.dtype and now.equal(then) for now, then in pairs
        ):
            raise RuntimeError(
                "This model was saved with prediction_only=True, and its parameters or its precision have changed "
                "since. Without the training rows its posterior cannot follow. Make the change before saving."
            )

    def for_snapshot(self, model: GP) -> LowRankPosterior:
        """The posterior on the model's features and device."""
        self.check(model)
        mean, factor = self.mean.to(model.device), self.factor.to(model.device)
        no_sums = Sums(*[mean.new_empty(0)] * len(Sums._fields))  # only adding rows would read them
        return LowRankPosterior.of(feature_map(model.kernel), System(no_sums, factor, mean, mean.dtype), self.num_rows)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StoredPosterior":
        return self


def write_posterior(model: GP) -> Record | None:
    """Of the factor, the lower triangle is stored, row by row."""
    stored = model._stored_posterior
    if stored is None:
        return None
    stored.check(model)
    triangle = stored.factor.cpu()[..., _lower(stored.mean)]
    return plain({"mean": stored.mean, "precision_factor": triangle, "num_rows": stored.num_rows})


def read_posterior(stored: Record, model: GP) -> StoredPosterior:
    mean, triangle = stored["mean"], stored["precision_factor"]
    lower = _lower(mean)
    factor = triangle.new_zeros(*triangle.shape[:-1], *lower.shape).masked_scatter_(lower, triangle)
    return StoredPosterior(model, mean, factor, stored["num_rows"])


def _lower(mean: Tensor) -> Tensor:
    return torch.ones(mean.shape[-2], mean.shape[-2], dtype=torch.bool, device="cpu").tril()


def without_rows(model: Model) -> Model:
    """A copy that predicts as the model does, and holds nothing that grows with the number of rows."""
    if isinstance(model, NetworkMixture):
        return model._with_members([_without_rows(member) for member in model.members])
    if not isinstance(model, GP) or not is_low_rank(model.kernel):
        raise TypeError(
            f"prediction_only needs a sparse model, but this {type(model).__name__} predicts from all its rows. Save "
            "it whole, or use SSGP, InducingGP or a feature kernel."
        )
    return _without_rows(model)


def _without_rows(model: Any) -> Any:
    posterior, rows, copy = model._snapshot()._posterior, model._rows.head(), model._copy()

    def emptied(table: Tensor) -> Tensor:
        return torch.empty(*table.shape[:-2], 0, table.shape[-1], dtype=torch.float64, device=model.device)

    # What all rows share serves new rows too. An empty table says that each row had its own.
    known = {name: table if table.shape[-2] == 1 else emptied(table) for name, table in rows.per_row.items()}
    copy._rows = Rows(emptied(rows.x), emptied(rows.y), known)
    if isinstance(copy.likelihood, FixedNoiseGaussianLikelihood):
        copy.likelihood.noise_covar.noise = copy.likelihood.noise_covar.noise.new_empty(0)
    if hasattr(untransformed(copy), "_warm"):
        untransformed(copy)._warm = WarmStart()
    if isinstance(copy, InducingGP):
        copy._search = None
    copy._stored_posterior = StoredPosterior(copy, posterior.mean, posterior.system.factor, posterior.num_rows)
    return copy
