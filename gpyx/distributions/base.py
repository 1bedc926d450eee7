"""The interface of every predictive distribution."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._arrays import as_float64, require
from .._checks import check_count
from .._random import RandomStream
from ..linalg.chunks import broadcast_shapes

_FEW_POINTS = 128  # at which a search for quantiles is mostly overhead, so that one for both ends takes half the time


class Prediction(ABC):
    """One distribution for each predicted value, in the units of y. Results are tensors shaped like y.

    Arguments may be numbers, lists, arrays, series or tensors. They broadcast against that shape, so
    ``quantile([[0.1], [0.9]])`` gives two rows.
    """

    discrete: bool = False
    """Whether the values are whole numbers: counts, or the codes of labels."""

    def __init__(self, like: Tensor, random: RandomStream | None = None) -> None:
        self._shape, self._dtype, self._device = like.shape, like.dtype, like.device
        self._random = random or RandomStream()

    @property
    def shape(self) -> torch.Size:
        """The shape of y at the predicted rows."""
        return self._shape

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """The expected value."""

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """The variance."""

    @property
    def stddev(self) -> Tensor:
        """The standard deviation."""
        return self.variance.sqrt()

    @property
    def median(self) -> Tensor:
        """The 0.5 quantile."""
        return self.quantile(0.5)

    def quantile(self, p: Any) -> Tensor:
        """The least value whose CDF reaches ``p``."""
        return self._quantile(self._probability(p)).to(self._dtype)

    def interval(self, level: Any = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the equal-tailed interval that holds the probability ``level``."""
        level = self._argument(level, "level")
        require((level > 0) & (level < 1), level, "level", "between 0 and 1, such as 0.95")
        tails, shape = ((1 - level) / 2, (1 + level) / 2), broadcast_shapes(level.shape, self.shape)
        if shape.numel() > _FEW_POINTS:
            return self.quantile(tails[0]), self.quantile(tails[1])
        both = self.quantile(torch.stack(tails).view(2, *[1] * (len(shape) - level.ndim), *level.shape))
        return both[0], both[1]

    def log_prob(self, y: Any) -> Tensor:
        """The log density at ``y``, or the log probability if y is discrete."""
        return self._log_prob(self._targets(y)).to(self._dtype)

    def cdf(self, y: Any) -> Tensor:
        """The probability of a value at or below ``y``."""
        return self._cdf(self._targets(y)).to(self._dtype)

    def sample(self, n: int = 1, *, seed: int | None = None) -> Tensor:
        """``n`` draws, (n, *shape), independent across points. They come from ``seed``, or else from the model's."""
        return self._sample(check_count("n", n), self._random.unless(seed)).to(self._dtype)

    @abstractmethod
    def _quantile(self, p: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_prob(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def _cdf(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def _sample(self, n: int, random: RandomStream) -> Tensor: ...

    def _numbers(self, y: Any) -> Tensor:
        """Values of y as float64."""
        return as_float64(y, "y", self._device)

    def _targets(self, y: Any) -> Tensor:
        """Values of y that broadcast against the predictions. A single column is squeezed, as it is in training."""
        y = self._numbers(y)
        return self._argument(y.squeeze(-1) if y.shape == (*self.shape, 1) else y, "y")

    def _probability(self, p: Any) -> Tensor:
        p = self._argument(p, "p")
        require((p >= 0) & (p <= 1), p, "p", "between 0 and 1")
        return p

    def _argument(self, value: Any, name: str) -> Tensor:
        tensor = as_float64(value, name, self._device)
        require(~tensor.isnan(), tensor, name, "a number")
        try:
            broadcast_shapes(tensor.shape, self.shape)
        except RuntimeError:
            raise ValueError(
                f"{name} of shape {tuple(tensor.shape)} does not broadcast against predictions of shape "
                f"{tuple(self.shape)}. Give one value, one for each point, or put further values in a first dimension."
            ) from None
        return tensor

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.shape)})"
