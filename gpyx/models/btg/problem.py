"""A model's parts and rows as its nodes see them, and the layout of those nodes in blocks under a memory cap."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from linear_operator import to_dense
from torch import Tensor

from ..._modules import substituted
from ...kernels.lowrank import covariance_of, feature_map, is_low_rank
from ...linalg import LowRankCovariance
from ...transforms.rounding import Rounding
from .basis import Basis
from .priors import is_of_transform

Raws = Mapping[str, Tensor]
"""Raw parameters by their name in the model, each (nodes, *batch, *own)."""

_BYTES_PER_ELEMENT = 64  # float64, and about eight matrices of a size alive at once
_CPU_ELEMENTS = 2**19  # larger blocks leave the cache, and are slower
PREDICTED_ROWS = 512


@dataclass(frozen=True)
class TrainingSet:
    """A model's parts and its training rows: standardised ``x``, raw ``y``, and the ``basis`` of the mean."""

    model: Any
    x: Tensor
    y: Tensor
    basis: Basis
    rounding: Rounding
    max_bytes: int

    @property
    def freedom(self) -> int:
        """n − p."""
        n, p = self.basis.orthonormal.shape[-2:]
        return n - p

    @cached_property
    def rank(self) -> int:
        """The size of the matrix that a node factorises."""
        with torch.no_grad():
            covariance = covariance_of(self.model.kernel, self.x)
        return covariance.first_row.phi.shape[-1] if isinstance(covariance, LowRankCovariance) else covariance.num_rows

    @cached_property
    def _is_rounded(self) -> bool:
        return bool(self.rounding.step.any())

    def warped(self, raws: Raws) -> tuple[Tensor, Tensor]:
        """g(y) and log g′(y), (..., *batch, n, k), for raw parameters of shape (..., *batch, *own).

        For rounded targets g′ is the mean slope over the values that round to y.
        """
        transform, axis = self.model.transform, -self.y.ndim
        if transform is None:
            return self.y, torch.zeros_like(self.y)
        y, rounding = self.y.movedim(-1, 0), self.rounding.map(lambda table: table.movedim(-1, 0))
        with substituted(self.model, raws):
            z = transform(y)
            log_slope = rounding.log_slope(transform, y) if self._is_rounded else transform.log_derivative(y)
        return z.movedim(axis, -1), log_slope.movedim(axis, -1)

    @torch.no_grad()
    def broadcasts(self, raws: Raws) -> bool:
        """Whether the kernel can take a dimension of nodes in front of its parameters, as most can."""
        raws = {name: raw[:1] for name, raw in raws.items() if name.startswith("kernel.")}
        trials = {name: torch.cat([raw, raw + 0.1, raw - 0.1]) for name, raw in raws.items()}

        def values(held: Raws, x: Tensor) -> Tensor:
            with substituted(self.model, held):
                kernel = self.model.kernel
                if is_low_rank(kernel):
                    return torch.cat([part for part in feature_map(kernel)(x) if part is not None], -1)
                return torch.cat([to_dense(kernel(x, x[..., 1:, :])), kernel(x, diag=True).unsqueeze(-1)], -1)

        x = self.x[..., :5, :]
        alone = torch.stack([values({name: raw[i] for name, raw in trials.items()}, x) for i in range(3)])
        try:
            together = values(trials, x.expand(3, *x.shape))
        except (RuntimeError, ValueError, IndexError):
            return False
        return together.shape == alone.shape and torch.allclose(together, alone, 1e-4, 1e-6, equal_nan=True)

    def layout(self, raws: Raws, count: int, *, stacked: bool, share: bool = True, rows: int = 0) -> list[Tensor]:
        """Node numbers in blocks, each (G, T), that fit the memory cap while they work on ``rows`` new rows."""
        device, n, k = self.x.device, *self.y.shape[-2:]
        budget = self.max_bytes // _BYTES_PER_ELEMENT // self.y.shape[:-2].numel()
        dense = self.rank == n
        each = self.rank * max(self.rank, min(rows, PREDICTED_ROWS), 0 if dense else min(n, 8 * PREDICTED_ROWS))
        blocks = []
        for groups in _groups(raws, count, device) if share else [torch.arange(count, device=device)[:, None]]:
            for part in groups.split(max(1, budget // (max(n, rows) * k)), 1):
                elements = each + max(n, rows) * k * part.shape[1]
                room = min(budget, _CPU_ELEMENTS) if device.type == "cpu" else budget
                blocks += part.split(max(1, room // elements) if stacked else 1)
        return blocks


def _groups(raws: Raws, count: int, device: torch.device) -> Iterator[Tensor]:
    """For each size T, the numbers, (G, T), of the nodes whose covariance T nodes have in common."""
    keys = [raw.detach().reshape(count, -1) for name, raw in raws.items() if not is_of_transform(name)]
    if not keys:
        yield torch.arange(count, device=device)[None]
        return
    _, group, sizes = torch.unique(torch.cat(keys, -1), dim=0, return_inverse=True, return_counts=True)
    order = (sizes[group] * count + group).argsort(stable=True)
    kinds, totals = torch.unique(sizes[group], return_counts=True)
    for size, nodes in zip(kinds.tolist(), order.split(totals.tolist()), strict=True):
        yield nodes.view(-1, size)


def in_order(layout: Iterable[Tensor], parts: Iterable[Tensor]) -> Tensor:
    """The results of the blocks, each (G · T, ...), by node number."""
    return torch.cat(list(parts))[torch.cat([index.flatten() for index in layout]).argsort()]
