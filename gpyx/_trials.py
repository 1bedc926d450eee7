"""Evaluating a model at parameters that are only being tried, as in a line search or a scan of starting values."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from ._warn import holding_back
from .exceptions import NumericalError


def muted() -> AbstractContextManager[None]:
    """Drop gpyx's warnings. Jitter at a point that will be discarded is of no concern to the user."""
    return holding_back([])


@contextmanager
def trying() -> Iterator[None]:
    """Drop gpyx's warnings, and leave the block without an error if the candidate has no finite answer."""
    with muted(), suppress(NumericalError):
        yield
