"""The priors on logarithms that gpyx's own models use, and how any prior follows its model to a device or dtype."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.priors import NormalPrior, Prior
from gpytorch.priors.utils import BUFFERED_PREFIX
from torch import Tensor, nn
from torch.distributions import Distribution, Transform, constraints


def convert_priors(module: nn.Module, convert: Callable[[Tensor], Tensor]) -> None:
    """Finish a move or a cast of ``module``, by applying ``convert`` to its priors' tensors that are no buffers.

    GPyTorch keeps a uniform prior's bounds as plain attributes. A log-normal prior and its like compute with an inner
    distribution, and their buffers only stand for its parameters.
    """
    for prior in module.modules():
        if isinstance(prior, Prior):
            _convert_attributes(prior, convert, set())
            for name, buffer in prior._buffers.items():
                if name.startswith(BUFFERED_PREFIX):  # one tensor again, so that load_state_dict reaches both
                    setattr(prior.base_dist, name.removeprefix(BUFFERED_PREFIX), buffer)


def _convert_attributes(holder: Any, convert: Callable[[Tensor], Tensor], seen: set[int]) -> None:
    seen.add(id(holder))  # a transform and its inverse hold each other
    for name, value in vars(holder).items():
        if isinstance(value, Tensor):
            vars(holder)[name] = convert(value)
        for inner in value if isinstance(value, list) else [value]:
            if (
                isinstance(inner, Distribution | Transform)
                and not isinstance(inner, nn.Module)
                and id(inner) not in seen
            ):
                _convert_attributes(inner, convert, seen)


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
            self.register_buffer(name, value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64))

    def log_prob(self, x: Tensor) -> Tensor:
        """The density of the logarithm."""
        half = (self.df + 1) / 2
        constant = half.lgamma() - (self.df / 2).lgamma() - (math.pi * self.df * self.scale**2).log() / 2
        return constant - half * ((x.log() / self.scale).square() / self.df).log1p()

    def expand(self, batch_shape: torch.Size) -> "LogStudentTPrior":
        """The prior itself, which broadcasts."""
        return self
