"""Evaluating a model at parameters that are only being tried, as in a line search or a scan of starting values."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .exceptions import GpyxWarning, NumericalError


@contextmanager
def muted() -> Iterator[None]:
    """Drop gpyx's warnings. Jitter at a point that will be discarded is of no concern to the user."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GpyxWarning)
        yield


@contextmanager
def trying() -> Iterator[None]:
    """Drop gpyx's warnings, and leave the block without an error if the candidate has no finite answer."""
    with muted(), suppress(NumericalError):
        yield
