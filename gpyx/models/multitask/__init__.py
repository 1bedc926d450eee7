"""Several related outputs, each of which may be missing at any row."""

from .model import MultitaskGP

__all__ = ["MultitaskGP"]
