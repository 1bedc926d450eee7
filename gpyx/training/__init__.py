"""The optimiser loop, its stopping rules and its progress bar."""

from .history import History
from .run import OptimizerChoice, Run

__all__ = ["History", "OptimizerChoice", "Run"]
