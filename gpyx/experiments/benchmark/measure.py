"""Checking one family's answers on a device against float64 on the CPU, and timing its step there."""

import math
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from ..._warn import Held, filtered, holding_back
from ...exceptions import PrecisionWarning
from ...models.base import Model
from ...training.values import flatten
from .families import Family
from .timing import Task, alternate, median_ratio
from .yardsticks import products_task, regression_data

TOLERANCES = {
    torch.float64: {"loss": 1e-6, "gradient": 1e-4, "prediction": 1e-4, "fit": 0.05},
    torch.float32: {"loss": 1e-3, "gradient": 1e-2, "prediction": 1e-2, "fit": 0.2},
}
"""The largest differences that pass. That of a fit is wide, as rounding can send a search another way."""
_CPU = torch.device("cpu")
_CHECK_FEATURES = 96
"""Enough to take the hand-written backward passes, which the smallest problems do without."""
_CHECK_DIMS, _NEW_ROWS = 5, 40
_FIT_ITERATIONS = 5
_CPU_ROUNDS, _ACCELERATOR_ROUNDS, _ACCELERATOR_CALLS = 3, 7, 3


@dataclass
class Outcome:
    """One row of the table. What was not measured is ``None``."""

    family: str
    status: Literal["ok", "disagrees", "raised"] = "ok"
    differences: dict[str, float | None] = field(default_factory=dict)
    """From float64 on the CPU. One that is not finite is ``None``."""
    rows: int | None = None
    features: int | None = None
    seconds: float | None = None
    floors: float | None = None
    gpytorch_seconds: float | None = None
    speedup: float | None = None
    notes: list[str] = field(default_factory=list)


def measure(family: Family, device: torch.device, dtype: torch.dtype) -> Outcome:
    """Check and time a family. Whatever it raises becomes part of the outcome."""
    outcome = Outcome(family.name)
    try:
        with filtered("ignore"):
            for name, difference in _differences(family, device, dtype):
                outcome.differences[name] = difference if math.isfinite(difference) else None
                if not difference <= (limit := TOLERANCES[dtype][name]):
                    outcome.status = "disagrees"
                    outcome.notes.append(f"The {name} differs by {difference:.2g}, where {limit:g} is allowed.")
            _time(family, device, dtype, outcome)
    except Exception as error:
        outcome.status = "raised"
        outcome.notes.append(_one_line(error))
    return outcome


def _one_line(error: Exception) -> str:
    return " ".join([f"{type(error).__name__}:", *str(error).split()])


def _build(family: Family, x: Tensor, y: Tensor, features: int, device: torch.device, dtype: torch.dtype) -> Model:
    return family.model(x, family.targets(y), **family.options(features), dtype=dtype, device=device, seed=0)


def _differences(family: Family, device: torch.device, dtype: torch.dtype) -> Iterator[tuple[str, float]]:
    """The loss in nats a row, the gradient as a share of its length, and log densities of new rows in nats."""
    x, y = regression_data(family.size.checked_rows + _NEW_ROWS, _CHECK_DIMS)

    def pair() -> tuple[Model, ...]:
        places = (device, dtype), (_CPU, torch.float64)
        return tuple(_build(family, x[_NEW_ROWS:], y[_NEW_ROWS:], _CHECK_FEATURES, *place) for place in places)

    @torch.no_grad()
    def log_densities(model: Model) -> Tensor:
        return model.predict(x[:_NEW_ROWS]).log_prob(family.targets(y[:_NEW_ROWS])).cpu().double()

    model, reference = pair()
    model.load_state_dict(reference.state_dict())
    (loss, gradient), (right_loss, right_gradient) = _loss_and_gradient(model), _loss_and_gradient(reference)
    yield "loss", abs(loss - right_loss) / family.size.checked_rows
    yield "gradient", float((gradient - right_gradient).norm() / right_gradient.norm())
    yield "prediction", float((log_densities(model) - log_densities(reference)).abs().max())
    # New models, since one that was given its values would not search for a start.
    own, right = (log_densities(each.fit(max_iter=_FIT_ITERATIONS, progress=False)) for each in pair())
    yield "fit", float((own - right).mean().abs())


def _loss_and_gradient(model: Model) -> tuple[float, Tensor]:
    loss, trainable = model.loss(), [parameter for parameter in model.parameters() if parameter.requires_grad]
    return loss.item(), flatten(torch.autograd.grad(loss, trainable, materialize_grads=True)).cpu().double()


def _time(family: Family, device: torch.device, dtype: torch.dtype, outcome: Outcome) -> None:
    is_cpu, features = device.type == "cpu", family.size.features
    rows = family.size.cpu_rows if is_cpu else family.size.accelerator_rows
    outcome.rows, outcome.features = rows, features or None
    x, y = regression_data(rows, device=device)
    model, x, y = _build(family, x, y, features, device, dtype), x.to(dtype), y.to(dtype)
    tasks: dict[str, Task] = {"gpyx": lambda: model.loss().backward()}
    if family.floor is not None:
        tasks["floor"] = products_task(family.floor(rows, features), x)
    rounds, calls = (_CPU_ROUNDS, 1) if is_cpu else (_ACCELERATOR_ROUNDS, _ACCELERATOR_CALLS)
    with _noting_fall_back(outcome):
        for task in tasks.values():
            task()
        if family.rival is not None:
            try:
                rival = family.rival(x, family.targets(y), features)
                rival()
                tasks["GPyTorch"] = rival
            except Exception as error:  # such as running out of memory, which is no fault of the family's
                outcome.notes.append(f"GPyTorch raised {_one_line(error)}")
        times = alternate(tasks, rounds, calls, warm_up=False, device=device)
    outcome.seconds = statistics.median(times["gpyx"])
    if "floor" in times:
        outcome.floors = median_ratio(times["gpyx"], times["floor"])
    if "GPyTorch" in times:
        outcome.gpytorch_seconds = statistics.median(times["GPyTorch"])
        outcome.speedup = median_ratio(times["GPyTorch"], times["gpyx"])


@contextmanager
def _noting_fall_back(outcome: Outcome) -> Iterator[None]:
    held: list[Held] = []
    with holding_back(held):
        yield
    if any(warning.category is PrecisionWarning for warning in held):
        outcome.notes.append("The timed step took its products again in float64.")
