"""A learned transform of several tasks with gaps. The transform never sees a gap, and nothing counts there."""

from typing import Any

import torch
from torch import Tensor

from ..data.rows import SAMPLE_ROWS, Rows
from ..data.spacing import thinned
from ..exceptions import NumericalError
from ..transforms.rounding import Rounding
from .tasks import entries_of
from .transformed import TransformedObservation, _Sketch, _Standardized, adapt_transform, check_domain


def _columns(rows: Rows) -> list[Tensor]:
    return [rows.y[own, task] for task, own in enumerate(entries_of(rows).rows)]


def _order_statistics(rows: Rows) -> Rows:
    """A table without gaps in which each column has the distribution and both ends of its observed values."""
    columns = _columns(rows)
    steps = torch.linspace(0, 1, min(max(map(len, columns)), SAMPLE_ROWS), dtype=rows.y.dtype, device=rows.device)
    y = torch.stack([column.sort().values[(steps * (len(column) - 1)).round().long()] for column in columns], -1)
    return Rows(y[:, :0], y)


class TransformedTasks(TransformedObservation):
    """g(y) has the observation model of several tasks."""

    def _without_gaps(self, y: Tensor) -> Tensor:
        """Each gap takes a value of its column, or else one of the transform's own choosing, which it surely takes."""
        known = y.nanmedian(-2, keepdim=True).values if len(y) else y
        spare = (
            self.transform.inverse(y.new_zeros(y.shape[-1], 1)).detach().mT
            if self._sketch is None
            else self._sketch.values[:1]
        )
        return y.where(~y.isnan(), known.where(~known.isnan(), spare))

    def _check_domain(self, rows: Rows) -> None:
        check_domain(self.transform, Rows(rows.x, self._without_gaps(rows.y)))

    def start(self, rows: Rows, likelihood: Any, *, standardize: bool, dtype: torch.dtype) -> tuple[Rows, Any]:
        rows = rows.take(slice(None))
        typical = _order_statistics(rows)
        self._sketch = _Sketch(typical.y)
        if self.transform._needs_positive:  # whose message is to name the row as the user has it
            self._check_domain(rows)
        adapt_transform(self.transform, typical, standardize=standardize)
        self._sketch = self._sketch if standardize else None
        with torch.no_grad():
            return rows, self.inner.start(self._warped(rows), likelihood, standardize=standardize, dtype=dtype)[1]

    def _warped(self, rows: Rows, warp: _Standardized | None = None) -> Rows:
        warped = self._unchecked(rows, warp or self._map(rows))
        if not (warped.y.isfinite() | rows.y.isnan()).all():
            raise NumericalError("The transformed targets are not finite. Check the transform's parameters.")
        return warped

    def _unchecked(self, rows: Rows, warp: _Standardized) -> Rows:
        warped = super()._unchecked(Rows(rows.x, self._without_gaps(rows.y)), warp)
        return Rows(rows.x, warped.y.masked_fill(rows.y.isnan(), torch.nan), rows.per_row)

    def _log_derivatives(self, rows: Rows, warp: _Standardized) -> Tensor:
        slopes = warp.log_derivative(self._without_gaps(rows.y).squeeze(-1)).reshape(rows.y.shape)
        return slopes.masked_fill(rows.y.isnan(), 0.0).sum()

    def penalty(self, rows: Rows) -> Tensor | float:
        if not self._may_spike():
            return 0.0
        columns = [
            column[:, None] if len(column) else self._without_gaps(rows.y[:1])[:, :1] for column in _columns(rows)
        ]
        each = (Rounding.of(thinned(column, SAMPLE_ROWS), self.transform) for column in columns)
        rounding = Rounding(*(torch.cat(parts, -1).mT.squeeze(0) for parts in zip(*each, strict=True)))
        y = rows.sample().y
        penalties = rounding.spike_penalty(self.transform, self._without_gaps(y).mT.squeeze(0))
        return penalties.masked_fill(y.isnan().mT.squeeze(0), 0.0).sum() * (len(rows) / len(y))
