"""One transform at the parameter values of many quadrature nodes, so that BTG's mixture needs no loop over them."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .._modules import substituted
from ..transforms import Transform


class NodeTransform(Transform):
    """Applies to each entry of a table, (..., *batch, n, k), the transform of the node that ``index`` names for it.

    Args:
        transform: It must not change afterwards.
        raws: The raw parameters that differ between nodes, by name, each (nodes, *batch, *own).
        batch: The shape of the batch of models.
        index: Node numbers that broadcast against the table.
    """

    def __init__(self, transform: Transform, raws: Mapping[str, Tensor], batch: torch.Size, index: Tensor) -> None:
        super().__init__()
        self._inner, self._raws, self._batch = transform, raws, batch
        members = torch.arange(batch.numel(), device=index.device).view(batch)
        place = self._batch_last(index) * batch.numel() + members
        self._held = {name: raw.flatten(0, len(batch))[place] for name, raw in raws.items()}

    def at(self, index: Tensor) -> "NodeTransform":
        """The same nodes under another index."""
        return NodeTransform(self._inner, self._raws, self._batch, index)

    def _batch_last(self, table: Tensor) -> Tensor:
        return table.movedim((-2, -1), (-len(self._batch) - 2, -len(self._batch) - 1))

    def _each(self, method: str, table: Tensor) -> Tensor:
        with substituted(self._inner, self._held) as transform:
            result = getattr(transform, method)(self._batch_last(table).unsqueeze(-1)).squeeze(-1)
        return result.movedim((-len(self._batch) - 2, -len(self._batch) - 1), (-2, -1))

    def forward(self, y: Tensor) -> Tensor:
        return self._each("__call__", y)

    def inverse(self, z: Tensor) -> Tensor:
        return self._each("inverse", z)

    def log_derivative(self, y: Tensor) -> Tensor:
        return self._each("log_derivative", y)
