"""Transformed additive GPs: the models, the algorithms that start them, and their interpretation."""

from .tag import TAAG, TAG

__all__ = ["TAAG", "TAG"]
