"""The prediction of a classifier of more than two classes, and what it has in common with that of two."""

from abc import abstractmethod
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .._labels import Labels
from .._random import RandomStream
from ..encoding.classes import Classes
from .base import Prediction


class ClassPrediction(Prediction):
    """The base of predictions of classes. Subclasses work on codes, the positions in ``classes``."""

    discrete = True

    def __init__(self, like: Tensor, labels: Labels | Classes, random: RandomStream | None) -> None:
        super().__init__(like, random)
        self._labels = labels

    @property
    def classes(self) -> tuple[Any, ...]:
        """The labels of the k classes, in ascending order. That of strings is alphabetical."""
        return self._labels.classes

    @property
    def labels(self) -> np.ndarray:
        """The likeliest label at each point. It is a NumPy array, since a tensor cannot hold strings."""
        return np.asarray(self.classes)[self._find_likeliest().cpu().numpy()]

    @property
    @abstractmethod
    def probabilities(self) -> Tensor:
        """The probability of each class at each point, shape (..., t, k), in the order of :attr:`classes`."""

    @abstractmethod
    def _find_likeliest(self) -> Tensor:
        """The code of the likeliest class at each point, as an integer."""

    def _numbers(self, y: Any) -> Tensor:
        return self._to_numbers(self._labels.codes(y, self._device, allow_codes=True))

    def _to_numbers(self, codes: Tensor) -> Tensor:
        """What stands for these classes in a tensor."""
        return self._labels.to_numbers(codes) if isinstance(self._labels, Classes) else codes

    def _to_codes(self, numbers: Tensor) -> Tensor:
        return self._labels.from_numbers(numbers) if isinstance(self._labels, Classes) else numbers


class Categorical(ClassPrediction):
    """A classifier's prediction: at each point, the :attr:`probabilities` of three classes or more.

    :attr:`labels` has the likeliest of the :attr:`classes`, and ``log_prob`` takes labels as in the training data.
    Classes have no order, so moments, quantiles, intervals and ``cdf`` raise a ``ValueError``. Samples are the classes
    themselves if those are numbers, and otherwise their positions in :attr:`classes`, which ``log_prob`` takes too.

    Example:
        >>> import gpyx
        >>> model = gpyx.LeastSquaresClassifier([1, 2, 5, 6, 9, 10], ["ash", "ash", "elm", "elm", "oak", "oak"])
        >>> prediction = model.predict([1.5, 9.5])
        >>> prediction.labels.tolist(), prediction.probabilities.shape
        (['ash', 'oak'], torch.Size([2, 3]))
    """

    def __init__(self, logits: Tensor, classes: Classes, random: RandomStream | None = None) -> None:
        super().__init__(logits[..., 0], classes, random)
        self._log_probabilities = logits.log_softmax(-1)

    @property
    def probabilities(self) -> Tensor:
        return self._log_probabilities.exp()

    @property
    def mean(self) -> Tensor:
        self._refuse("mean")

    @property
    def variance(self) -> Tensor:
        self._refuse("variance")

    def cdf(self, y: Any) -> Tensor:
        return self._cdf(y)

    def _refuse(self, name: str) -> NoReturn:
        raise ValueError(
            f"A prediction of {len(self.classes)} classes has no {name}, as they have no order. Use probabilities, or "
            "labels for the likeliest class."
        )

    def _find_likeliest(self) -> Tensor:
        return self._log_probabilities.argmax(-1)

    def _quantile(self, p: Tensor) -> Tensor:
        self._refuse("median, quantiles or intervals")

    def _cdf(self, y: Tensor) -> Tensor:
        self._refuse("cdf")

    def _log_prob(self, y: Tensor) -> Tensor:
        codes = torch.broadcast_tensors(self._to_codes(y).long(), self._log_probabilities[..., 0])[0]
        return self._log_probabilities.expand(*codes.shape, -1).gather(-1, codes.unsqueeze(-1)).squeeze(-1)

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        bounds = self.probabilities.detach().double().cumsum(-1)[..., :-1].contiguous()
        levels = torch.special.ndtr(random.normal((*self.shape, n), bounds))
        return self._to_numbers(torch.searchsorted(bounds, levels).movedim(-1, 0))
