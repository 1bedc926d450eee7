""":class:`Prediction`, the interface of every predictive distribution. It checks arguments, and subclasses compute."""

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
    """The base of predictive distributions: one distribution for each predicted value, in the units of y.

    Whatever the likelihood or the transform, a prediction has these methods, and their results are tensors shaped like
    y. Their arguments may be numbers, lists, arrays, series or tensors, and broadcast against that shape. It says
    nothing of the dependence between points: ``model(x)`` gives that of the latent function.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 30)
        >>> prediction = gpyx.GP(x, torch.sin(x)).predict([1.0, 2.0, 3.0])
        >>> prediction.mean.shape, prediction.quantile([[0.1], [0.9]]).shape
        (torch.Size([3]), torch.Size([2, 3]))
    """

    discrete: bool = False
    """Whether the values are whole numbers: counts, or the codes of labels."""

    def __init__(self, like: Tensor, random: RandomStream | None = None) -> None:
        self._shape, self._dtype, self._device = like.shape, like.dtype, like.device
        self._random = random or RandomStream()

    @property
    def shape(self) -> torch.Size:
        """The shape of y at the t predicted rows: (..., t), or (..., t, k) for k columns."""
        return self._shape

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """The expected value at each point. Where a heavy tail leaves none, reading it raises a ``ValueError``."""

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """The variance at each point, in the squared units of y. Like the mean, it raises if it does not exist."""

    @property
    def stddev(self) -> Tensor:
        """The standard deviation at each point, in the units of y."""
        return self.variance.sqrt()

    @property
    def median(self) -> Tensor:
        """The median at each point. Unlike the mean, it always exists."""
        return self.quantile(0.5)

    def quantile(self, p: Any) -> Tensor:
        """The least value at which the CDF reaches the probability ``p``, which lies between 0 and 1.

        ``p`` is one number, or one for each point. For several levels at every point, add a first dimension, as in
        ``[[0.1], [0.9]]``.
        """
        return self._quantile(self._probability(p)).to(self._dtype)

    def interval(self, level: Any = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and the upper end of the central interval that holds the probability ``level``, such as 0.95.

        It is equal-tailed: (1 − ``level``) / 2 of the probability lies beyond each end.
        """
        level = self._argument(level, "level")
        require((level > 0) & (level < 1), level, "level", "between 0 and 1, such as 0.95")
        tails, shape = ((1 - level) / 2, (1 + level) / 2), broadcast_shapes(level.shape, self.shape)
        if shape.numel() > _FEW_POINTS:
            return self.quantile(tails[0]), self.quantile(tails[1])
        both = self.quantile(torch.stack(tails).view(2, *[1] * (len(shape) - level.ndim), *level.shape))
        return both[0], both[1]

    def log_prob(self, y: Any) -> Tensor:
        """The log density at the values ``y``, in their raw units, or their log probability if y is discrete."""
        return self._log_prob(self._targets(y)).to(self._dtype)

    def cdf(self, y: Any) -> Tensor:
        """The cumulative distribution function: at each point, the probability of a value at or below ``y``."""
        return self._cdf(self._targets(y)).to(self._dtype)

    def sample(self, n: int = 1, *, seed: int | None = None) -> Tensor:
        """Random draws that are independent from point to point.

        For joint draws of the latent function, on its latent scale and without noise, use ``model(x).sample()``.

        Args:
            n: The number of draws.
            seed: The seed of the draws. By default they come from the model's own random stream, and PyTorch's global
                generator is left alone.

        Returns:
            A tensor of shape (n, *shape).
        """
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
