"""The prediction of a classifier, kept as log odds so that probabilities near 0 and 1 lose no precision."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._labels import Labels
from .._random import RandomStream
from .base import Prediction


class Binary(Prediction):
    """A classifier's prediction: at each point, the probabilities of two classes.

    ``mean`` is the probability of the second of the :attr:`classes`, and :attr:`labels` has the likelier one. Quantiles
    and samples are the codes 0 and 1. ``log_prob`` and ``cdf`` take those codes, or labels as in the training data.
    """

    discrete = True

    def __init__(self, log_odds: Tensor, labels: Labels, random: RandomStream | None = None) -> None:
        super().__init__(log_odds, random)
        self._log_odds, self._labels = log_odds, labels

    @property
    def classes(self) -> tuple[Any, Any]:
        """The two labels that the codes 0 and 1 stand for. Strings are in alphabetical order."""
        return self._labels.classes

    @property
    def labels(self) -> np.ndarray:
        """The likelier label at each point. It is a NumPy array, since a tensor cannot hold strings."""
        return np.asarray(self.classes)[self.median.long().cpu().numpy()]

    @property
    def mean(self) -> Tensor:
        return self._log_odds.sigmoid()

    @property
    def variance(self) -> Tensor:
        return self._log_odds.sigmoid() * (-self._log_odds).sigmoid()

    def _numbers(self, y: Any) -> Tensor:
        return self._labels.codes(y, self._device, allow_codes=True)

    def _quantile(self, p: Tensor) -> Tensor:
        return self._log_odds > -p.logit()

    def _log_prob(self, y: Tensor) -> Tensor:
        return logsigmoid((2 * y - 1) * self._log_odds)

    def _cdf(self, y: Tensor) -> Tensor:
        return torch.where(y > 0, 1.0, (-self._log_odds).sigmoid())

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        return self._quantile(torch.special.ndtr(random.normal((n, *self.shape), self._log_odds).double()))
