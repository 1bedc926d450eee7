"""The priors on logarithms that gpyx's own models use."""

import math

import torch
from gpytorch.priors import NormalPrior, Prior
from torch import Tensor
from torch.distributions import constraints


def normal_in_logs(centre: Tensor | float, spread: float) -> NormalPrior:
    """The prior under which the logarithm of a value is normal, about that of ``centre``."""
    return NormalPrior(torch.as_tensor(centre, dtype=torch.float64).log(), spread, transform=torch.log)


class LogStudentTPrior(Prior):
    """Student's t distribution of the logarithm of a value, with ``df`` degrees of freedom, this ``scale``, and mode 0.

    It holds a value close to 1 until the data insists, and then lets it go far.
    """

    arg_constraints = {"df": constraints.positive, "scale": constraints.positive}  # noqa: RUF012
    support = constraints.positive
    _transform = None
    df: Tensor
    scale: Tensor

    def __init__(self, df: float | Tensor, scale: float | Tensor) -> None:
        super().__init__(validate_args=False)
        for name, value in (("df", df), ("scale", scale)):
            self.register_buffer(name, torch.as_tensor(value, dtype=getattr(value, "dtype", torch.float64)))

    def log_prob(self, x: Tensor) -> Tensor:
        """The density of the logarithm."""
        half = (self.df + 1) / 2
        constant = half.lgamma() - (self.df / 2).lgamma() - (math.pi * self.df * self.scale**2).log() / 2
        return constant - half * ((x.log() / self.scale).square() / self.df).log1p()

    def expand(self, batch_shape: torch.Size) -> "LogStudentTPrior":
        """The prior itself, which broadcasts."""
        return self
