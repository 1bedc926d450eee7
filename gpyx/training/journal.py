"""What a fit has done so far, as entries with which a later run of the same schedule skips that work.

A resumed fit starts its schedule from the top, on the model as the first run found it. Each stage asks the journal for
an entry of the same kind that began at the same parameters. So no schedule needs to know how far it got, and a stage
whose start has changed, as after a larger ``max_iter``, finds none and is run anew.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from .._files import on_device
from .._warn import filtered, holding_back, warn
from ..exceptions import GpyxWarning
from .values import alike, assign, flatten

Entry = dict[str, Any]
"""It has a ``kind`` and a ``start``. That of a stage which can go further also has an ``objective``."""
Result = TypeVar("Result")

# What a schedule computes between its stages may be rounded otherwise on another machine.
_SAME_START = 1e-4


class Subject(Protocol):
    """The model of a fit, as a checkpoint sees it. Everything that it gives is storable."""

    device: torch.device

    def parameters(self) -> Iterator[Any]: ...

    def data_digest(self) -> int:
        """32 bits that tell this process's rows from others."""

    def traits(self) -> dict[str, Any]:
        """What makes it this model, under names that suit a message."""

    def starting_values(self) -> dict[str, Tensor]:
        """The values that differ between two runs of a script only if the script draws them itself."""

    def checked_loss(self) -> Tensor:
        """The loss, or NaN, without any effect on later evaluations."""

    def seeds(self) -> dict[str, Any]:
        """The state of its random streams."""

    def state(self) -> dict[str, Any]:
        """Its tensors, seeds and whatever else decides how a fit goes."""

    def load(self, state: dict[str, Any]) -> None:
        """Take a :meth:`state`, or some of its entries."""

    def row_state(self) -> dict[str, Any]:
        """What it keeps for each row to save work."""

    def load_row_state(self, state: dict[str, Any]) -> None: ...


class Journal:
    """The entries of this run, and those of an earlier one that this has not come to. ``changed`` hears of new ones.

    A journal without ``changed`` only replays. Entries never change once they are in it.
    """

    def __init__(
        self,
        subject: Subject,
        earlier: Sequence[Entry],
        changed: Callable[[], None] | None,
        *,
        max_iter: int,
        keeps_rows: bool,
    ) -> None:
        self._subject, self._changed, self._keeps_rows = subject, changed, keeps_rows
        self._done: list[Entry] = []
        self._pending = list(earlier)
        self._warned: set[str] = set()
        self.max_iter = max_iter
        """The user's. A stage that ends there may be asked to go further."""

    @property
    def records(self) -> bool:
        return self._changed is not None

    def entries(self) -> list[Entry]:
        return [*self._done, *self._pending]

    def drop_unused(self) -> None:
        """Forget the earlier entries that this run has not come to."""
        self._pending = []

    def find(self, kind: str, parameters: Sequence[Tensor]) -> tuple[Entry, bool]:
        """The entry for work of this ``kind`` from the present ``parameters``, and whether an earlier run made it."""
        start = flatten(parameters)
        for index, entry in enumerate(self._pending):
            if entry["kind"] == kind and alike(entry["start"], start, _SAME_START):
                self._done.append(entry)
                del self._pending[index]
                assign(parameters, entry["start"])
                self._subject.load_row_state(entry.get("rows", {}))
                return entry, True
        return {"kind": kind, "start": start}, False

    def record(self, entry: Entry, *, since: int) -> None:
        """Put ``entry`` in place of those from position ``since`` on."""
        if self._changed is None:
            return
        rows = self._subject.row_state() if self._keeps_rows else {}
        self._pending = [*map(_without_rows, self._pending)]
        self._done = [*map(_without_rows, self._done[:since]), {**entry, "rows": rows}]
        self._changed()

    @property
    def position(self) -> int:
        """The index that the next entry will have."""
        return len(self._done)

    def checkpointed_step(self, label: str, action: Callable[[], Result]) -> Result:
        """The stored outcome of ``action`` if an earlier run reached this state. Otherwise run it, and record that."""
        subject, since = self._subject, self.position
        entry, found = self.find(repr((label, subject.seeds())), list(subject.parameters()))
        if found:
            subject.load(entry["changes"])
            return on_device(entry["result"], subject.device)
        if not self.records:
            return action()
        before, result = subject.state(), action()
        if not any("objective" in inner for inner in self._done[since:]):  # else a larger max_iter changes the result
            changes = {name: new for name, new in subject.state().items() if not alike(before.get(name), new, 0.0)}
            self.record({**entry, "changes": changes, "result": on_device(result, subject.device)}, since=since)
        return result

    def warn(self, message: str) -> None:
        """Once. No filter drops it or makes it an error, which would end a long fit, or one process of several."""
        if message not in self._warned:
            self._warned.add(message)
            with filtered("always", GpyxWarning), holding_back(None):
                warn(message)


def _without_rows(entry: Entry) -> Entry:
    return {name: value for name, value in entry.items() if name != "rows"} if "rows" in entry else entry
