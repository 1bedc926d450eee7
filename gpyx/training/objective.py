"""A loss as an optimiser's closure that survives bad steps and remembers the best one."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._files import on_device
from .._group import NO_ANSWER, Group
from ..exceptions import NumericalError
from .values import assign, flatten


class Evaluation(NamedTuple):
    """The ``loss`` at a ``point``, which holds the values of all parameters, and the gradient of each that has one."""

    point: Tensor
    loss: float
    gradients: Sequence[Tensor | None]


Measure = Callable[[Evaluation], Tensor]
"""A number that follows from a point and its gradients. It must not use the loss, which is not read yet."""

_tried: ContextVar[Callable[[], Tensor] | None] = ContextVar("tried", default=None)


def is_being_tried(loss: Callable[[], Tensor]) -> bool:
    """Whether an optimiser is trying a point of this ``loss``, and will itself find out if the result is not finite."""
    return _tried.get() == loss


class Objective:
    """Evaluates ``loss`` and sets the gradients of ``parameters``, from where they are or from an earlier ``state``.

    Where there is no finite answer it reports a clearly worse loss and a zero gradient, so a line search steps back.
    All ranks of ``group`` take the first one's point, loss and gradient, and fail together. Otherwise their own
    rounding, in a prior or in the optimiser, could make one of them try another point or stop alone.
    """

    def __init__(
        self,
        loss: Callable[[], Tensor],
        parameters: Sequence[Tensor],
        group: Group,
        state: dict[str, Any] | None = None,
    ) -> None:
        self._loss, self.parameters, self._group = loss, parameters, group
        self.failed = False
        """Whether the last call found no finite answer."""
        self._measured: list[float] = []
        if state is None:
            self._best = self.last = self._evaluate(flatten(parameters))  # a failure here is the caller's to see
        else:
            state = on_device(state, parameters[0].device)
            self._best, self.last = Evaluation(*state["best"]), Evaluation(*state["last"])
            assign(parameters, state["point"])

    @property
    def best_loss(self) -> float:
        return self._best.loss

    @property
    def best_point(self) -> Tensor:
        return self._best.point

    def __call__(self, *, set_gradients: bool = True) -> float:
        loss = self._visit(None, is_new=False)
        if self.failed:
            for parameter in self.parameters:
                parameter.grad = torch.zeros_like(parameter)
        elif set_gradients:
            for parameter, gradient in zip(self.parameters, self.last.gradients, strict=True):
                parameter.grad = None if gradient is None else gradient.clone(memory_format=torch.contiguous_format)
        return loss

    def probe(self, point: Tensor, measure: Measure, *, is_new: bool) -> tuple[float, float | None]:
        """Go to ``point``, and read its loss together with its ``measure``, which a point without an answer lacks.

        A point that ``is_new`` is not compared with those that are known, which saves a wait.
        """
        assign(self.parameters, point)
        loss = self._visit(measure, is_new=is_new)
        return loss, None if self.failed else self._measured[0]

    def return_to(self, evaluation: Evaluation) -> None:
        """Make an earlier evaluation the last, with the parameters at its point."""
        if self.failed or evaluation is not self.last:
            assign(self.parameters, evaluation.point)
        self.last = evaluation

    def restore_best(self) -> None:
        """Put the parameters back to the lowest finite loss seen, and clear their gradients."""
        assign(self.parameters, self._best.point)
        self.last = self._best
        for parameter in self.parameters:
            parameter.grad = None

    def flat_gradient(self, evaluation: Evaluation) -> Tensor:
        """Its gradients in one vector like its point, with zeros for the parameters that have none."""
        pairs = zip(self.parameters, evaluation.gradients, strict=True)
        return flatten(torch.zeros_like(parameter) if gradient is None else gradient for parameter, gradient in pairs)

    def read(self, *numbers: Tensor) -> list[float]:
        """The first rank's values of these scalars, for one wait."""
        together = torch.stack(numbers)
        self._group.synchronize([together])
        return together.tolist()

    def state(self) -> dict[str, Any]:
        return {"point": flatten(self.parameters), "best": tuple(self._best), "last": tuple(self.last)}

    def _visit(self, measure: Measure | None, *, is_new: bool) -> float:
        """The loss where the parameters are."""
        self._group.synchronize(self.parameters)
        point = flatten(self.parameters)
        found = None if is_new else self._look_up(point)
        if found is not None and measure is not None:
            self._measured = self.read(measure(found))
        token = _tried.set(self._loss)
        try:
            self.last = found or self._evaluate(point, measure)
        except NO_ANSWER:
            self.failed = True
            return self._best.loss + abs(self.last.loss - self._best.loss) + max(1.0, abs(self._best.loss))
        finally:
            _tried.reset(token)
        self.failed = False
        if self.last.loss < self._best.loss:
            self._best = self.last
        return self.last.loss

    def _look_up(self, point: Tensor) -> Evaluation | None:
        """An optimiser asks again for the point that its last step ended on, and a short step is lost in rounding."""
        known = self.last, self._best
        matches = torch.stack([(each.point == point).all() for each in known]).tolist()
        return known[matches.index(True)] if any(matches) else None

    def _evaluate(self, point: Tensor, measure: Measure | None = None) -> Evaluation:
        gradients: Sequence[Tensor | None] = [None] * len(self.parameters)
        with self._group.agreement(), torch.enable_grad():
            loss = self._loss()
            if loss.requires_grad:
                gradients = torch.autograd.grad(loss, self.parameters, allow_unused=True)
        self._group.synchronize([gradient for gradient in gradients if gradient is not None])
        found = Evaluation(point, math.nan, gradients)
        # An optimiser squares the gradient, so one that overflows when squared is of no use either.
        numbers = loss.detach().reshape(()), self.flat_gradient(found).square().sum()
        value, norm, *self._measured = self.read(*numbers, *([] if measure is None else [measure(found)]))
        if not (math.isfinite(value) and math.isfinite(norm)):
            raise NumericalError("The loss or its gradient is not finite. Check the parameters and their priors.")
        return found._replace(loss=value)
