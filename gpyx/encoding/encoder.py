""":class:`Encoder`, the public face of the package: its options, ``fit`` and ``transform``."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

from torch import Tensor

from .._checks import check_choice, check_count, check_flag
from .coder import Feature
from .encoding import Encoding, Options
from .table import Table, plain_name


class Encoder:
    """Turns a table of numbers, text, categories, dates and gaps into real inputs for a kernel.

    Give one to a model as ``encoder=``. The model fits it on the training rows, unless it is fitted already, takes raw
    tables from then on, and saves it. Print it to see what became of each column.

    - Numbers stay as they are. A column with a long tail or wild values becomes asinh((x − c) / s). Durations are
      seconds. A gap is the median, with an indicator.
    - Booleans, two levels and ordered categories become their rank. Other levels are one-hot, and more than eight also
      give their shrunken effect on the target.
    - Dates, also as text, give a trend and the daily, weekly and yearly cycles that the training dates can show.
    - Constant columns and identifiers are dropped.

    A table is a frame of pandas or Polars, a mapping of columns, a list of rows, an array or a tensor. The columns of a
    new table are matched by name if both tables have names, and otherwise by position.

    Args:
        max_levels: The most levels of a column that get an indicator each. The commonest do.
        categorical: The names or positions of columns to take as levels, whatever they hold, such as integer codes.
        date_format: A format of ``datetime.strptime`` for dates that arrive as text in a spelling that is not
            recognised: one for all columns that it fits, or a mapping from columns to formats.
        dayfirst: Whether "01/02/2020" is in February. It is needed only if no date in the column settles that.
        tails: How a long tail is drawn in. ``"normal"`` makes the bulk of the values nearly normal, much as a logarithm
            would. ``"gentle"`` leaves the bulk as it is, and draws in only what lies far beyond it.

    Example:
        >>> import gpyx
        >>> x = {"area": [52.0, None, 75.0, 61.0], "heating": ["gas", "oil", "wood", "gas"]}
        >>> model = gpyx.GP(x, [210.0, 180.0, 320.0, 250.0], encoder=gpyx.Encoder())
        >>> model.encoder
        Encoder: 2 columns to 5 features
          area     number; gaps marked
          heating  3 levels: 3 one-hot
        >>> model.predict({"heating": ["solar"], "area": [58.0]}).mean.shape
        torch.Size([1])
    """

    def __init__(
        self,
        *,
        max_levels: int = 30,
        categorical: Iterable[Hashable] = (),
        date_format: str | Mapping[Hashable, str] | None = None,
        dayfirst: bool | None = None,
        tails: str = "normal",
    ) -> None:
        keys = categorical if isinstance(categorical, Iterable) and not isinstance(categorical, str) else [categorical]
        self._options = Options(
            check_count("max_levels", max_levels, minimum=0),
            () if categorical is None else tuple(map(_check_key, keys)),
            _check_formats(date_format),
            None if dayfirst is None else check_flag("dayfirst", dayfirst),
            check_choice("tails", tails, ["normal", "gentle"]),
        )
        self._encoding: Encoding | None = None

    @property
    def features(self) -> tuple[Feature, ...]:
        """The ``name``, source ``column``, ``kind`` and ``group`` of each column of the encoded table."""
        return self._get_encoding().features

    def fit(self, x: Any, y: Any = None) -> Self:
        """Learn the encoding of each column. A model that already uses this encoder keeps the encoding that it has.

        Args:
            x: The training table, of n rows.
            y: Its targets: numbers, shape (n,) or (n, k), or labels of any number of classes. Without them, no level
                is encoded by its effect on the target.

        Returns:
            The encoder itself.
        """
        self._encoding = Encoding.fit(self._options, read_training_table(x), y)
        return self

    def transform(self, x: Any) -> Tensor:
        """The features of new rows, in float64, shape (n, d'). A tensor keeps its batch, its device and its gradient.

        Args:
            x: A table with the training columns. Extra columns are ignored, and dropped ones need not be there.
        """
        return self._get_encoding().encode(Table(x))

    def fit_transform(self, x: Any, y: Any = None) -> Tensor:
        """Fit the encoder, and give the features to train on, shape (n, d').

        They differ from those of :meth:`transform` for the levels that have no indicator. Their effect is taken from
        the four fifths of the rows that the row is not in, so that a rare level does not give away its row's target.

        Args:
            x, y: As for :meth:`fit`.
        """
        table = read_training_table(x)
        self._encoding = Encoding.fit(self._options, table, y)
        return self._encoding.encode(table, training=True)

    def _get_encoding(self) -> Encoding:
        if self._encoding is None:
            raise RuntimeError("The encoder is not fitted. Call its fit(x, y), or give it to a model as encoder=.")
        return self._encoding

    def __repr__(self) -> str:
        if self._encoding is None:
            defaults = Encoder()._options
            given = (f"{k}={v!r}" for k, v in self._options._asdict().items() if v != getattr(defaults, k))
            return f"Encoder({', '.join(given)})"
        names = list(map(str, self._encoding.labels))
        width = max(map(len, names))
        lines = (f"  {name:{width}}  {source.note}" for name, source in zip(names, self._encoding.sources, strict=True))
        sizes = (f"{n} {noun}{'s' * (n != 1)}" for n, noun in ((len(names), "column"), (len(self.features), "feature")))
        return "\n".join([f"Encoder: {' to '.join(sizes)}", *lines])


def read_training_table(x: Any) -> Table:
    table = Table(x)
    if table.batch_shape:
        raise ValueError(
            f"An encoder is fitted on one table, but x is a batch of {table.batch_shape}. Build a model for each "
            "table, or leave out encoder=."
        )
    return table


def _check_key(key: Any) -> Hashable:
    if type(key).__name__.startswith("bool"):
        raise TypeError("categorical must list the names or positions of columns, not booleans.")
    return plain_name(key)


def _check_formats(formats: Any) -> str | dict[Hashable, str] | None:
    if formats is None:
        return None
    for spelling in formats.values() if isinstance(formats, Mapping) else [formats]:
        if not isinstance(spelling, str) or "%" not in spelling:
            raise ValueError(f"date_format must be a format of strptime, such as '%d/%m/%Y', got {spelling!r}.")
    return formats if isinstance(formats, str) else {plain_name(key): each for key, each in formats.items()}
