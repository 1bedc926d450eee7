"""The matrix of a mixture of three radial correlations, from rough to smooth, with a hand-written backward pass.

    k(r) = w₁ exp(−s₁r) + w₂ (1 + √5 r + 5r²/3) exp(−√5 r) + w₃ exp(−s₃²r²/2)        r = ‖a − b‖

It is most of the work of a Vecchia GP, and autograd would make three times as many passes over the matrix.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._derivatives import Fused
from ..linalg.autograd import differentiable_backward

_ROOT_5 = math.sqrt(5)
_LEAST_EXPONENT = -80.0
"""The exponential is many times slower where it underflows."""
_LARGEST_SQUARE = 1e16
"""The middle term's polynomial must not outgrow that least exponential."""
_ROUNDING = 2.0**-49
"""Squared distances below this share of the squared lengths are rounding error, and are taken as zero."""


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """By one product. Those of repeated rows come out below zero, as a rough kernel would magnify their rounding."""
    left, right = (x.square().sum(-1, keepdim=True) * (1 - _ROUNDING) for x in (a, b))
    left = torch.cat([-2 * a, left, torch.ones_like(left)], -1)
    return left @ torch.cat([b, torch.ones_like(right), right], -1).mT


def profile(squares: Tensor, weights: Tensor, rates: Tensor) -> Tensor:
    """k at squared distances, (..., n, m), for ``weights``, (..., 3), and the ``rates`` s₁ and s₃, (..., 2)."""
    apart = squares > 0
    r, squares = squares.where(apart, 1.0).sqrt().where(apart, 0.0), squares.where(apart, squares - squares.detach())
    (rough, middle, smooth), (first, last) = (part[..., None, None].unbind(-3) for part in (weights, rates))
    # Written so, the middle term has the right second derivative at r = 0 too.
    matern = ((1 + _ROOT_5 * r + 5 / 3 * squares) * (-_ROOT_5 * r).exp()).where(apart, 1 - 5 / 6 * squares)
    return rough * (-first * r).exp() + middle * matern + smooth * (-0.5 * last**2 * squares).exp()


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.reshape(-1), second.reshape(-1))


class _Mixture(Fused):
    @staticmethod
    def plain(a: Tensor, b: Tensor, weights: Tensor, rates: Tensor) -> Tensor:
        return profile(_squared_distances(a, b), weights, rates)

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, weights: Tensor, rates: Tensor) -> Tensor:
        squares = _squared_distances(a, b).clamp_(0, _LARGEST_SQUARE)
        r = squares.sqrt()
        exponents = r * -rates[0], r * -_ROOT_5, squares * (-0.5 * rates[1] ** 2)
        rough, decay, smooth = (part.clamp_min_(_LEAST_EXPONENT).exp_() for part in exponents)
        ctx.save_for_backward(a, b, weights, rates, r, rough, decay, smooth)
        result = torch.addcmul(weights[1], r, _ROOT_5 * weights[1]).addcmul_(squares, 5 / 3 * weights[1]).mul_(decay)
        return result.addcmul_(rough, weights[0]).addcmul_(smooth, weights[2])

    @staticmethod
    def backward(ctx: Any, arrived: Tensor) -> tuple[Tensor | None, ...]:
        a, b, weights, rates, r, *parts = ctx.saved_tensors
        if torch.is_grad_enabled():
            return tuple(
                differentiable_backward(lambda *args: [_Mixture.plain(*args)], (a, b, weights, rates), [arrived])
            )
        rough, decay, smooth = (part * arrived for part in parts)
        decay_r = decay * r
        of_middle = decay.sum() + _ROOT_5 * decay_r.sum() + 5 / 3 * _dot(decay_r, r)
        of_weights = torch.stack([rough.sum(), of_middle, smooth.sum()])
        of_rates = -torch.stack([weights[0] * _dot(rough, r), weights[2] * rates[1] * _dot(smooth * r, r)])
        # Minus twice the gradient of the squared distances. The rough term has none where they are zero.
        slopes = rough.div_(r).nan_to_num_(0.0, 0.0, 0.0).mul_(weights[0] * rates[0])
        slopes.addcmul_(decay.add_(decay_r, alpha=_ROOT_5), 5 / 3 * weights[1])
        slopes.addcmul_(smooth, weights[2] * rates[1] ** 2)
        return *_to_inputs(slopes, a, b), of_weights, of_rates


class _Matern(Fused):
    """The middle term alone."""

    @staticmethod
    def plain(a: Tensor, b: Tensor) -> Tensor:
        return _Mixture.plain(a, b, a.new_tensor([0.0, 1.0, 0.0]), a.new_ones(2))

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        squares = _squared_distances(a, b).clamp_(0, _LARGEST_SQUARE)
        exponent = squares.sqrt().mul_(-_ROOT_5)
        decay = exponent.clamp_min(_LEAST_EXPONENT).exp_()
        slopes = torch.addcmul(decay, exponent, decay, value=-1)
        ctx.save_for_backward(a, b, slopes)
        return torch.addcmul(slopes, squares, decay, value=5 / 3)

    @staticmethod
    def backward(ctx: Any, arrived: Tensor) -> tuple[Tensor | None, ...]:
        a, b, slopes = ctx.saved_tensors
        if torch.is_grad_enabled():
            return tuple(differentiable_backward(lambda *args: [_Matern.plain(*args)], (a, b), [arrived]))
        return _to_inputs((slopes * arrived).mul_(5 / 3), a, b)


def _to_inputs(slopes: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the inputs, from minus twice that of their squared distances."""
    of_a = slopes @ b - slopes.sum(-1, keepdim=True) * a
    of_b = slopes.mT @ a - slopes.sum(-2).unsqueeze(-1) * b
    return of_a.sum_to_size(a.shape), of_b.sum_to_size(b.shape)


def matern(a: Tensor, b: Tensor) -> Tensor:
    """The Matérn-5/2 correlation, for inputs as :func:`radial_mixture` takes them."""
    return _Matern.apply(a, b)


def radial_mixture(a: Tensor, b: Tensor, weights: Tensor, rates: Tensor) -> Tensor:
    """(..., n, m), for inputs (..., n, d) and (..., m, d) that are centred and divided by the lengthscales."""
    return (_Mixture.apply if weights.ndim == 1 else _Mixture.plain)(a, b, weights, rates)
