""":class:`VecchiaGP`, with the schedule of its fit and the frequencies that it learns where they help."""

from .model import VecchiaGP

__all__ = ["VecchiaGP"]
