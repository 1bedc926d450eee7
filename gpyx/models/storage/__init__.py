"""What each model puts in a file, and how it is made again from one. docs/saving.md describes the format."""

from .files import load, save

__all__ = ["load", "save"]
