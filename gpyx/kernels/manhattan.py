"""The matrix of distances ‖a − b‖₁, by PyTorch's fastest route, and with the second derivative that this lacks."""

from typing import Any

import torch
from torch import Tensor

from .._derivatives import Fused
from .._modes import is_transformed
from ..linalg.autograd import as_leaves, differentiable_backward, pull_back


def _plain(a: Tensor, b: Tensor) -> list[Tensor]:
    return [(a.unsqueeze(-2) - b.unsqueeze(-3)).abs().sum(-1)]


def _fast(a: Tensor, b: Tensor, symmetric: bool) -> Tensor:
    if not symmetric or a.ndim > 2 or len(a) < 2:
        return torch.cdist(a, b, p=1)
    rows, columns = torch.triu_indices(len(a), len(a), 1, device=a.device)
    upper = a.new_zeros(len(a) ** 2).index_copy_(0, rows * len(a) + columns, torch.pdist(a, p=1)).view(len(a), -1)
    return upper + upper.mT


class _Manhattan(Fused):
    @staticmethod
    def plain(a: Tensor, b: Tensor, symmetric: bool) -> Tensor:
        return _plain(a, b)[0]

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, symmetric: bool) -> Tensor:
        ctx.save_for_backward(a, b)
        with torch.enable_grad():
            ctx.leaves = as_leaves([a, b])
            ctx.result = _fast(ctx.leaves[0], ctx.leaves[1], symmetric)
        return ctx.result.detach()

    @staticmethod
    def backward(ctx: Any, arrived: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return *differentiable_backward(_plain, ctx.saved_tensors, [arrived]), None
        return *pull_back([ctx.result], [arrived], ctx.leaves, keep_graph=True), None


def manhattan(a: Tensor, b: Tensor) -> Tensor:
    """(..., n, m), for rows (..., n, d) and (..., m, d). If ``b`` is ``a``, only one triangle is computed."""
    has_gradient = torch.is_grad_enabled() and (a.requires_grad or b.requires_grad)
    return (_Manhattan.apply if has_gradient or is_transformed() else _fast)(a, b, a is b)
