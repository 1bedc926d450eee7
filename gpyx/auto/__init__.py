""":func:`gpyx.fit`, which chooses a model and its parts from the data. docs/auto.md states the rules."""

from .entry import fit

__all__ = ["fit"]
