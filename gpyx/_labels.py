"""The labels of two classes, however the user codes them, and their conversion to the codes 0 and 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._arrays import _place, as_float64, require
from ._group import ALONE, Group

_TWO_CLASSES = "one of two classes: booleans, 0 and 1, −1 and 1, or two strings"


def binary_codes(y: Tensor, first: float | None = None) -> Tensor:
    """0 for the ``first`` class and 1 for the class 1. By default the first is 0 or −1, whichever comes first."""
    negative: Tensor | float | None = first
    if negative is None:
        flat = y.flatten()
        negative = flat.gather(0, ((flat == 0) | (flat == -1)).byte().argmax(0, keepdim=True)).clamp(-1, 0).round()
    expected = _TWO_CLASSES if first is None else f"the class {first:g} or 1"
    require((y == 1) | (y == negative), y, "y", expected, has_columns=y.ndim > 1 and y.shape[-1] == 1)
    return (y == 1).to(y.dtype)


def _text(y: Any) -> np.ndarray | None:
    """The labels as an array of objects, if any of them is a string."""
    if isinstance(y, Tensor) or getattr(getattr(y, "dtype", None), "kind", "O") not in "OUST":
        return None
    array = np.asarray(y, dtype=object)
    return array if any(isinstance(item, str | bytes) for item in array.flat) else None


@dataclass(frozen=True)
class Labels:
    """The two ``classes`` in the order of their codes. Strings are in alphabetical order."""

    classes: tuple[Any, Any]
    first_seen: bool = True
    """Whether the data had the first class. Labels that are all 1 could go with 0 or with −1."""

    @classmethod
    def of(cls, y: Any, group: Group = ALONE) -> "Labels":
        """The classes of training labels: the first two that occur, on any rank."""
        seen = list(dict.fromkeys(label for own in group.gather(_seen(y)) for label in own))
        if seen and isinstance(seen[0], str | bytes):
            if len(seen) < 2:
                raise ValueError(f"y has only the class {seen[0]!r}. Give both classes, or give booleans.")
            first, second = sorted(seen[:2], key=str)
            return cls((first, second))
        if seen and isinstance(seen[0], bool):
            return cls((False, True))
        negative = [label for label in seen if label in (0, -1)]
        return cls((negative[0] if negative else 0, 1), first_seen=bool(negative))

    def codes(self, y: Any, device: torch.device, *, allow_codes: bool = False) -> Tensor:
        """The codes of labels, in float64. With ``allow_codes``, y may be those codes already."""
        text, (first, second) = _text(y), self.classes
        if text is None:
            numbers = as_float64(y, "y", device).detach()
            if not isinstance(first, str | bytes):
                either = not self.first_seen or (allow_codes and first == -1)
                return binary_codes(numbers, None if either else float(first))
            if allow_codes:
                return binary_codes(numbers, 0.0)
            text = np.asarray(numbers.cpu().numpy(), dtype=object)
        index = {first: 0.0, second: 1.0}
        codes = np.array([index.get(item, -1.0) for item in text.flat]).reshape(text.shape)
        if (codes < 0).any():
            where = tuple(map(int, np.argwhere(codes < 0)[0]))
            place = _place(where[:-1] if text.ndim > 1 and text.shape[-1] == 1 else where, None, has_columns=False)
            raise ValueError(f"y must be the class {first!r} or {second!r}, but is {text[where]!r}{place}.")
        return torch.from_numpy(codes).to(device)


def _seen(y: Any) -> list[Any]:
    """The first two classes of text labels, both booleans, or the numbers that stand for a class."""
    text = _text(y)
    if text is not None:
        names = list(dict.fromkeys(item for item in text.flat if isinstance(item, str | bytes)))[:2]
        return [name if isinstance(name, bytes) else str(name) for name in names]
    if y.dtype == torch.bool if isinstance(y, Tensor) else _is_boolean(y):
        return [False, True]
    numbers = as_float64(y, "y")
    if numbers.numel():
        binary_codes(numbers)
    return [label for label in (-1, 0, 1) if (numbers == label).any()]


def _is_boolean(y: Any) -> bool:
    try:
        return bool(np.asarray(y).dtype == bool)
    except ValueError:  # rows of unequal length, which reading them as numbers reports
        return False
