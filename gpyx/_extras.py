"""Optional dependencies: a missing one is reported with the command that installs it."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(package: str, extra: str) -> Iterator[None]:
    """Turn a failure to find ``package`` in the block into an error that tells how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"gpyx.{extra} needs {package}, which is not installed. Run `pip install {package}`, or "
            f'`pip install ".[{extra}]"` in a clone of gpyx.',
            name=package,
        ) from error
