"""One evaluation of a GP on its training rows: the prior there, and the evidence and sites that follow from it.

*Sites* are the Gaussian factors, one for each row, that turn the prior into the posterior. :class:`Evaluation` serves
rows that are in memory. :class:`StreamedEvaluation` gives the same results for rows that must be read a chunk at a
time, so that memory does not grow with their number.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from .._modules import Slots, is_constant
from ..data.rows import Rows
from ..data.streaming import StreamedRows
from ..data.units import Units
from ..inference.gaussian import gaussian_log_evidence
from ..kernels.covariance import covariance_of
from ..kernels.lowrank import feature_map
from ..likelihoods.heteroskedastic import HeteroskedasticLikelihood, varying_noise
from ..linalg import Covariance, Inputs, LazyObservations, LowRankCovariance, Observations, Sites
from ..linalg.chunks import row_slices
from ..linalg.lazy import lazy_table, recomputed
from ..observation import ObservationModel

_WIDTH = 64
"""The elements that a row of targets is reckoned to need on its way through a mean or a transform."""


class Parts(NamedTuple):
    """What defines a GP's evidence, apart from its rows. The ``likelihood`` is ``None`` under known noise."""

    kernel: Kernel
    mean: Mean
    likelihood: Any
    observation: ObservationModel


def mean_at(mean: Mean, x: Tensor) -> Tensor:
    """The prior mean at standardised inputs, with a dimension for the columns of y: (..., n, 1 or k)."""
    values = mean(x)
    return values if values.ndim == x.ndim else values.unsqueeze(-1)


class Evaluation:
    """The prior mean and covariance of ``rows`` under the present parameters. ``inputs`` are what the kernel sees."""

    covariance: Covariance

    def __init__(self, parts: Parts, rows: Rows, inputs: Inputs, covariance: Covariance | None = None) -> None:
        self._parts, self._rows, self.inputs = parts, rows, inputs
        self.covariance = covariance or covariance_of(parts.kernel, *inputs)

    @cached_property
    def mean(self) -> Tensor:
        """The prior mean, (..., n or 1, 1 or k)."""
        return mean_at(self._parts.mean, self.inputs[0])

    @cached_property
    def targets(self) -> Rows:
        """This process's rows as the observation model needs them. Their x may have no columns."""
        varying = varying_noise(self._parts.likelihood, self.inputs[0])
        return self._rows.plus(varying) if varying else self._rows

    def log_evidence(self) -> Tensor:
        return self._parts.observation.log_evidence(self._parts.likelihood, self.covariance, self.mean, self.targets)

    def sites(self) -> Sites:
        return self._parts.observation.sites(self._parts.likelihood, self.covariance, self.mean, self.targets)


class StreamedEvaluation(Evaluation):
    """An evaluation that reads x a chunk at a time. Under Gaussian noise it reads y so too, and keeps nothing per row.

    The backward pass reads each chunk again. The tensors of the mean and the observation model are therefore passed to
    the chunks as explicit state, from which ``_bound`` makes those parts again.
    """

    _rows: StreamedRows

    def __init__(self, parts: Parts, rows: StreamedRows, x_units: Units, dtype: torch.dtype) -> None:
        self._parts, self._rows, self._x_units, self._dtype = parts, rows, x_units, dtype
        self._head = rows.head()
        self.inputs = tuple(
            lazy_table(lambda span, place=place: self._read(span, place), rows.local_rows)  # type: ignore[misc]
            for place in range(1 + ("x_variance" in self._head.per_row))
        )
        self.covariance = LowRankCovariance(feature_map(parts.kernel), self.inputs, rows.group, len(rows))
        self._slots = Slots(torch.nn.ModuleList([parts.mean, parts.likelihood, parts.observation])).trainable()
        self._state = self._slots.tensors()

    @contextmanager
    def _bound(self, state: Sequence[Tensor]) -> Iterator[Self]:
        """This evaluation with ``state`` for the trainable tensors of its parts."""
        with self._slots.bound(state) as parts:
            bound = copy.copy(self)
            bound._parts = Parts(self._parts.kernel, *parts)
            yield bound

    def _read(self, span: slice, place: int) -> Tensor:
        """A range of rows of the kernel's standardised inputs: of x for the ``place`` 0, and of its variance for 1."""

        def only(part: Rows) -> Rows:
            if place:
                return Rows(part.x[..., :0], part.y[..., :0], {"x_variance": part.per_row["x_variance"]})
            return Rows(part.x, part.y[..., :0])

        chunk = self._rows.take(span, only)
        if place:
            variance = self._x_units.standardize_variance(chunk.per_row["x_variance"])
            return variance.to(self._dtype).expand(*chunk.x.shape[:-1], -1)
        return self._x_units.standardize(chunk.x).to(self._dtype)

    def _targets_at(self, span: slice) -> Rows:
        """A range of rows, without reading their inputs."""

        def only(part: Rows) -> Rows:
            return Rows(part.x[..., :0], part.y, {k: value for k, value in part.per_row.items() if k != "x_variance"})

        return self._rows.take(span, only)

    def _with_noise_at(self, span: slice) -> Rows:
        """The same with any learned noise of each row, for which the inputs are read after all."""
        targets = self._targets_at(span)
        if not isinstance(self._parts.likelihood, HeteroskedasticLikelihood):
            return targets
        return targets.plus(varying_noise(self._parts.likelihood, self._read(span, 0)))

    def _mean_at(self, span: slice) -> Tensor:
        if is_constant(self._parts.mean):
            return mean_at(self._parts.mean, self._x_units.standardize(self._head.x[..., :1, :]).to(self._dtype))
        return mean_at(self._parts.mean, self._read(span, 0))

    def _slices(self, width: int) -> list[slice]:
        return row_slices(self._rows.local_rows, width * self._head.batch_shape.numel(), self._rows.device)

    @cached_property
    def mean(self) -> Tensor:
        if is_constant(self._parts.mean):
            return self._mean_at(slice(0, 1))

        def at(state: Sequence[Tensor], span: slice) -> Tensor:
            with self._bound(state) as bound:
                return bound._mean_at(span)

        return recomputed(at, self._state, self._slices(_WIDTH + self._head.x.shape[-1]), total=False)

    @cached_property
    def targets(self) -> Rows:
        return self._with_noise_at(slice(None))

    def log_evidence(self) -> Tensor:
        if not self._parts.observation.sites_are_fixed:
            return super().log_evidence()

        def log_jacobian(state: Sequence[Tensor], span: slice) -> Tensor:
            with self._bound(state) as bound:
                return bound._parts.observation.log_jacobian(self._targets_at(span))

        is_learned = hasattr(self._parts.observation, "transform")  # or else the Jacobian is a constant
        state = self._state if is_learned else [tensor.detach() for tensor in self._state]
        own = recomputed(log_jacobian, state, self._slices(_WIDTH * self._head.y.shape[-1]), total=True)
        return gaussian_log_evidence(self.covariance, self.sites()) + self._rows.group.sum(own)

    def sites(self) -> Sites:
        if not self._parts.observation.sites_are_fixed:
            return super().sites()

        def at(state: Sequence[Tensor], span: slice) -> Observations:
            with self._bound(state) as bound:
                targets, mean = bound._with_noise_at(span), bound._mean_at(span)
                values, noise = bound._parts.observation.sites(bound._parts.likelihood, self.covariance, mean, targets)
            return Observations(values.double(), noise.double())

        noise = self._head.per_row.get("noise")
        varies = isinstance(self._parts.likelihood, HeteroskedasticLikelihood)
        return LazyObservations(at, self._state, not varies and (noise is None or noise.shape[-2] == 1))
