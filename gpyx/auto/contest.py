"""How a richer model is judged against a plainer one: by the density and the error of rows that are left out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch

from .._trials import muted
from .._warn import Held, holding_back, warn
from ..exceptions import NumericalError
from ..likelihoods import HeteroskedasticLikelihood
from ..transforms.rounding import Rounding
from .parts import count_ties
from .task import Task

_LEAST_GAIN = 0.01
"""In log density for each target. Less does not show in a prediction."""
_MOST_LOSS = 0.04
"""The share by which a richer model may raise the RMSE."""


class Scores(NamedTuple):
    """The mean log ``density`` of left-out targets, and the root mean squared ``error`` in standard deviations of y."""

    density: float
    capped_density: float
    """The same if no rounded value can be more than certain, so that nothing is gained by piling density on ties."""
    error: float

    def gain_over(self, other: "Scores") -> float:
        return min(self.density - other.density, self.capped_density - other.capped_density)


@dataclass
class Candidate:
    """A fitted model, and the warnings of its fit, which matter only if it wins."""

    model: Any
    held_back: list[Held]

    @classmethod
    def fitted(cls, task: Task, model: Any) -> "Candidate":
        held: list[Held] = []
        with holding_back(held):
            return cls(task.fit(model), held)

    def accept(self) -> Any:
        """The model, after its warnings have been given."""
        for text, category in self.held_back:
            warn(text, category)
        return self.model

    @cached_property
    @torch.no_grad()
    def scores(self) -> Scores:
        """By leave-one-out. The noise's weights have seen those rows, so the density pays Akaike's price for them."""
        model, rows = self.model, self.model._rows.take(slice(None))
        with muted():
            prediction = model.loo()
        densities, price = prediction.log_prob(rows.y).view_as(rows.y), 0.0
        capped = densities.minimum(-Rounding.of(rows.y).step.log()) if count_ties(rows.y) else densities
        if isinstance(model.likelihood, HeteroskedasticLikelihood):
            price = float(model.likelihood.degrees_of_freedom(model._standardize_x(rows.x))) / rows.num_targets
        errors = (prediction.mean.view_as(rows.y) - rows.y) / rows.statistics[1].units().scale
        return Scores(
            float(densities.mean()) - price, float(capped.mean()) - price, float(errors.square().mean().sqrt())
        )


class Contest:
    """The ``best`` candidate so far. Each rival is that model with one more part."""

    def __init__(self, task: Task, plain: Candidate) -> None:
        self._task, self.best = task, plain
        self._least_error = math.inf

    def challenge(self, label: str, part: str, build: Callable[[Any], Any]) -> bool:
        """Fit the rival that ``build`` makes of the best model, and keep it if it gains density and keeps the mean.

        The summary gives the verdict on this ``part`` in a line with this ``label``.
        """
        try:
            rival = Candidate.fitted(self._task, build(self.best.model))
            self._least_error = min(self._least_error, self.best.scores.error)
            gain, loss = rival.scores.gain_over(self.best.scores), rival.scores.error / self._least_error - 1
        except (NumericalError, ValueError, ZeroDivisionError):  # such as a mean that does not exist
            self._task.choices[label] = f"left out {part}, which gave no finite score"
            return False
        # On few rows the RMSE is itself uncertain, by about 1/√n of its size.
        is_kept = gain > _LEAST_GAIN and loss < max(_MOST_LOSS, 1 / math.sqrt(len(rival.model._rows)))
        effect = f"{gain:+.2f} in log density and {loss:+.0%} in RMSE on left-out rows"
        self._task.choices[label] = f"{'kept' if is_kept else 'left out'} {part}: {effect}"
        if is_kept:
            self.best = rival
        return is_kept
