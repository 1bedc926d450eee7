"""Derivatives that are not left to autograd: hand-written ones, and second ones that would be wrong."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._modes import is_transformed


class Fused(torch.autograd.Function):
    """A function with a hand-written backward pass. A tracer or ``torch.func`` gets its ``plain`` form instead."""

    @staticmethod
    def plain(*args: Any) -> Any:
        """What ``forward`` returns, by PyTorch's own operations."""
        raise NotImplementedError

    @classmethod
    def apply(cls, *args: Any) -> Any:
        return cls.plain(*args) if is_transformed() else super().apply(*args)


Objection = Callable[[], str | None]


class _Identity(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, source: Tensor, objection: Objection) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])
        ctx.objection = inputs[2]


class _Value(_Identity):
    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            gradient = _Derivative.apply(gradient, ctx.saved_tensors[0], ctx.objection)
        return gradient, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Derivative.apply(tangent, ctx.saved_tensors[0], ctx.objection)


class _Derivative(_Identity):
    """It depends on the ``source``, so that any further differentiation comes by."""

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Derivative.jvp(ctx, gradient), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        if (reason := ctx.objection()) is not None:
            raise RuntimeError(f"There is no second derivative {reason}. Take finite differences of the first.")
        return tangent


def first_order_only(value: Tensor, reason: str | Objection) -> Tensor:
    """``value``, whose second derivative raises for this ``reason``. A function is asked then, and may have none."""
    if torch.jit.is_tracing() or not (value.requires_grad or is_transformed()):
        return value
    return _Value.apply(value, value, (lambda: reason) if isinstance(reason, str) else reason)


def implicit_root(root: Tensor, value: Tensor, slope: Tensor) -> Tensor:
    """A constant ``root`` with the gradient that follows from its equation's ``value`` and ``slope`` there."""
    step = (value - value.detach()) / slope.detach()
    return root - first_order_only(step, "of a value that is found by a search, such as a mixture's quantile")
