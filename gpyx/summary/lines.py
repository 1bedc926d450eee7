"""The lines of a summary as text, which stays short for any number of inputs and models."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

MOST = 6
"""Of values in a line, of a kernel's parts, and of other parameters."""
_WIDTH, _LABEL_WIDTH, _NAME_WIDTH, _MOST_ROWS = 100, 24, 24, 4


class Line(NamedTuple):
    """``values`` are (models, columns), and several models are shown as a range. Without any, ``note`` is the text."""

    label: str
    note: str
    values: Tensor | None = None
    names: Sequence[str] = ()
    order: Tensor | None = None
    """The columns, the most telling first, for when they are too many."""
    digits: int = 4

    def text(self) -> str:
        if self.values is None:
            return self.note
        count = self.values.shape[-1]
        shown = range(count) if count <= MOST or self.order is None else self.order.tolist()
        items = [span(self.values[:, index], self.digits) for index in shown[:MOST]]
        if self.names:
            items = [f"{self.names[index]}={item}" for index, item in zip(shown, items, strict=False)]
        return listed(items, count) + (f" ({self.note})" if self.note else "")


def laid_out(lines: Sequence[Line]) -> list[str]:
    """Labels and texts in two columns."""
    width = min(max(len(line.label) for line in lines), _LABEL_WIDTH) + 4
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent=" " * width, break_on_hyphens=False, max_lines=_MOST_ROWS, placeholder=" ..."
    )
    return [wrapper.fill(f"  {line.label}  ".ljust(width) + line.text()) for line in lines]


def table(values: Tensor, columns: int = -1, *, models: int = -1) -> Tensor:
    """Values as a line takes them."""
    return values.detach().reshape(models, columns).cpu().double()


def span(values: Tensor, digits: int = 4) -> str:
    low, high = (f"{float(end):.{digits}g}" for end in values.aminmax())
    return low if low == high else f"{low} to {high}"


def short_names(given: Sequence[Any] | None, count: int, letter: str) -> list[str]:
    """The names of columns, or else their positions."""
    if given is None:
        return [f"{letter}{index}" for index in range(count)]
    return [name if len(name) <= _NAME_WIDTH else f"{name[: _NAME_WIDTH - 3]}..." for name in map(str, given)]


def listed(items: Sequence[str], count: int) -> str:
    return ", ".join(items) + (f" and {count - len(items)} more" if count > len(items) else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
