"""One stage of a fit, which goes on from its entry in a journal and keeps that entry up to date."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .._files import on_device
from .._group import Group
from .bounds import Bounds
from .descent import Descent, load_optimizer_state, optimizer_state
from .history import History, StopReason
from .journal import Entry, Journal
from .objective import Objective
from .values import assign, storable


class Stage:
    """Making one puts back what an earlier run left of ``optimizer`` and ``until``. Without a journal it starts anew.

    Args:
        kind: What tells the stage from others with the same start.
        parameters: All those of its model, trainable or not.
        lasting: Whether ``optimizer`` goes on to later stages.
    """

    def __init__(
        self,
        journal: Journal | None,
        kind: tuple[Any, ...],
        parameters: Sequence[Tensor],
        optimizer: Optimizer,
        *,
        lasting: bool,
        until: Callable[[], bool] | None,
    ) -> None:
        self._journal, self._optimizer, self._lasting, self._until = journal, optimizer, lasting, until
        self._trainable = [parameter for parameter in parameters if parameter.requires_grad]
        self._entry: Entry = {}
        if journal is None:
            return
        self._rule: dict[str, Any] = getattr(getattr(until, "__self__", until), "__dict__", {})
        self._position = journal.position
        layout = [(*parameter.shape, parameter.requires_grad) for parameter in parameters]
        self._entry = journal.find(repr((*kind, layout)), parameters)[0]
        self._rule.update(on_device(self._entry.get("rule", {}), parameters[0].device))
        if "optimizer" in self._entry:
            load_optimizer_state(optimizer, self._entry["optimizer"])

    def is_settled(self, max_iter: int) -> bool:
        """Whether an earlier run ended the stage, and ``max_iter`` takes it no further."""
        entry = self._entry
        return "reason" in entry and not ("objective" in entry and entry["iterations"] < max_iter)

    def replay(self, history: History) -> float:
        """Put the parameters and ``history`` where a settled stage ended, and give its best loss."""
        assign(self._trainable, self._entry["end"])
        history.losses += self._entry["losses"]
        history.stop_reason = self._entry["reason"]
        return self._entry["loss"]

    def descent(
        self, loss: Callable[[], Tensor], tolerance: Callable[[int], float], group: Group, bounds: Bounds
    ) -> Descent:
        """The descent of a stage that is not settled, as far as it had come."""
        objective = Objective(loss, self._trainable, group, self._entry.get("objective"))
        descent = Descent(self._optimizer, objective, tolerance, self._until, bounds)
        if "losses" in self._entry:
            descent.load(self._entry)
        return descent

    def record(self, descent: Descent, reason: StopReason | None = None) -> None:
        """Keep the state between two steps, or at the end for this ``reason``."""
        journal, objective = self._journal, descent.objective
        if journal is None or not journal.records:
            return
        entry = {"kind": self._entry["kind"], "start": self._entry["start"], "rule": storable(self._rule)}
        entry.update(descent.state())
        if reason is not None:
            entry.update(reason=reason, end=objective.best_point, loss=objective.best_loss)
        can_go_on = reason is None or (reason == "max_iter" and descent.iterations >= journal.max_iter)
        if can_go_on:
            entry["objective"] = objective.state()
        if can_go_on or self._lasting:
            entry["optimizer"] = optimizer_state(self._optimizer)
            if "state" not in entry["optimizer"]:
                journal.warn(
                    f"The state of {type(self._optimizer).__name__} holds more than tensors, numbers and strings, so "
                    "the checkpoint leaves it out. A resumed fit will go on from the parameters alone."
                )
        journal.record(entry, since=self._position)
