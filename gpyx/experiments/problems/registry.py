"""The functions that a config may name. Their keyword-only parameters are its options."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ..splits import Arrays, Split

Generator = TypeVar("Generator", bound=Callable[..., Arrays])
BeforeSplit = TypeVar("BeforeSplit", bound=Callable[..., Arrays])
AfterSplit = TypeVar("AfterSplit", bound=Callable[..., Split])


class Step(NamedTuple):
    function: Callable[..., Arrays | Split]
    after_split: bool


GENERATORS: dict[str, Callable[..., Arrays]] = {}
STEPS: dict[str, Step] = {}


def generator(function: Generator) -> Generator:
    """Offer ``function(random, **options)`` as a ``generator`` of data."""
    GENERATORS[function.__name__] = function
    return function


def before_split(function: BeforeSplit) -> BeforeSplit:
    """Offer ``function(arrays, random, **options)`` as a ``step`` on the whole data set."""
    STEPS[function.__name__] = Step(function, after_split=False)
    return function


def after_split(function: AfterSplit) -> AfterSplit:
    """Offer ``function(split, random, **options)`` as a ``step`` that tells training rows from test rows."""
    STEPS[function.__name__] = Step(function, after_split=True)
    return function
