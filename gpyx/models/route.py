"""Whether a GP goes through its kernel's features, or through a dense matrix.

A feature kernel, with any scales and sums, always goes through its features. A product, or a kernel with one of
GPyTorch's own in it, has a choice, and is dense wherever its features would be slower or could not serve.
"""

from typing import Any
from weakref import WeakKeyDictionary

import torch

from ..data.rows import Rows
from ..kernels.lowrank import has_penalty, is_low_rank, may_be_dense, uses_features
from ..observation.noise import default_floor
from .foreign import adds_loss_terms

_PROBE_ROWS = slice(6)
_DENSE_ROWS = 10_000
"""Up to so many, a known noise below the usual floor counts as none, as dense algebra is then the more accurate."""
_LEAST_NOISE: WeakKeyDictionary[Rows, float] = WeakKeyDictionary()


def takes_features(model: Any, new: Rows | None = None) -> bool:
    """The answer for the model's training rows, together with any ``new`` ones."""
    kernel, rows = model.kernel, model._rows
    if not is_low_rank(kernel):
        return False
    if not may_be_dense(kernel) or has_penalty(kernel) or not rows.group.alone or len(rows) == 0:
        return True
    parts = [rows] if new is None else [rows, new]
    count = sum(map(len, parts))
    floor = default_floor(torch.float64) if count <= _DENSE_ROWS else 0.0
    if any(_least_noise(model, part) <= floor for part in parts) or adds_loss_terms(model):
        return False
    return uses_features(kernel, model._standardize_x(rows.at_hand().x[..., _PROBE_ROWS, :]), count)


def _least_noise(model: Any, rows: Rows) -> float:
    """The least known noise variance of these rows, as a share of the variance of y. Rows never change."""
    if "noise" not in rows.head().per_row:
        return 1.0
    if rows not in _LEAST_NOISE:
        ends: list[torch.Tensor] = []
        rows.check(lambda chunk: ends.append(chunk.per_row["noise"].min()))
        variance = model._rows.statistics[1].units().scale.square().max()
        _LEAST_NOISE[rows] = (torch.stack(ends).min() / variance).item()
    return _LEAST_NOISE[rows]
