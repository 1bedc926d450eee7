"""Sparse spectrum warped input measures: the model, the schedule of its fit, and the held-out rows that judge it."""

from .model import SSWIM

__all__ = ["SSWIM"]
