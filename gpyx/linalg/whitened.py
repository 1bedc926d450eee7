"""The features of inducing variables, Φ = K_xu L⁻ᵀ with L Lᵀ = K_uu, and their hand-written backward pass.

Multiplying by L⁻ᵀ whitens the inducing variables: the weights of these features have a standard normal prior.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._derivatives import Fused
from .features import FeatureFunction, Features, Inputs, State
from .magnified import Magnification
from .products import row_products, strips, triangular_product

_FUSED_ELEMENTS = 2**14


class _Whiten(Fused):
    """L⁻¹, (..., m, m), and K_ux, (..., m, n), to Φᵀ and the squared norms of its columns."""

    @staticmethod
    def plain(inverse: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        phi = inverse @ cross
        return phi, phi.square().sum(-2, keepdim=True)

    @staticmethod
    def forward(ctx: Any, inverse: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        phi = triangular_product(inverse, cross, upper=False)
        ctx.save_for_backward(inverse, cross, phi)
        return phi, row_products(phi.mT, phi.mT).mT

    @staticmethod
    def backward(ctx: Any, of_phi: Tensor, of_norms: Tensor) -> tuple[Tensor | None, Tensor | None]:
        inverse, cross, phi = ctx.saved_tensors
        gradient = torch.addcmul(of_phi, phi, 2 * of_norms)
        if torch.is_grad_enabled():
            return gradient @ cross.mT, inverse.mT @ gradient
        of_inverse = of_cross = None
        if ctx.needs_input_grad[0]:
            of_inverse = gradient.new_zeros(*gradient.shape[:-1], inverse.shape[-1])
            for rows in strips(inverse.shape[-1]):
                of_inverse[..., rows, : rows.stop] = gradient[..., rows, :] @ cross[..., : rows.stop, :].mT
        if ctx.needs_input_grad[1]:
            of_cross = triangular_product(inverse.mT, gradient, upper=True)
        return of_inverse, of_cross


def whiten(inverse: Tensor, unwhitened: Features) -> Features:
    """Φ and the variance that it misses, from the lower triangular L⁻¹, K_xu and the whole variance k(x, x)."""
    cross, inverse = unwhitened.phi.mT, inverse.to(unwhitened.phi.dtype)
    phi, norms = (_Whiten.plain if cross.numel() < _FUSED_ELEMENTS else _Whiten.apply)(inverse, cross)
    return Features(phi.mT, *(None if whole is None else (whole - norms.mT).clamp_min(0) for whole in unwhitened[1:]))


@dataclass(frozen=True)
class Whitened:
    """A feature function whose state starts with L⁻¹. The evidence knows this form, and differentiates it faster."""

    unwhitened: FeatureFunction
    """Gives K_xu in place of Φ, and k(x, x) in place of the residual. It does not read L⁻¹."""
    role: str | None
    """The field of :class:`Features` that holds the residual, if there is one."""
    magnification: Magnification | None = None

    def __call__(self, state: State, inputs: Inputs) -> Features:
        if self.magnification is None or not self.magnification.in_float64:
            return whiten(state[0], self.unwhitened(state, inputs))
        state, wide = (tuple(tensor.double() for tensor in tensors) for tensors in (state, inputs))
        phi, *residuals = whiten(state[0], self.unwhitened(state, wide))
        dtype = inputs[0].dtype
        return Features(phi.to(dtype), *(None if part is None else part.to(dtype) for part in residuals))
