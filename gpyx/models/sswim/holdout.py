"""Training on a part of the rows: a held-out set that judges the fit, and minibatches that make a step cheap.

SSWIM's warps have so many parameters that the evidence goes on rising long after predictions have begun to worsen.
Their training is therefore stopped early, by the predictive density of rows that it does not see.
"""

import copy
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._random import RandomStream
from ..._trials import muted, trying
from ...data.rows import Rows
from ...exceptions import NumericalError
from ...training.bounds import Bounds
from ...training.run import held_constant
from ...training.values import assign, flatten
from ..gp import GP
from ..stand_in import with_evidence

_FOLDS = 5
_MAX_HELD_ROWS = 2000
_MAX_ROW_GAIN = 3.0
_STANDARD_ERRORS = 1.75
"""O'Brien and Fleming's boundary for five looks at a growing sum, which pure noise passes once in twenty."""
_CHECK_EVERY = 5
_PATIENCE = 15

_MINIBATCH_ROWS = 1024
_WARM_UP = 10


class Holdout:
    """A random split of a model's rows.

    ``rest`` is the model without the ``held`` rows. Those are predicted by ``sample``, the model on a sample of the
    rest, so that a score has a bounded cost and needs no other process.
    """

    def __init__(self, model: GP, seed: int) -> None:
        self.held, rest = model._rows.split(min(len(model._rows) // _FOLDS, _MAX_HELD_ROWS), seed)
        self.rest, self.sample = model._on_rows(rest, shared=True), model._on_rows(rest.sample(), shared=True)
        self._group = model._rows.group

    def loss(self) -> Tensor:
        """−log p(held rows | the sample), summed over the batch. As a ratio of evidences it serves any likelihood."""
        both = self.sample._on_rows(self.sample._rows.followed_by(self.held), shared=True)
        return (self.sample.log_evidence() - both.log_evidence()).sum()

    def parameters(self) -> Iterator[Tensor]:
        return self.rest.parameters()

    @torch.no_grad()
    def log_densities(self) -> Tensor:
        """The log predictive density of each held target, or −∞ where there is none."""
        model, held = self.sample, self.held
        with trying():
            model._condition(None)
            prediction = model._distribution(
                model._latent(held.x, held.per_row), model._add_learned_noise(held.x, held.per_row)
            )
            return prediction._log_prob(held.y.squeeze(-1))
        return held.y.new_full((), -math.inf)

    def gains(self, reference: Tensor) -> Tensor:
        """By how many nats each row's :meth:`log_densities` exceed ``reference``. No target counts for more than three.

        Without that limit one outlier, or one row on the wrong side of a step, would outweigh all the others.
        """
        gains = (self.log_densities() - reference).nan_to_num(0.0).clamp(-_MAX_ROW_GAIN, _MAX_ROW_GAIN)
        y = self.held.y
        return self._group.settled(gains.expand_as(y.squeeze(-1)).reshape(y.shape).movedim(-2, 0).flatten(1).sum(1))

    def other_folds(self, seed: int) -> Iterator["Holdout"]:
        """The splits that hold out as many of the ``sample``'s rows, and no row that another of them does."""
        rows, count = self.held.followed_by(self.sample._rows), len(self.held)
        shuffled = count + RandomStream(seed).numpy().permutation(len(rows) - count)
        order = torch.from_numpy(np.concatenate([np.arange(count), shuffled]))
        for start in range(count, _FOLDS * count, count):
            fold, others = copy.copy(self), torch.cat([order[:start], order[start + count :]])
            fold.held = rows.take(order[start : start + count])
            fold.rest = fold.sample = self.sample._on_rows(rows.take(others), shared=True)
            yield fold


def is_clear(gains: Tensor, most: int) -> bool:
    """Whether the rows' gains add up to more than luck would, if each were as likely to have been a loss.

    The bar is that for the ``most`` rows that could be scored, so a part of them must gain more each.
    """
    return bool(gains.sum() > _bar(gains, most))


def is_promising(gains: Tensor, most: int) -> bool:
    """Whether the gain would be clear if the ``most`` rows that could be scored all went as these did."""
    return bool(most * gains.mean() > _bar(gains, most))


def _bar(gains: Tensor, most: int) -> Tensor:
    return _STANDARD_ERRORS * (most * gains.square().mean()).sqrt()


class EarlyStopping:
    """Remembers the parameters that gain most, and more than ``bar``, on the held rows over the present ones.

    Until there are any it remembers the present ones. Calling it after each iteration tells whether to stop: when no
    new high has come for a third of the iterations so far, and for fifteen at least.
    """

    def __init__(self, holdout: Holdout, bar: float) -> None:
        self._holdout, self._bar = holdout, bar
        self._values, self._reference = flatten(holdout.parameters()), holdout.log_densities()
        self._highest, self._highest_at, self._iteration = -math.inf, 0, 0
        self.best_gains = torch.zeros(1, device=self._values.device)
        """What each held row gains under the remembered parameters."""

    @property
    def best_iteration(self) -> int | None:
        """After how many iterations the remembered parameters were seen, or ``None`` if the bar still stands."""
        return self._highest_at if self._highest > self._bar else None

    def __call__(self) -> bool:
        self._iteration += 1
        if self._iteration % _CHECK_EVERY:
            return False
        self.check()
        return self._iteration - self._highest_at >= max(_PATIENCE, self._iteration // 3)

    def check(self) -> bool:
        """Score the parameters as they are now, and tell whether that is a new high."""
        gains = self._holdout.gains(self._reference)
        gain = float(gains.sum())
        if gain <= self._highest:
            return False
        self._highest, self._highest_at = gain, self._iteration
        if gain > self._bar:
            self._values, self.best_gains = flatten(self._holdout.parameters()), gains
        return True

    def restore(self) -> None:
        """Give the model the remembered parameters."""
        assign(self._holdout.parameters(), self._values)


def descend_on_minibatches(model: GP, *, frozen: Iterable[Tensor], steps: int, rate: float, seed: int) -> list[float]:
    """Take Adam steps on the evidence of small random sets of rows, at a cost that does not depend on n.

    Each step lowers the loss that the model would have if all its rows were like that step's. The parameters are left
    at their mean over the later half of the steps, which averages out much of the noise.

    Returns:
        The loss of each step. The steps end early at one that is not finite.
    """
    random, total = RandomStream(seed), len(model._rows)
    pool = model._rows.split(min(steps * _MINIBATCH_ROWS, total - 1), random.seed())[0]
    size = min(_MINIBATCH_ROWS, len(pool))
    losses: list[float] = []

    def evaluate(rows: Rows) -> float:
        losses.append(_set_gradients(model, rows, parameters))
        return losses[-1]

    with held_constant(frozen), muted():
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if not parameters:
            return []
        optimizer, bounds = torch.optim.Adam(parameters, betas=(0.9, 0.99)), Bounds(model)
        bounds.enter()
        mean = flatten(parameters)
        try:
            with suppress(NumericalError):
                for step in range(steps):
                    rows = pool.take(torch.from_numpy(random.numpy().choice(len(pool), size, replace=False)))
                    point = flatten(parameters)
                    optimizer.param_groups[0]["lr"] = rate * min(1, (step + 1) / _WARM_UP)
                    bounds.step(optimizer, partial(evaluate, rows))
                    mean.lerp_(point, 1 / max(1, step + 1 - steps // 2))  # only now is its loss known to be finite
        finally:
            optimizer.zero_grad()
            assign(parameters, mean)
    model._synchronize()
    return losses


@torch.enable_grad()
def _set_gradients(model: GP, rows: Rows, parameters: list[Tensor]) -> float:
    """Set the gradients of the loss in which these ``rows`` stand for all of the model's, and return that loss."""
    few, weight = model._on_rows(rows, shared=True), len(model._rows) / len(rows)
    with with_evidence(model, lambda: weight * few.log_evidence()):
        loss = model.loss()
    gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
    if not sum((gradient.square().sum() for gradient in gradients if gradient is not None), loss).isfinite():
        raise NumericalError("The loss or its gradient is not finite.")
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient
    return loss.item()
