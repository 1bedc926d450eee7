"""The posterior of a sparse model that was saved with ``prediction_only=True``.

Predictions depend on the training rows only through the Gaussian posterior of the m feature weights, which can
therefore stand in for them. It cannot be computed again without the rows, so any later change of the model is refused.
"""

from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from .._files import plain
from ..io.file import Record
from ..kernels.lowrank import feature_map
from ..linalg import LowRankPosterior
from ..linalg.sums import Sums, System


class StoredState:
    """The state of the model for which a posterior was stored. Copies of the model share it."""

    def __init__(self, model: gpytorch.Module) -> None:
        self._state = [value.to("cpu", copy=True) for value in model.state_dict().values()]

    def check(self, model: gpytorch.Module) -> None:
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

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class StoredPosterior(StoredState):
    """The weights' posterior N(``mean``, (L Lᵀ)⁻¹), where L is ``factor``."""

    def __init__(self, model: gpytorch.Module, mean: Tensor, factor: Tensor, num_rows: int) -> None:
        super().__init__(model)
        self.mean, self.factor, self.num_rows = mean, factor, num_rows

    def for_snapshot(self, model: gpytorch.Module) -> LowRankPosterior:
        """The posterior on the model's features and device."""
        self.check(model)
        mean, factor = self.mean.to(model.device), self.factor.to(model.device)
        no_sums = Sums(*[mean.new_empty(0)] * len(Sums._fields))  # only adding rows would read them
        return LowRankPosterior.of(feature_map(model.kernel), System(no_sums, factor, mean, mean.dtype), self.num_rows)

    def write_record(self, model: gpytorch.Module) -> Record:
        """The posterior in a file, which holds the lower triangle of the factor row by row."""
        self.check(model)
        triangle = self.factor.cpu()[..., _lower(self.mean)]
        return plain({"mean": self.mean, "precision_factor": triangle, "num_rows": self.num_rows})

    @classmethod
    def from_record(cls, record: Record, model: gpytorch.Module) -> Self:
        """The posterior that :meth:`write_record` stored, for a model whose state has been loaded."""
        mean, triangle = record["mean"], record["precision_factor"]
        lower = _lower(mean)
        factor = triangle.new_zeros(*triangle.shape[:-1], *lower.shape).masked_scatter_(lower, triangle)
        return cls(model, mean, factor, record["num_rows"])


def _lower(mean: Tensor) -> Tensor:
    return torch.ones(mean.shape[-2], mean.shape[-2], dtype=torch.bool, device="cpu").tril()
