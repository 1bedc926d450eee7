"""The prediction of a classifier, kept as log odds so that probabilities near 0 and 1 lose no precision."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._labels import Labels
from .._random import RandomStream
from ..encoding.classes import Classes
from .categorical import ClassPrediction


class Binary(ClassPrediction):
    """A classifier's prediction: at each point, the :attr:`probabilities` of two classes.

    ``mean`` is the probability of the second of the :attr:`classes`, and :attr:`labels` has the likelier one. Quantiles
    and samples are the codes 0 and 1. ``log_prob`` and ``cdf`` take those codes, or labels as in the training data.
    Classes that are numbers other than 0 and 1, or −1 and 1, have no codes: there the numbers themselves serve.
    """

    def __init__(self, log_odds: Tensor, labels: Labels | Classes, random: RandomStream | None = None) -> None:
        super().__init__(log_odds, labels, random)
        self._log_odds = log_odds

    @property
    def probabilities(self) -> Tensor:
        return torch.stack([-self._log_odds, self._log_odds], -1).sigmoid()

    @property
    def mean(self) -> Tensor:
        return self._log_odds.sigmoid()

    @property
    def variance(self) -> Tensor:
        return self._log_odds.sigmoid() * (-self._log_odds).sigmoid()

    def _find_likeliest(self) -> Tensor:
        return (self._log_odds > 0).long()

    def _quantile(self, p: Tensor) -> Tensor:
        return self._to_numbers(self._log_odds > -p.logit())

    def _log_prob(self, y: Tensor) -> Tensor:
        return logsigmoid((2 * self._to_codes(y) - 1) * self._log_odds)

    def _cdf(self, y: Tensor) -> Tensor:
        return torch.where(self._to_codes(y) > 0, 1.0, (-self._log_odds).sigmoid())

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        return self._quantile(torch.special.ndtr(random.normal((n, *self.shape), self._log_odds).double()))
