"""The encoding of booleans, text and categories: a rank if they have an order or two levels, and otherwise one-hot."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .coder import GAP, INDICATOR_SCALE, Coder, Output
from .columns import Column, label
from .effects import Targets, fit_effects, folds

_MANY_LEVELS = 8
"""With more levels than this, a column also gets their effects on the target, and rare ones get no indicator."""
_LEAST_ROWS = 5
_UNIQUE_SHARE = 0.9


def is_identifier(column: Column) -> bool:
    """Whether nearly every row has a level of its own."""
    counts = np.bincount(column.values + 1)[1:]
    return bool(not column.ordered and (counts == 1).sum() > max(_MANY_LEVELS, _UNIQUE_SHARE * counts.sum()))


def _number(name: str) -> float | None:
    try:
        return float({"true": 1, "false": 0}.get(name.lower(), name))
    except ValueError:
        return None


def _is_text(column: Column) -> bool:
    return all(isinstance(level, str) for level in column.levels or ())


def _counted(column: Column) -> dict[str, int]:
    """The number of rows of each level. Without an order, they are sorted, and unused ones are left out."""
    levels, found = column.levels or (), dict[str, int]()
    for level, count in zip(
        levels, np.bincount(column.values + 1, minlength=len(levels) + 1)[1:].tolist(), strict=True
    ):
        if count or column.ordered:
            name = label(level)
            found[name] = found.get(name, 0) + count
    return found if column.ordered else dict(sorted(found.items()))


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The levels of a training column, and whether they came as text."""

    levels: tuple[str, ...]
    was_text: bool

    @cached_property
    def _places(self) -> dict[str, int]:
        return {level: place for place, level in enumerate(self.levels)}

    @cached_property
    def _places_of_numbers(self) -> dict[float | None, int]:
        return {number: place for place, level in enumerate(self.levels) if (number := _number(level)) is not None}

    def codes(self, column: Column) -> np.ndarray:
        """Each row's place among the L levels, with L for a gap and L + 1 for a new level.

        A reader of files may give "02134" as a number, or True as text. Those are matched by their value.
        """
        column, count = column.as_levels(), len(self.levels)
        names = list(map(label, column.levels or ()))
        places = [self._places.get(name, count + 1) for name in names]
        if not (self.was_text and _is_text(column)):
            for level in np.flatnonzero(np.greater(places, count)).tolist():
                number = _number(names[level])
                if (number is None) == bool(self._places_of_numbers):
                    raise column.error(
                        f"held levels such as {self.levels[0]!r} in training, but now holds {column.kind}, such as "
                        f"{column.example(level)}. Give the levels in the form that they had then."
                    )
                places[level] = self._places_of_numbers.get(number, count + 1)
        return column.spread(np.array(places, dtype=np.int64), count)


@dataclass(frozen=True, eq=False)
class Ranks(Vocabulary, Coder):
    """Ordered levels, or two of any kind, as 0, 1 and so on. A gap or a new level is the centre."""

    centre: float
    varies: bool
    marks_gaps: bool

    @staticmethod
    def suits(column: Column) -> bool:
        return column.ordered or len(_counted(column)) <= 2

    @classmethod
    def fit(cls, column: Column, *, marks_gaps: bool) -> Self:
        found = _counted(column)
        counts = np.array(list(found.values()))
        centre = float(np.average(np.arange(len(counts)), weights=counts))
        return cls(tuple(found), _is_text(column), centre, bool((counts > 0).sum() > 1), marks_gaps)

    def outputs(self) -> list[Output]:
        name, kind = (f"{{}}={self.levels[1]}", "level") if len(self.levels) == 2 else ("{}", "rank")
        return [Output(name, kind, INDICATOR_SCALE)] * self.varies + [GAP] * self.marks_gaps

    def encode(self, column: Column, training: bool) -> list[np.ndarray | Tensor]:
        codes, count = self.codes(column), len(self.levels)
        return [*[np.where(codes < count, codes, self.centre)] * self.varies, *[codes == count] * self.marks_gaps]

    def describe(self) -> str:
        if not self.varies:
            return "constant"
        if len(self.levels) == 2:
            return "0 for {!r} and 1 for {!r}".format(*self.levels)
        return f"rank among {len(self.levels)} levels, from {self.levels[0]!r} to {self.levels[-1]!r}"


@dataclass(frozen=True, eq=False)
class Levels(Vocabulary, Coder):
    """Levels without an order, of which a gap is one. A new level has no indicator and no effect."""

    common: tuple[int, ...]
    """The codes that get an indicator."""
    counts: Tensor | None
    """The number of training rows with each code, if that is a feature."""
    targets: tuple[str, ...]
    effects: Tensor
    digest: int
    """A checksum of the training rows' codes, by which they are known when they come again."""

    @classmethod
    def fit(cls, column: Column, max_levels: int, targets: Targets) -> Self:
        known = Vocabulary(tuple(_counted(column)), _is_text(column))
        codes = known.codes(column)
        counts = np.bincount(codes, minlength=len(known.levels) + 2)
        num_levels = np.count_nonzero(counts)
        commonest = np.argsort(-counts, kind="stable")[:max_levels]
        common = np.sort(commonest[counts[commonest] >= (_LEAST_ROWS if num_levels > _MANY_LEVELS else 1)])
        has_frequency = num_levels > max_levels and counts.max() > 2 * counts[counts > 0].min()
        names, effects = fit_effects(codes, len(counts), targets if num_levels > min(_MANY_LEVELS, max_levels) else [])
        # From an effect that changed with the fold, a model that also knows the level could read that fold's targets.
        effects[:, :, common] = effects[:, -1:, common]
        return cls(
            known.levels,
            known.was_text,
            tuple(common.tolist()),
            torch.from_numpy(counts) if has_frequency else None,
            names,
            torch.from_numpy(effects),
            _digest(codes),
        )

    def outputs(self) -> list[Output]:
        names = [f"{{}}={self.levels[code]}" if code < len(self.levels) else GAP.name for code in self.common]
        found = [Output(name, "level", 1.0, place > 0) for place, name in enumerate(names)]
        found += [Output(f"{{}} effect{name}", "target") for name in self.targets]
        return found + [Output("{} frequency", "frequency")] * (self.counts is not None)

    def encode(self, column: Column, training: bool) -> list[np.ndarray | Tensor]:
        codes = self.codes(column)
        is_own = training and _digest(codes) == self.digest
        found: list[np.ndarray | Tensor] = [codes == code for code in self.common]
        if self.targets:
            found += list(self.effects.numpy()[:, folds(len(codes)) if is_own else -1, codes])
        if self.counts is not None:  # of the other rows, so that a new level is like one that training had once
            found.append(np.log1p(self.counts.numpy()[codes] - is_own))
        return found

    def describe(self) -> str:
        parts = [f"{len(self.common)} one-hot"] * bool(self.common) + ["effect on the target"] * bool(self.targets)
        parts += ["log frequency"] * (self.counts is not None)
        return f"{len(self.levels):,} levels: {', '.join(parts) or 'none common enough to learn from'}"


def _digest(codes: np.ndarray) -> int:
    return zlib.crc32(codes.astype("<i8").tobytes())
