"""What a model prints: a few lines on its parts and their parameters, each with its units.

It reads parameters and stored units only, never the rows or another process. A value is converted to raw units only
for classes whose formula is known here. Those of any other class are shown as that class sees them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch

from .lines import Line, counted, laid_out
from .summarizer import Summarizer

_ENDINGS = {
    "not fitted": "not called",
    "max_iter": "stopped at max_iter",
    "max_knots": "stopped at max_knots",
    "failed": "failed, as its steps led to no finite loss",
}


@torch.no_grad()
def summarize(model: Any) -> str:
    """The text. It never raises, not even for a model whose constructor has not finished."""
    try:
        tables = [list(Summarizer(member).lines()) for member in model._get_components()]
        choices = [Line(*choice) for choice in model._fit_choices]
        return "\n".join([_title(model), *laid_out([*_merged(tables), Line("fit", _ending(model.history)), *choices])])
    except Exception:
        return f"{type(model).__name__}(...)"


def _title(model: Any) -> str:
    rows, (*batch, _, num_dims) = model._rows, model._x_units.scale.shape
    facts = [counted(len(rows), "row") if len(rows) else "for prediction only", counted(num_dims, "input")]
    if rows.group.size > 1:
        facts[0] += f" in {rows.group.size} processes"
    if (members := model._get_components()) != [model]:
        facts.append(counted(len(members), "member"))
    if batch:
        facts.append(f"a batch of {' x '.join(map(str, batch))}")
    place = "" if model.device.type == "cpu" else f" on {model.device}"
    return f"{type(model).__name__}: {', '.join(facts)}, {str(model.dtype).removeprefix('torch.')}{place}"


def _ending(history: Any) -> str:
    course = f", loss {history.losses[0]:.6g} to {history.losses[-1]:.6g}" if history.losses else ""
    return _ENDINGS.get(history.stop_reason, history.stop_reason) + course


def _merged(tables: Sequence[Sequence[Line]]) -> Iterator[Line]:
    """The first member's lines, with the values of all the members that have them."""
    for index, line in enumerate(tables[0]):
        same = [table[index] for table in tables if index < len(table) and table[index][:2] == line[:2]]
        values = [each.values for each in same if each.values is not None and each.names == line.names]
        yield line._replace(values=torch.cat(values)) if values else line
