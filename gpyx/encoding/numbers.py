"""The encoding of numbers and durations: as they are unless their tails are long, with the centre for a gap."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..data.rows import SAMPLE_ROWS, choose_rows
from .coder import GAP, INDICATOR_SCALE, Coder, Output, wrong_kind
from .columns import Column
from .tails import FEW_VALUES, choose_map
from .text import first_non_number, read_durations


def require_no_infinity(column: Column) -> None:
    if column.levels is None and (infinite := np.isinf(column.values)).any():
        row = infinite.argmax()
        raise column.error(
            f"must be finite, but is {column.values[row]} at row {row}. Replace each infinity by a number, or by NaN "
            "for a missing value."
        )


@dataclass(frozen=True, eq=False)
class Numbers(Coder):
    centre: float
    """The median, which stands in for a gap."""
    asinh: tuple[float, float] | None
    step: float
    """The least difference between the values of a column that has few, and otherwise 0."""
    varies: bool
    marks_gaps: bool
    durations: bool

    @classmethod
    def fit(
        cls, values: np.ndarray, *, marks_gaps: bool = False, durations: bool = False, gentle: bool = False
    ) -> Self:
        """``values`` may have gaps, but not only gaps."""
        gaps = np.isnan(values)
        values = (values[~gaps] if gaps.any() else values).astype(np.float64, copy=False)
        low, high = float(values.min()), float(values.max())
        size = max(abs(low), abs(high))
        if high - low <= 4 * np.finfo(float).eps * size:
            return cls(low, None, 0.0, False, marks_gaps, durations)
        unit = 2.0 ** (np.frexp(size)[1] - 1)  # in which no square overflows
        sample = values if len(values) <= SAMPLE_ROWS else values[choose_rows(len(values), SAMPLE_ROWS, 0).numpy()]
        sample = np.sort(sample)
        found = choose_map(sample / unit, float((values / unit).std()), gentle=gentle)
        asinh = None if found is None else (float(found[0] * unit), float(found[1] * unit))
        distinct = np.unique([low, high, *np.unique(sample)[: FEW_VALUES + 1]])
        step = float(np.diff(distinct).min()) if found is None and len(distinct) <= FEW_VALUES else 0.0
        return cls(float(np.median(sample)), asinh, step, True, marks_gaps, durations)

    def outputs(self) -> list[Output]:
        value = Output("{}" if self.asinh is None else "asinh({})", "number", INDICATOR_SCALE * self.step)
        return [value] * self.varies + [GAP] * self.marks_gaps

    def encode(self, column: Column, training: bool) -> list[np.ndarray | Tensor]:
        column = self._read(column.as_values())
        require_no_infinity(column)
        return self.encode_values(column.values if column.tensor is None else column.tensor)

    def encode_values(self, values: np.ndarray | Tensor) -> list[np.ndarray | Tensor]:
        if not isinstance(values, Tensor):
            values = torch.from_numpy(np.require(values, np.float64, ["C", "W", "E"]))
        gaps = values.isnan()
        filled = values.masked_fill(gaps, self.centre) if gaps.any() else values
        return [*[self.forward(filled)] * self.varies, *[gaps] * self.marks_gaps]

    def forward(self, raw: Tensor) -> Tensor:
        return raw if self.asinh is None else ((raw - self.asinh[0]) / self.asinh[1]).asinh()

    def inverse(self, encoded: Tensor) -> Tensor:
        return encoded if self.asinh is None else self.asinh[0] + self.asinh[1] * encoded.sinh()

    def _read(self, column: Column) -> Column:
        """A new column as numbers, in the units of the training column."""
        if self.durations:
            column = (read_durations(column) if column.kind == "text" else None) or column
            if column.kind != "durations" and not column.gaps.all():
                raise wrong_kind(column, "durations", "Convert it to durations, so that its unit is known.")
        elif column.kind == "text":
            raise column.error(
                f"held numbers in training, but now holds text, such as {column.example(first_non_number(column))}. "
                "Convert it to numbers, with missing values for the rest."
            )
        elif column.kind not in ("numbers", "booleans") and not column.gaps.all():
            raise wrong_kind(column, "numbers", "Convert it to numbers, in the units of the training column.")
        levels: Any = column.levels
        return column if levels is None else Column(column.name, "numbers", column.spread(np.array(levels, float)))

    def describe(self) -> str:
        words = ("duration in seconds" if self.durations else "number") if self.varies else "constant"
        if self.asinh is not None:
            centre, scale = self.asinh
            words += f", as asinh((x {'+' if centre < 0 else '-'} {abs(centre):.4g}) / {scale:.4g})"
        return words
