"""Judging a fit on training rows that it does not see."""

import copy
import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from .._random import RandomStream
from ..exceptions import GpyxWarning, NumericalError
from .base import Model

_HELD_SHARE = 0.2
_MAX_HELD_ROWS = 2000
_CHECK_EVERY = 5
_PATIENCE = 20


class Holdout:
    """A random split of a model's rows. ``rest`` is the model without the held rows, on the very same parameters."""

    def __init__(self, model: Model, seed: int) -> None:
        num_rows = len(model._rows)
        held = min(int(_HELD_SHARE * num_rows), _MAX_HELD_ROWS)
        kept = torch.from_numpy(RandomStream(seed).numpy().permutation(num_rows)[held:]).to(model.device)
        self.whole, self.rest = model, copy.copy(model)
        self.rest._rows = model._rows.map(lambda rows: rows if rows.shape[-2] == 1 else rows.index_select(-2, kept))

    def loss(self) -> Tensor:
        """−log p(held rows | the rest), summed over the batch. As a ratio of evidences it serves any likelihood."""
        return (self.rest.log_evidence() - self.whole.log_evidence()).sum()

    def parameters(self) -> Iterator[Tensor]:
        return self.whole.parameters()

    @torch.no_grad()
    def score(self) -> float:
        """The loss, or infinity where there is none."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GpyxWarning)
            try:
                return float(self.loss())
            except NumericalError:
                return math.inf


class EarlyStopping:
    """Remembers the parameters with the best held-out score below ``bar``, and until there is one, the present ones.

    Calling it after each iteration tells whether to stop: when no new low has come for a quarter of the iterations so
    far, and for twenty at least.
    """

    def __init__(self, holdout: Holdout, bar: float) -> None:
        self._holdout, self._bar = holdout, bar
        self._values = self._read()
        self._lowest, self._lowest_at, self._iteration = math.inf, 0, 0

    @property
    def best_iteration(self) -> int | None:
        """After how many iterations the remembered parameters were seen, or ``None`` if the bar still stands."""
        return self._lowest_at if self._lowest < self._bar else None

    def __call__(self) -> bool:
        self._iteration += 1
        if self._iteration % _CHECK_EVERY:
            return False
        self.check()
        return self._iteration - self._lowest_at >= max(_PATIENCE, self._iteration // 4)

    def check(self) -> None:
        """Score the parameters as they are now."""
        score = self._holdout.score()
        if score < self._lowest:
            self._lowest, self._lowest_at = score, self._iteration
            if score < self._bar:
                self._values = self._read()

    @torch.no_grad()
    def restore(self) -> None:
        """Give the model the remembered parameters."""
        for parameter, value in zip(self._holdout.parameters(), self._values, strict=True):
            parameter.copy_(value)

    def _read(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self._holdout.parameters()]
