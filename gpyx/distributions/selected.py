"""Some entries of a prediction of several columns, such as one task at each row."""

import torch
from torch import Tensor

from .._random import RandomStream
from ..linalg.chunks import broadcast_shapes
from .base import Prediction
from .normal import Normal


def select(whole: Prediction, index: Tensor) -> Prediction:
    """The entries of a prediction of shape (..., t, k) that have these distinct places in its flattened table."""
    if type(whole) is Normal:
        return Normal(whole.mean.flatten(-2)[..., index], whole.variance.flatten(-2)[..., index], whole._random)
    return _Selected(whole, index)


class _Selected(Prediction):
    def __init__(self, whole: Prediction, index: Tensor) -> None:
        self._whole, self._index, self._medians = whole, index, whole.median.detach().double()
        super().__init__(self._take(self._medians).to(whole._dtype), whole._random)

    def _take(self, table: Tensor) -> Tensor:
        return table.flatten(-2)[..., self._index]

    def _put(self, values: Tensor, others: Tensor) -> Tensor:
        """A table with these values at the selected entries, and harmless ``others`` elsewhere."""
        shape = broadcast_shapes(values.shape, self.shape)
        table = others.flatten(-2).expand(*shape[:-1], -1).index_copy(-1, self._index, values.expand(shape))
        return table.unflatten(-1, others.shape[-2:])

    @property
    def mean(self) -> Tensor:
        return self._take(self._whole.mean)

    @property
    def variance(self) -> Tensor:
        return self._take(self._whole.variance)

    def _quantile(self, p: Tensor) -> Tensor:
        return self._take(self._whole._quantile(self._put(p, torch.full_like(self._medians, 0.5))))

    def _log_prob(self, y: Tensor) -> Tensor:
        return self._take(self._whole._log_prob(self._put(y, self._medians)))

    def _cdf(self, y: Tensor) -> Tensor:
        return self._take(self._whole._cdf(self._put(y, self._medians)))

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        return self._take(self._whole._sample(n, random))
