"""The optimiser loop, its stopping rules, its progress bar and its checkpoints."""

from .history import History
from .run import OptimizerChoice, Run

__all__ = ["History", "OptimizerChoice", "Run"]
