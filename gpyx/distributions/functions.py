"""Posterior draws that are whole functions, as ``sample_functions`` returns them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, overload

import torch
from torch import Tensor


class SampledFunctions(Sequence[Any]):
    """Fixed posterior draws of the latent function, to evaluate and differentiate at any inputs.

    For t inputs in raw units, ``draws(x)`` evaluates all n functions and has the shape (n, ..., t), or (n, ..., t, k)
    for k columns of y. ``draws[i]`` is one function on its own. The draws stay as they are when the model changes.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 50)
        >>> draws = gpyx.SSGP(x, torch.sin(x), num_frequencies=10).sample_functions(4)
        >>> draws([1.0, 2.0, 3.0]).shape, draws[0]([1.0, 2.0, 3.0]).shape
        (torch.Size([4, 3]), torch.Size([3]))
    """

    def __init__(self, evaluate: Callable[[Tensor, Any], Tensor], weights: Tensor) -> None:
        self._evaluate, self._weights = evaluate, weights

    @classmethod
    def _chosen(cls, sets: Sequence["SampledFunctions"], choice: Tensor) -> "SampledFunctions":
        """The draws whose i-th is the i-th of ``sets[choice[i]]``."""
        return cls(partial(_evaluate_chosen, sets, choice), torch.arange(len(choice), device=choice.device))

    def __call__(self, x: Any) -> Tensor:
        return self._evaluate(self._weights, x)

    def __len__(self) -> int:
        return len(self._weights)

    @overload
    def __getitem__(self, index: int) -> Callable[[Any], Tensor]: ...

    @overload
    def __getitem__(self, index: slice) -> "SampledFunctions": ...

    def __getitem__(self, index: int | slice) -> Callable[[Any], Tensor]:
        if isinstance(index, slice):
            return SampledFunctions(self._evaluate, self._weights[index])
        weights = self._weights[index].unsqueeze(0)
        return lambda x: self._evaluate(weights, x).squeeze(0)

    def __iter__(self) -> Iterator[Callable[[Any], Tensor]]:
        return (self[index] for index in range(len(self)))


def _evaluate_chosen(sets: Sequence[SampledFunctions], choice: Tensor, wanted: Tensor, x: Any) -> Tensor:
    values = torch.stack([draws._evaluate(draws._weights[wanted], x) for draws in sets])
    return values[choice[wanted], torch.arange(len(wanted), device=wanted.device)]
