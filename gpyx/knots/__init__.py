"""Choosing the number and the places of inducing points, one at a time (Garton, Niemi and Carriquiry, 2020)."""

from .history import KnotHistory, Round
from .options import KnotSearch, select_knots

__all__ = ["KnotHistory", "KnotSearch", "Round", "select_knots"]
