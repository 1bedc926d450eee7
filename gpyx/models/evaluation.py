"""A GP's prior at its training rows, and what its response makes of them: for rows in memory, and for streamed ones."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from gpytorch.means import ConstantMean, Mean, MultitaskMean, ZeroMean
from torch import Tensor

from .._modules import Slots
from ..inference.gaussian import gaussian_log_evidence
from ..kernels.lowrank import covariance_of, feature_map
from ..linalg import Covariance, LazyObservations, LowRankCovariance, Observations, Sites
from ..linalg.chunks import row_slices
from ..linalg.lazy import lazy_table, recomputed
from .rows import Rows
from .streaming import StreamedRows

if TYPE_CHECKING:
    from .gp import GP

_WIDTH = 64
"""The elements that a row of targets is reckoned to need on its way through a mean or a transform."""


class Evaluation:
    """One evaluation at the model's present parameters, on rows in memory."""

    covariance: Covariance

    def __init__(self, model: "GP") -> None:
        self._model, self._response = model, model._response
        self._inputs = model._inputs(model._rows.x, model._rows.per_row)
        self.covariance = covariance_of(model.kernel, *self._inputs)

    @cached_property
    def mean(self) -> Tensor:
        """The prior mean, (..., n or 1, 1 or k)."""
        return self._model._mean_at(self._inputs[0])

    @cached_property
    def targets(self) -> Rows:
        """This process's rows as the response needs them. Their x may have no columns."""
        return self._model._rows

    def log_evidence(self) -> Tensor:
        return self._response.log_evidence(self._model.likelihood, self.covariance, self.mean, self.targets)

    def sites(self) -> Sites:
        return self._response.sites(self._model.likelihood, self.covariance, self.mean, self.targets)


class StreamedEvaluation(Evaluation):
    """The same with x read a chunk at a time. Under Gaussian noise so is y, and nothing is kept for each row."""

    def __init__(self, model: "GP", rows: StreamedRows) -> None:
        self._model, self._response, self._rows = model, model._response, rows
        self._head = rows.head()
        self._inputs = tuple(
            lazy_table(lambda span, place=place: self._read(span, place), rows.local_rows)  # type: ignore[misc]
            for place in range(1 + ("x_variance" in self._head.per_row))
        )
        self.covariance = LowRankCovariance(feature_map(model.kernel), self._inputs, rows.group, len(rows))
        self._slots = Slots(torch.nn.ModuleList([model.mean, model.likelihood, model._response])).trainable()
        self._state = self._slots.tensors()

    def _read(self, span: slice, place: int) -> Tensor:
        def only(part: Rows) -> Rows:
            if place:
                return Rows(part.x[..., :0], part.y[..., :0], {"x_variance": part.per_row["x_variance"]})
            return Rows(part.x, part.y[..., :0])

        chunk = self._rows.take(span, only)
        if place:
            return self._model._standardize_variance(chunk.per_row["x_variance"]).expand(*chunk.x.shape[:-1], -1)
        return self._model._standardize_x(chunk.x)

    def _targets_at(self, span: slice) -> Rows:
        def only(part: Rows) -> Rows:
            return Rows(part.x[..., :0], part.y, {k: value for k, value in part.per_row.items() if k != "x_variance"})

        return self._rows.take(span, only)

    def _mean_at(self, span: slice) -> Tensor:
        model = self._model
        x = model._standardize_x(self._head.x[..., :1, :]) if is_constant(model.mean) else self._read(span, 0)
        return model._mean_at(x)

    def _slices(self, width: int) -> list[slice]:
        return row_slices(self._rows.local_rows, width * self._head.batch_shape.numel(), self._rows.device)

    @cached_property
    def mean(self) -> Tensor:
        if is_constant(self._model.mean):
            return self._mean_at(slice(0, 1))

        def at(state: Sequence[Tensor], span: slice) -> Tensor:
            with self._slots.holding(state):
                return self._mean_at(span)

        return recomputed(at, self._state, self._slices(_WIDTH + self._head.x.shape[-1]), total=False)

    @cached_property
    def targets(self) -> Rows:
        return self._targets_at(slice(None))

    def log_evidence(self) -> Tensor:
        if not self._response.sites_are_fixed:
            return super().log_evidence()

        def log_jacobian(state: Sequence[Tensor], span: slice) -> Tensor:
            with self._slots.holding(state):
                return self._response.log_jacobian(self._targets_at(span))

        state = self._state if self._model.transform is not None else [tensor.detach() for tensor in self._state]
        own = recomputed(log_jacobian, state, self._slices(_WIDTH * self._head.y.shape[-1]), total=True)
        return gaussian_log_evidence(self.covariance, self.sites()) + self._rows.group.sum(own)

    def sites(self) -> Sites:
        if not self._response.sites_are_fixed:
            return super().sites()

        def at(state: Sequence[Tensor], span: slice) -> Observations:
            with self._slots.holding(state):
                targets = self._targets_at(span)
                values, noise = self._response.sites(
                    self._model.likelihood, self.covariance, self._mean_at(span), targets
                )
            return Observations(values.double(), noise.double())

        noise = self._head.per_row.get("noise")
        return LazyObservations(at, self._state, noise is None or noise.shape[-2] == 1)


def is_constant(mean: Mean) -> bool:
    """Whether the mean is known to be the same at every input."""
    parts = mean.base_means if type(mean) is MultitaskMean else [mean]
    return all(type(part) in (ConstantMean, ZeroMean) for part in parts)
