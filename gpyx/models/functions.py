"""Posterior draws that are whole functions."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, overload

from torch import Tensor


class SampledFunctions(Sequence[Any]):
    """Fixed draws of the latent function, to evaluate and differentiate at any inputs, in raw units.

    ``draws(x)`` evaluates all of them and puts the draws first in the shape. ``draws[i]`` is one function on its own.
    They stay as they are when the model changes.
    """

    def __init__(self, evaluate: Callable[[Tensor, Any], Tensor], weights: Tensor) -> None:
        self._evaluate, self._weights = evaluate, weights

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
