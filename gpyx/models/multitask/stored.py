"""What stands in for the rows of a :class:`gpyx.MultitaskGP` that was saved with ``prediction_only=True``."""

from typing import Any, Self

from torch import Tensor

from ..._files import plain
from ...io.file import Record
from ...linalg.tasks import TaskPosterior
from ..stored_posterior import StoredState


class StoredSums(StoredState):
    """The ``sums`` over each task's rows, and the ``variances`` of the kernels at a typical row."""

    def __init__(self, model: Any, sums: Tensor, variances: Tensor) -> None:
        super().__init__(model)
        self._sums, self._variances = sums, variances

    def read_variances(self, model: Any) -> Tensor:
        self.check(model)
        return self._variances.to(model.device)

    def for_snapshot(self, model: Any) -> TaskPosterior:
        """The posterior on the model's features and device."""
        self.check(model)
        features = model.kernel.features(model._standardize_x(model._x_units.shift))
        return TaskPosterior(features, self._sums.to(model.device))

    def write_record(self, model: Any) -> Record:
        self.check(model)
        return plain({"sums": self._sums, "variances": self._variances})

    @classmethod
    def from_record(cls, record: Record, model: Any) -> Self:
        return cls(model, record["sums"], record["variances"])
