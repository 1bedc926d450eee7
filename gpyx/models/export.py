"""A posterior mean as an ordinary network."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Cos(nn.Module):
    """The cosine of each element."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.cos(x)


class Erf(nn.Module):
    """The error function of each element."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.erf(x)


class NetworkWeights(NamedTuple):
    """x ↦ ``activation``(x ``weights``ᵀ + ``biases``) ``output`` + ``level``, in raw units."""

    weights: Tensor
    biases: Tensor
    activation: type[nn.Module]
    output: Tensor
    level: Tensor

    @classmethod
    def average(cls, parts: Sequence["NetworkWeights"]) -> "NetworkWeights":
        """The one network, with the units of all, that gives the mean of their outputs."""
        weights, biases, activations, outputs, levels = zip(*parts, strict=True)
        output = torch.cat(outputs) / len(parts)
        return cls(torch.cat(weights), torch.cat(biases), activations[0], output, torch.stack(levels).mean(0))

    def sequential(self, dtype: torch.dtype) -> nn.Sequential:
        """The network as modules that share nothing with these tensors."""
        hidden, last = _linear(self.weights, self.biases), _linear(self.output.mT, self.level)
        return nn.Sequential(hidden, self.activation(), last).to(dtype)


def _linear(weight: Tensor, bias: Tensor) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], weight.shape[0], device="meta")  # which draws no random starting values
    layer.weight, layer.bias = (nn.Parameter(part.detach().contiguous().clone()) for part in (weight, bias))
    return layer
