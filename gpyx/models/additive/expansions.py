"""The posterior of an additive model, dense or low-rank, as a sum of correlations with fixed centres.

    m(x) = Σₖ Σⱼ aₖⱼ r(xₖ, cₖⱼ) + Σⱼ bⱼ Πₖ r(xₖ, zⱼₖ)

The centres are the training rows, or else the kernel's knots and points. An average of the latent function over any
inputs is then known through the same average of these correlations. Everything is in standardised units and float64.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.additive import ApproximatelyAdditiveKernel
from ...linalg import DensePosterior, LowRankPosterior, Posterior


class Term(NamedTuple):
    """The additive or the product part of the kernel."""

    lengthscale: Tensor
    centres: Tensor
    """Shape (..., p, c)."""
    signal: Tensor
    """The prior variance: (..., p, 1) for the inputs' curves, and (..., 1, 1) for the product."""


class Expansion(ABC):
    """A posterior under ``kernel``. Its *cross* vectors say how an average of f covaries with what the data informs.

    They are linear in the correlations, have the length m, and can be added.
    """

    line_weights: Tensor
    """The a, (..., p, c, k)."""
    product_weights: Tensor
    """The b, (..., c, k), if there is a product."""

    def __init__(self, kernel: ScaleKernel, knots: Tensor, points: Tensor) -> None:
        self._kernel, signal = kernel.base_kernel, kernel.outputscale.double()[..., None, None]
        self.product = None
        if isinstance(self._kernel, ApproximatelyAdditiveKernel):
            share = signal * self._kernel.interaction[..., None, None]
            self.product = Term(self._kernel.interaction_lengthscale.double(), points.double(), share)
            signal = signal - share
        signals = signal * self._kernel.weights.unsqueeze(-1)
        self.lines = Term(self._kernel.lengthscale.double(), knots.double(), signals)

    def along(self, term: Term, k: int, values: Tensor, others: Tensor | None = None) -> Tensor:
        """Input k's correlations, (..., t, c), of ``values``, (..., t), with the term's centres or else ``others``."""
        return self._kernel._along(k, values, term.centres[..., k, :] if others is None else others, term.lengthscale)

    @abstractmethod
    def line_cross(self, k: int, correlations: Tensor) -> Tensor:
        """From correlations with the centres of input k's curve, (..., t, c), to (..., t, m)."""

    @abstractmethod
    def product_cross(self, correlations: Tensor) -> Tensor:
        """The same for the product."""

    @abstractmethod
    def explained(self, cross: Tensor) -> Tensor:
        """What the data takes from the prior variance, (..., t)."""


class _OverRows(Expansion):
    def __init__(self, kernel: ScaleKernel, posterior: DensePosterior) -> None:
        super().__init__(kernel, posterior.x.mT, posterior.x.mT)
        self._posterior = posterior
        self.line_weights = self.lines.signal.unsqueeze(-1) * posterior.alpha.unsqueeze(-3)
        if self.product is not None:
            self.product_weights = self.product.signal * posterior.alpha

    def line_cross(self, k: int, correlations: Tensor) -> Tensor:
        return self.lines.signal[..., k, None, :] * correlations

    def product_cross(self, correlations: Tensor) -> Tensor:
        assert self.product is not None
        return self.product.signal * correlations

    def explained(self, cross: Tensor) -> Tensor:
        posterior = self._posterior
        scaled = cross.mT if posterior.scale is None else posterior.scale * cross.mT
        taken = torch.linalg.solve_triangular(posterior.factor, scaled, upper=False).square().sum(-2)
        return taken if posterior.widening is None else taken - (posterior.widening @ cross.mT).square().sum(-2)


class _OverFeatures(Expansion):
    """Its cross vectors are features."""

    def __init__(self, kernel: ScaleKernel, posterior: LowRankPosterior) -> None:
        base, size = kernel.base_kernel, kernel.outputscale.double().sqrt()[..., None, None]
        super().__init__(kernel, base.knots, base.points.mT if hasattr(base, "points") else base.knots)
        of_knots, *of_points = base._get_whitenings()
        self._root, self._of_knots, layout = posterior.root, size.unsqueeze(-1) * of_knots, base.knots.shape[-2:]
        self.line_weights = self._of_knots.mT @ posterior.mean[..., : layout.numel(), :].unflatten(-2, layout)
        if of_points:
            self._of_points = size * of_points[0]
            self.product_weights = self._of_points.mT @ posterior.mean[..., layout.numel() :, :]

    def line_cross(self, k: int, correlations: Tensor) -> Tensor:
        count = correlations.shape[-1]
        return pad(correlations @ self._of_knots[..., k, :, :].mT, (k * count, self._root.shape[-1] - (k + 1) * count))

    def product_cross(self, correlations: Tensor) -> Tensor:
        return pad(correlations @ self._of_points.mT, (self._root.shape[-1] - correlations.shape[-1], 0))

    def explained(self, cross: Tensor) -> Tensor:
        return cross.square().sum(-1) - (cross @ self._root).square().sum(-1)


def expand(kernel: ScaleKernel, posterior: Posterior) -> Expansion:
    """The expansion of a TAG's or TAAG's posterior."""
    if isinstance(posterior, DensePosterior):
        return _OverRows(kernel, posterior)
    assert isinstance(posterior, LowRankPosterior)
    return _OverFeatures(kernel, posterior)
