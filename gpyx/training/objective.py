"""A loss as an optimiser's closure that survives bad steps and remembers the best one."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._files import on_device
from .._group import NO_ANSWER, Group
from ..exceptions import NumericalError
from .values import assign, flatten


class _Evaluation(NamedTuple):
    point: Tensor
    loss: float
    gradients: Sequence[Tensor | None]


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
        self._loss, self._parameters, self._group = loss, parameters, group
        self.failed = False
        """Whether the last call found no finite answer."""
        if state is None:
            self._best = self._last = self._evaluate(flatten(parameters))  # a failure here is the caller's to see
        else:
            state = on_device(state, parameters[0].device)
            self._best, self._last = _Evaluation(*state["best"]), _Evaluation(*state["last"])
            assign(parameters, state["point"])

    @property
    def best_loss(self) -> float:
        return self._best.loss

    @property
    def best_point(self) -> Tensor:
        return self._best.point

    def __call__(self, *, set_gradients: bool = True) -> float:
        self._group.synchronize(self._parameters)
        # L-BFGS starts each iteration by asking again for the point that its line search ended on.
        point = flatten(self._parameters)
        found = next((known for known in (self._last, self._best) if torch.equal(known.point, point)), None)
        try:
            self._last = found or self._evaluate(point)
        except NO_ANSWER:
            self.failed = True
            for parameter in self._parameters:
                parameter.grad = torch.zeros_like(parameter)
            return self._best.loss + abs(self._last.loss - self._best.loss) + max(1.0, abs(self._best.loss))
        self.failed = False
        if self._last.loss < self._best.loss:
            self._best = self._last
        if set_gradients:
            for parameter, gradient in zip(self._parameters, self._last.gradients, strict=True):
                parameter.grad = None if gradient is None else gradient.clone(memory_format=torch.contiguous_format)
        return self._last.loss

    def restore_best(self) -> None:
        """Put the parameters back to the lowest finite loss seen, and clear their gradients."""
        assign(self._parameters, self._best.point)
        for parameter in self._parameters:
            parameter.grad = None

    def state(self) -> dict[str, Any]:
        return {"point": flatten(self._parameters), "best": tuple(self._best), "last": tuple(self._last)}

    @torch.enable_grad()
    def _evaluate(self, point: Tensor) -> _Evaluation:
        gradients: Sequence[Tensor | None] = [None] * len(self._parameters)
        with self._group.agreement():
            loss = self._loss()
            if loss.requires_grad:
                gradients = torch.autograd.grad(loss, self._parameters, allow_unused=True)
        results = [loss.detach(), *(gradient for gradient in gradients if gradient is not None)]
        self._group.synchronize(results)
        size = torch.cat([result.reshape(-1) for result in results])
        # An optimiser squares the gradient, so one that overflows when squared is of no use either.
        value, norm = torch.stack([size[0], size[1:].square().sum()]).tolist()
        if not (math.isfinite(value) and math.isfinite(norm)):
            raise NumericalError("The loss or its gradient is not finite. Check the parameters and their priors.")
        return _Evaluation(point, value, gradients)
