"""What the hand-written backward passes have in common.

They save memory by computing each chunk again and handing its gradient to autograd. That gives first derivatives only,
so for second derivatives they fall back to plain autograd through the whole forward pass.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def as_leaves(tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The same values cut from their graphs, each still requiring a gradient if it did."""
    return tuple(tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors)


def pull_back(
    outputs: Sequence[Tensor | None],
    gradients: Sequence[Tensor | None],
    inputs: Sequence[Tensor],
    *,
    create_graph: bool = False,
    keep_graph: bool = False,
) -> list[Tensor | None]:
    """The gradient of each input from those of the outputs. Missing, constant and unused tensors are passed over."""
    pairs = [
        (output, gradient.sum_to_size(output.shape).to(output.dtype))
        for output, gradient in zip(outputs, gradients, strict=True)
        if output is not None and gradient is not None and output.requires_grad
    ]
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    if not pairs or not wanted:
        return [None] * len(inputs)
    ends, seeds = zip(*pairs, strict=True)
    found = iter(
        torch.autograd.grad(
            ends, wanted, seeds, keep_graph or create_graph, allow_unused=True, create_graph=create_graph
        )
    )
    return [next(found) if tensor.requires_grad else None for tensor in inputs]


def differentiable_backward(
    forward: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], gradients: Sequence[Tensor]
) -> list[Tensor | None]:
    """A backward pass under ``create_graph=True``: autograd through all of ``forward``, so that Hessians are right."""
    # An alias of each input keeps autograd from also following the paths by which one input depends on another.
    aliases = [tensor.view_as(tensor) for tensor in inputs]
    return pull_back(forward(*aliases), gradients, aliases, create_graph=True)


def without_graph(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, which keeps none of its intermediate tensors. The backward pass calls it again."""
    from torch.utils.checkpoint import checkpoint  # which imports SymPy in older releases

    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
