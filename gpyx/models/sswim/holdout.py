"""Training on a part of the rows: a held-out set that judges the fit, and minibatches that make a step cheap.

SSWIM's warps have so many parameters that the evidence goes on rising long after predictions have begun to worsen.
Their training is therefore stopped early, by the predictive density of rows that it does not see.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

import torch
from torch import Tensor

from ..._parameters import minus_log_priors
from ..._random import RandomStream
from ..._trials import muted, trying
from ...exceptions import NumericalError
from ...training.run import held_constant
from ...training.values import assign, flatten
from ..gp import GP

_HELD_SHARE = 0.2
_MAX_HELD_ROWS = 2000
_MAX_ROW_GAIN = 3.0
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
        self.held, rest = model._rows.split(min(int(_HELD_SHARE * len(model._rows)), _MAX_HELD_ROWS), seed)
        self.rest, self.sample = model._on_rows(rest, shared=True), model._on_rows(rest.sample(), shared=True)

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
            prediction = model._distribution(model._latent(held.x, held.per_row), held.per_row)
            return prediction._log_prob(held.y.squeeze(-1))
        return held.y.new_full((), -math.inf)

    def gain(self, reference: Tensor) -> float:
        """By how many nats :meth:`log_densities` exceed ``reference``. No target counts for more than three.

        Without that limit one outlier, or one row on the wrong side of a step, would outweigh all the others.
        """
        gains = (self.log_densities() - reference).nan_to_num(0.0).clamp(-_MAX_ROW_GAIN, _MAX_ROW_GAIN)
        return float(self.rest._rows.group.settled(gains.sum()))


class EarlyStopping:
    """Remembers the parameters that gain most, and more than ``bar``, on the held rows over the present ones.

    Until there are any it remembers the present ones. Calling it after each iteration tells whether to stop: when no
    new high has come for a third of the iterations so far, and for fifteen at least.
    """

    def __init__(self, holdout: Holdout, bar: float) -> None:
        self._holdout, self._bar = holdout, bar
        self._values, self._reference = flatten(holdout.parameters()), holdout.log_densities()
        self._highest, self._highest_at, self._iteration = -math.inf, 0, 0

    @property
    def best_iteration(self) -> int | None:
        """After how many iterations the remembered parameters were seen, or ``None`` if the bar still stands."""
        return self._highest_at if self._highest > self._bar else None

    @property
    def best_gain(self) -> float:
        """The highest score so far, in nats."""
        return self._highest

    def __call__(self) -> bool:
        self._iteration += 1
        if self._iteration % _CHECK_EVERY:
            return False
        self.check()
        return self._iteration - self._highest_at >= max(_PATIENCE, self._iteration // 3)

    def check(self) -> bool:
        """Score the parameters as they are now, and tell whether that is a new high."""
        gain = self._holdout.gain(self._reference)
        if gain <= self._highest:
            return False
        self._highest, self._highest_at = gain, self._iteration
        if gain > self._bar:
            self._values = flatten(self._holdout.parameters())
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
    size, losses = min(_MINIBATCH_ROWS, len(pool)), []
    with held_constant(frozen), muted():
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if not parameters:
            return []
        optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99))
        mean = flatten(parameters)
        try:
            with suppress(NumericalError):
                for step in range(steps):
                    rows = pool.take(torch.from_numpy(random.numpy().choice(len(pool), size, replace=False)))
                    losses.append(_set_gradients(model._on_rows(rows, shared=True), total / size, parameters))
                    optimizer.param_groups[0]["lr"] = rate * min(1, (step + 1) / _WARM_UP)
                    optimizer.step()
                    mean.lerp_(flatten(parameters), 1 / max(1, step + 1 - steps // 2))
        finally:
            optimizer.zero_grad()
            assign(parameters, mean)
    model._synchronize()
    return losses


@torch.enable_grad()
def _set_gradients(model: GP, weight: float, parameters: list[Tensor]) -> float:
    """Set the gradients of the loss in which each of the model's rows counts ``weight`` times, and return that loss."""
    loss = minus_log_priors(-weight * model.log_evidence().sum(), model)
    gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
    if not sum((gradient.square().sum() for gradient in gradients if gradient is not None), loss).isfinite():
        raise NumericalError("The loss or its gradient is not finite.")
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient
    return loss.item()
