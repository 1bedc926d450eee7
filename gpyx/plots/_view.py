"""What a plot shows of a model: one batch member and one column of y, with its rows, names and ranges as arrays.

The plots work on this view, so they need not deal with batches, devices or standardised units themselves.
"""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from .._arrays import as_float64, require
from .._checks import check_count, suggest
from ..data.rows import Rows, choose_rows
from ..distributions import Binary, Normal, Prediction
from ..encoding.classes import Classes
from ..models import MultitaskGP
from ..models.base import Model
from ..observation.classes import ClassObservation
from ..observation.tasks import entries_of
from ._drawing import literal, to_array


def position(key: Any, names: Sequence[Hashable] | None, count: int, argument: str) -> int:
    """The place of a column that is given by name, or else by position."""
    if names is not None and isinstance(key, Hashable) and key in names:
        return names.index(key)
    if isinstance(key, Integral) and not isinstance(key, bool) and -count <= int(key) < count:
        return int(key) % count
    if names is not None and isinstance(key, str):
        raise ValueError(f"Unknown {argument} {key!r}. {suggest(key, map(str, names))}")
    raise ValueError(
        f"{argument} must be a position from 0 to {count - 1}{' or a name' if names else ''}, got {key!r}."
    )


def _member(member: Any, batch: torch.Size) -> tuple[int, ...]:
    index = () if member is None else tuple(member) if isinstance(member, tuple | list) else (member,)
    if len(index) != len(batch):
        if not batch:
            raise ValueError("member is for a batch of models, and this is one model. Leave it out.")
        first = 0 if len(batch) == 1 else (0,) * len(batch)
        raise ValueError(f"A plot shows one of this batch of {tuple(batch)} models. Choose it, as in member={first}.")
    return tuple(position(key, None, size, "member") for key, size in zip(index, batch, strict=True))


def _rows_of_task(rows: Rows, task: int) -> Rows:
    """Those at which it was observed, with any known noise of its own."""
    own = Rows(rows.x, rows.y, {name: table[:, task, None] for name, table in rows.per_row.items()})
    return own.take(entries_of(rows).rows[task]) if len(rows) else own


class View:
    """What a plot shows of a model. Rows and grids are arrays in raw units, without the batch."""

    def __init__(self, model: Any, member: Any = None, output: Any = None) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be one of gpyx's, such as gpyx.GP(x, y), got {type(model).__name__}.")
        self.model: Any = model
        self.parts: list[Any] = model._get_components()
        """The models that have a kernel and a likelihood: those of a mixture, or else the model itself."""
        self.rows = model._rows.sample()
        """The rows that may be shown, and that give ranges and medians. A model saved for prediction has none."""
        self._inputs = self.rows.x
        """Those that give the ranges, which for one of several tasks are also those of the others."""
        self.member = _member(member, self.rows.batch_shape)
        self.num_dims, self.num_outputs = self.rows.x.shape[-1], self.rows.y.shape[-1]
        if output is None and self.num_outputs > 1:
            raise ValueError(f"A plot shows one of the {self.num_outputs} columns of y. Choose it, as in output=0.")
        observation = model._get_observation()
        self.classes = observation.classes.classes if isinstance(observation, ClassObservation) else ()
        """Those of a classifier by regression. Of more than two, a plot shows the class ``output`` against the rest."""
        self.shown_class: int | None = None
        if len(self.classes) > 2 and output is not None:
            self.shown_class, output = self.classes.index(output) if output in self.classes else -1, None
        names = model.tasks if isinstance(model, MultitaskGP) else model._y_labels
        self.output = 0 if output is None else position(output, names, self.num_outputs, "output")
        self.num_rows = len(model._rows)
        if isinstance(model, MultitaskGP):
            own = _rows_of_task(model._rows, self.output)
            self.rows, self.num_rows = own.sample(), len(own)

    def predict(self, grid: np.ndarray, latent: bool, per_row: Mapping[str, float]) -> Prediction:
        """The model's prediction at a grid. Of more than two classes, it is that of the one that is shown."""
        if len(self.classes) <= 2:
            return self.model.predict(self.inputs(grid), latent, **per_row)
        if self.shown_class in (None, -1):
            raise ValueError(
                f"This plot shows one of the classes {Classes(self.classes)}. Choose it, as in "
                f"output={self.classes[0]!r}."
            )
        prediction, code = self.model.predict(self.inputs(grid), latent, **per_row), self.shown_class
        if latent:
            return Normal(prediction.mean[..., code], prediction.variance[..., code])
        return Binary(prediction.probabilities[..., code].logit(), Classes(("others", self.classes[code or 0])))

    def columns(
        self, keys: Any, default: int, counts: Sequence[int] | None = None, *, among: int | None = None
    ) -> list[int]:
        """The places of one input or of a list, or else of the first ``default``. Their number is in ``counts``.

        With ``among`` they are not inputs, but some of so many unnamed columns.
        """
        names, total = (self.model._x_names, self.num_dims) if among is None else (None, among)
        if keys is None:
            return self.first_places(default) if among is None else list(range(min(default, total)))
        several = (
            np.iterable(keys) and not isinstance(keys, str) and not (isinstance(keys, tuple) and keys in (names or ()))
        )
        keys_given = keys if several else [keys]
        places = [self.place(key) if among is None else position(key, None, among, "column") for key in keys_given]
        if not places or len(set(places)) < len(places) or (counts is not None and len(places) not in counts):
            number = "one or more" if counts is None else " or ".join(map(str, counts))
            raise ValueError(f"This plot shows {number} of the inputs, each once, but was given {keys!r}.")
        return places

    def place(self, key: Any) -> int:
        """The place of an input that is given by name or position."""
        return position(key, self.model._x_names, self.num_dims, "column")

    def first_places(self, count: int) -> list[int]:
        return list(range(min(count, self.num_dims)))

    def inputs(self, x: np.ndarray) -> Any:
        """Rows or a grid as the model's methods take them."""
        return self.model._mark_encoded(x)

    def on_axis(self, place: int, values: np.ndarray) -> np.ndarray:
        """Where values of an input are drawn."""
        return values

    def on_axes(self, places: Sequence[int], rows: np.ndarray) -> np.ndarray:
        """Where rows of these inputs, (n, c), are drawn."""
        return np.stack([self.on_axis(place, values) for place, values in zip(places, rows.T, strict=True)], -1)

    def axis_label(self, place: int) -> str:
        """The name of what :meth:`on_axis` gives."""
        return self.x_label(place)

    def scale_axes(self, ax: Axes, places: Sequence[int]) -> None:
        """Set the scale and the ticks of the horizontal axis, and for two inputs of the vertical one. Call it last."""

    def levels(self, place: int, at: Any) -> tuple[str, list[str], np.ndarray] | None:
        """If an input is categorical: its name, its levels, and the slice with a row for each."""
        return None

    def x_label(self, column: int) -> str:
        if self.model._x_names is not None:
            return literal(self.model._x_names[column])
        return "x" if self.num_dims == 1 else f"x[{column}]"

    @property
    def y_label(self) -> str:
        if self.model._y_labels is not None:
            return literal(self.model._y_labels[self.output])
        return "y" if self.num_outputs == 1 else f"y[{self.output}]"

    @property
    def latent_label(self) -> str:
        if not self.model._has_additive_noise():
            return "latent function"
        return self.y_label if self.model.transform is None else f"g({self.y_label})"

    def sample(self, max_rows: int) -> Tensor:
        """The numbers of at most so many rows, drawn at random, and always the same."""
        return choose_rows(len(self.rows), min(check_count("max_rows", max_rows, minimum=0), len(self.rows)), 0)

    def take(self, table: Tensor, rows: Tensor) -> np.ndarray:
        """These rows of x, y or a per-row quantity."""
        table = table.expand(*self.rows.batch_shape, len(self.rows), -1)[self.member]
        return to_array(table[rows.to(table.device)])

    def data(self, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The inputs, (n, d), and the targets, (n,), of these rows."""
        y = self.take(self.rows.y, rows)[:, self.output]
        return self.take(self.rows.x, rows), y if self.shown_class is None else (y == self.shown_class).astype(float)

    def data_label(self, shown: int) -> str:
        return "data" if shown == self.num_rows else f"{shown:,} of {self.num_rows:,} rows"

    def require_rows(self, need: str) -> None:
        if not len(self.rows):
            raise ValueError(f"This model was saved for prediction alone, without its rows. {need}")

    def median(self, table: Tensor) -> np.ndarray:
        """A middle row's value in each column. It is one that occurs, which suits columns of indicators."""
        return np.quantile(self.take(table, torch.arange(len(self.rows))), 0.5, axis=0, method="lower")

    def pick(self, values: Tensor) -> np.ndarray:
        """This member and output of a result that is shaped like y."""
        values = values[self.member]
        return to_array(values if self.num_outputs == 1 else values[..., self.output])

    def box(self, columns: Sequence[int], bounds: Any, margin: float = 0.0) -> np.ndarray:
        """The lower and the upper end of these inputs, (2, c): ``bounds``, or their range and a margin."""
        if bounds is None:
            self.require_rows("Give the plot's bounds=.")
            return widened(to_array(torch.stack(self._inputs[self.member].aminmax(dim=0)))[:, columns], margin)
        return read_bounds(bounds, len(columns))

    def slice(self, columns: Sequence[int], values: Sequence[np.ndarray], at: Any) -> np.ndarray:
        """Rows with ``values`` in these columns. The others are as ``at`` says, or else at their medians."""
        if not isinstance(at, Mapping | None) and not hasattr(at, "items"):
            raise TypeError(f"at must map inputs to their values, as in at={{0: 1.5}}, got {type(at).__name__}.")
        row = self.typical_row()
        for key, value in () if at is None else at.items():
            self.hold(row, key, value, columns)
        grid = np.tile(row, (values[0].size, 1))
        for place, value in zip(columns, values, strict=True):
            self.vary(grid, place, value.ravel())
        if np.isnan(grid).any():
            self.require_rows("Give at= a value for each input that is not on an axis.")
        return grid

    def typical_row(self) -> np.ndarray:
        return self.median(self.rows.x) if len(self.rows) else np.full(self.num_dims, np.nan)

    def hold(self, row: np.ndarray, key: Any, value: Any, columns: Sequence[int]) -> None:
        """Write one entry of ``at`` to the row."""
        column, number = self.place(key), as_float64(value, "at")
        if column in columns or number.numel() != 1 or not number.isfinite().all():
            raise ValueError(f"at gives one finite value to inputs that are not on an axis, got {key!r}: {value!r}.")
        row[column] = number.item()

    def vary(self, grid: np.ndarray, place: int, values: np.ndarray) -> None:
        """Write the values of an input on an axis to the grid."""
        grid[:, place] = values

    def slice_note(self, columns: Sequence[int], at: Any) -> str:
        """Words for where the inputs that are not on an axis are held, to follow an axis label."""
        given = {} if at is None else dict(at.items())
        words = [f"{self.x_label(self.place(key))} = {float(value):.4g}" for key, value in given.items()]
        if len(columns) + len(given) < self.num_dims:
            words.append("other inputs at their medians")
        return self.note(words)

    @staticmethod
    def note(words: list[str]) -> str:
        if len(words) > 3:
            words = ["other inputs held fixed"]
        return f"\n({', '.join(words)})" if words else ""


def widened(box: np.ndarray, margin: float) -> np.ndarray:
    """Lower and upper ends, moved apart by a share of their distance. Ends that coincide get some room."""
    lower, upper = box
    room = np.where(upper > lower, margin * (upper - lower), np.maximum(0.05 * np.abs(upper), 0.5))
    return np.stack([lower - room, upper + room])


def spaced(box: np.ndarray, num_points: int) -> np.ndarray:
    """Even steps from the lower to the upper ends, along the first dimension."""
    return np.linspace(box[0], box[1], check_count("num_points", num_points, minimum=2))


def read_bounds(bounds: Any, count: int) -> np.ndarray:
    box = as_float64(bounds, "bounds")
    if box.shape != (2, count) and (count > 1 or box.shape != (2,)):
        form = "(lower, upper)" if count == 1 else "two rows, the lower and the upper, with a column for each axis"
        raise ValueError(f"bounds must be {form}. Got shape {tuple(box.shape)}.")
    box = box.reshape(2, count)
    widths = box[1] - box[0]
    require(widths.isfinite() & (widths > 0), widths, "The upper less the lower of bounds", "finite and above 0")
    return to_array(box)
