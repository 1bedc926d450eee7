"""The L-BFGS of ``fit``, which waits for a device once for its direction and once for each evaluation."""

import math
from typing import Any

import torch
from torch import Tensor

from .bounds import Bounds
from .curvature import Curvature, Pair
from .line_search import Trial, WolfeSearch
from .objective import Evaluation, Objective

_LEAST_CURVATURE = 1e-10


class LBFGS(torch.optim.LBFGS):
    """PyTorch's L-BFGS with a strong Wolfe search, and a faster way to take one of its steps: :meth:`iterate`.

    The inherited ``step`` reads back several numbers for each pair that it remembers, and its closure cannot bring the
    slope along with the loss. The two do not share what they have learned.
    """

    state: Any

    def __init__(self, parameters: list[Tensor], memory: int) -> None:
        # One iteration a step, so that a descent sees each. Its own rule decides when to stop.
        options: dict[str, Any] = {"max_iter": 1, "max_eval": 25, "tolerance_change": 1e-12}
        super().__init__(parameters, history_size=memory, line_search_fn="strong_wolfe", **options)

    # The inherited forms of these two import PyTorch's compiler, which takes longer than many a whole fit.
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.param_groups.append({**param_group, **self.defaults})

    def zero_grad(self, set_to_none: bool = True) -> None:
        for parameter in self.param_groups[0]["params"]:
            parameter.grad = None if set_to_none else torch.zeros_like(parameter)

    @torch.no_grad()
    def iterate(self, objective: Objective, bounds: Bounds) -> None:
        """Move ``objective`` from its last evaluation to a lower one, if there is one along the next direction."""
        options, is_first = self.param_groups[0], "curvature" not in self.state
        line, objective.failed = _Line(objective, bounds), False
        gradient = line.gradient
        if not len(gradient):
            return
        direction = self._learn(gradient).direction(gradient)
        sizes = gradient.abs()
        slope, steepest, total, longest = objective.read(
            gradient.dot(direction), sizes.max(), sizes.sum(), direction.abs().max()
        )
        if not (steepest > options["tolerance_grad"] and -math.inf < slope < -options["tolerance_change"]):
            return
        loss = objective.last.loss
        search = WolfeSearch(
            lambda step: line.attempt(direction, slope, step),
            Trial(0.0, loss, slope),
            budget=options["max_eval"],
            shortest=options["tolerance_change"] / longest,
            rounding=torch.finfo(gradient.dtype).eps / 4 * abs(loss),
        )
        found = search.run(min(1.0, 1 / total) if is_first else 1.0)
        change, product = line.settle(found.step), found.step * (found.slope - slope)
        if product > _LEAST_CURVATURE:
            self.state["pair"] = (found.step * direction, change, product)

    def _learn(self, like: Tensor) -> Curvature:
        """The curvature, with the pair of the last step. The state holds plain tuples, as a checkpoint needs."""
        curvature = Curvature(*self.state["curvature"]) if "curvature" in self.state else Curvature.empty(like)
        if "pair" in self.state:
            curvature = curvature.extended(Pair(*self.state.pop("pair")), self.param_groups[0]["history_size"])
        self.state["curvature"] = tuple(curvature)
        return curvature


class _Line:
    """The objective along a line from its last evaluation, in the coordinates of the bounds."""

    def __init__(self, objective: Objective, bounds: Bounds) -> None:
        self._objective, start = objective, objective.last
        self._chart = bounds.chart(objective.parameters, start.point)
        self.gradient = self._gradient(start)
        self._seen = {0.0: start}

    def _gradient(self, evaluation: Evaluation) -> Tensor:
        return self._chart.gradient(evaluation.point, self._objective.flat_gradient(evaluation))

    def attempt(self, direction: Tensor, slope: float, step: float) -> Trial:
        """Evaluate after a ``step`` along the ``direction``, which starts with this ``slope``."""
        objective = self._objective
        point = self._chart.point(self._chart.origin.add(direction, alpha=step))
        # The rise of the slope is the curvature, so it is not left to a difference of two rounded slopes.
        loss, rise = objective.probe(
            point, lambda found: (self._gradient(found) - self.gradient).dot(direction), is_new=len(self._seen) == 1
        )
        if rise is None:
            return Trial(step, loss, 0.0)
        self._seen[step] = objective.last
        return Trial(step, loss, slope + rise)

    def settle(self, step: float) -> Tensor:
        """Leave the objective at a ``step`` that was tried, and give the change of the gradient up to there."""
        self._objective.return_to(self._seen[step])
        return self._gradient(self._seen[step]) - self.gradient
