"""The kernels of networks with one hidden layer whose output weights are integrated out."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import check_count, check_flag, check_projection_dims
from .._keywords import checks_keywords
from .._parameters import Constrained, register
from .._random import RandomStream
from ..linalg import State
from ..linalg.chunks import broadcast_shapes
from ..spectra import draw_frequencies
from .arcsine import register_bias_lengthscale
from .dims import check_num_dims, resolve_num_dims
from .feature import FeatureKernel


class NetworkKernel(FeatureKernel):
    """The base of kernels whose m features are hidden units g(wᵢᵀx + bᵢ).

    The weights are wᵢ = ωᵢ/ℓ, or Pᵀωᵢ/ℓ under a projection P. Keeping the lengthscales ℓ apart lets a few parameters
    adapt all weights to the data's scale, whether or not the ωᵢ are learned.
    """

    has_lengthscale = True
    unit_weights = Constrained("The weights ωᵢ before division by ℓ, shape (..., m, d), or (..., m, r) if projected.")
    unit_biases = Constrained("The units' biases before any division by a lengthscale, shape (..., m).")
    projection = Constrained("The matrix P that acts on x/ℓ, shape (..., r, d), if there are ``projection_dims``.")

    def __init__(
        self,
        num_units: int,
        num_dims: int | None = None,
        *,
        learn_weights: bool = True,
        learn_biases: bool | None = None,
        projection_dims: int | None = None,
        weight_prior: Prior | None = None,
        weight_constraint: Interval | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        num_dims = resolve_num_dims(num_dims, kwargs)
        super().__init__(**{"ard_num_dims": num_dims, **kwargs})
        self.num_dims = num_dims
        self.num_units = check_count("num_units", num_units)
        self.projection_dims = check_projection_dims(projection_dims, num_dims)
        learn_weights = check_flag("learn_weights", learn_weights)
        learn_biases = learn_weights if learn_biases is None else check_flag("learn_biases", learn_biases)
        random = RandomStream(seed)
        normal = draw_frequencies(self.num_units, (self.projection_dims or num_dims) + 1, math.inf, random)
        weights, biases = self._shared(normal[:, 1:]), self._shared(self._draw_biases(normal[:, 0]))
        register(self, "unit_weights", weights, learn=learn_weights, prior=weight_prior, constraint=weight_constraint)
        register(self, "unit_biases", biases, learn=learn_biases)
        if self.projection_dims is not None:
            basis, _ = np.linalg.qr(random.numpy().standard_normal((num_dims, self.projection_dims)))
            register(self, "projection", self._shared(torch.from_numpy(basis.T)))

    def _shared(self, value: Tensor) -> Tensor:
        return value.to(self.raw_lengthscale).expand(*self.batch_shape, *value.shape)

    def _draw_biases(self, normal: Tensor) -> Tensor:
        """Starting biases, from standard normal draws."""
        return normal

    @property
    def weights(self) -> Tensor:
        """The input weights wᵢ that multiply the kernel's inputs, shape (..., m, d)."""
        weights = self.unit_weights if self.projection_dims is None else self.unit_weights @ self.projection
        return weights / self.lengthscale

    @property
    def biases(self) -> Tensor:
        """The biases bᵢ that are added to the weighted inputs, shape (..., m)."""
        return self.unit_biases

    def _layer(self, offset: float = 0.0) -> Tensor:
        """The weights beside the biases, (..., m, d + 1), so that one product gives every unit's input."""
        weights, biases = self.weights, self.biases.unsqueeze(-1) + offset
        units = broadcast_shapes(weights.shape[:-1], biases.shape[:-1])  # samples from Pyro may batch only one of them
        return torch.cat([weights.expand(*units, -1), biases.expand(*units, 1)], -1)

    def _unit_inputs(self, layer: Tensor, x: Tensor) -> Tensor:
        """wᵢᵀx + bᵢ for each unit and row, shape (..., m, n)."""
        check_num_dims(self, x)
        return layer @ torch.nn.functional.pad(x, (0, 1), value=1.0).mT


@checks_keywords()
class CosineNetworkKernel(NetworkKernel):
    """The kernel of a network with m cosine units whose output weights are integrated out.

        k(x, x') = (2/m) Σᵢ cos(wᵢᵀx + bᵢ) cos(wᵢᵀx' + bᵢ)        wᵢ = ωᵢ / ℓ

    The ωᵢ start as standard normal draws and the phases bᵢ as uniform ones, so it tends to the RBF kernel as m grows
    (Lázaro-Gredilla, 2010, section 3.1.2). Unlike :class:`SparseSpectrumKernel` it has a frequency for each feature,
    and is not exactly stationary. The features cost O(md) a row.

    Args:
        num_units: The number of hidden units, m, which is the number of features.
        num_dims: The number of input columns that the kernel sees, d. It may be left out if ``active_dims`` or
            ``ard_num_dims`` is given.
        learn_weights: Whether the ωᵢ are a parameter. Otherwise they are a buffer, and only ℓ is learned.
        learn_biases: Whether the bᵢ are a parameter. By default they are if the weights are.
        projection_dims: A number of directions r, to make wᵢ = Pᵀωᵢ / ℓ with a learned r × d matrix P. The function
            then varies along r directions of x only.
        weight_prior, weight_constraint: A GPyTorch prior and constraint on the ωᵢ, ``unit_weights``.
        seed: The seed of the draws, which all batch members share. The default follows ``torch.manual_seed``.
        **kwargs: The keywords of GPyTorch's ``Kernel``. Each column has its own lengthscale unless
            ``ard_num_dims=None``.

    Example:
        >>> import torch, gpyx
        >>> gpyx.kernels.CosineNetworkKernel(num_units=50, num_dims=3).features(torch.zeros(7, 3)).shape
        torch.Size([7, 50])
    """

    _has_unit_variance = False
    _frequency_attribute = "weights"

    def _draw_biases(self, normal: Tensor) -> Tensor:
        return 2 * math.pi * torch.special.ndtr(normal)

    def _prepare(self) -> State:
        return (self._layer(math.pi / 2),)  # as a sine, whose backward pass has no change of sign to make

    def _features(self, state: State, x: Tensor, *more: Tensor) -> Tensor:
        return self._unit_inputs(state[0], x).sin().mT

    def _multiplier(self) -> float:
        return 2 / self.num_units


@checks_keywords()
class ErfNetworkKernel(NetworkKernel):
    """The kernel of a perceptron with m sigmoid units whose output weights are integrated out.

        k(x, x') = (1/m) Σᵢ erf(wᵢᵀx + bᵢ) erf(wᵢᵀx' + bᵢ)        wᵢ = ωᵢ / ℓ        bᵢ = βᵢ / ℓ₀

    The ωᵢ and βᵢ start as standard normal draws, so it tends to :class:`ArcSineKernel` as m grows (Lázaro-Gredilla,
    2010, section 5.1.3). The features cost O(md) a row.

    Args:
        num_units: The number of hidden units, m, which is the number of features.
        num_dims: The number of input columns that the kernel sees, d.
        bias_lengthscale_prior, bias_lengthscale_constraint: A GPyTorch prior and constraint on ℓ₀, which starts at 1.
        **kwargs: The other keywords of :class:`CosineNetworkKernel`.

    Example:
        >>> import gpyx
        >>> gpyx.kernels.ErfNetworkKernel(num_units=50, num_dims=3, projection_dims=2).weights.shape
        torch.Size([50, 3])
    """

    bias_lengthscale = Constrained("The lengthscale ℓ₀ by which the biases are divided, shape (..., 1, 1).")
    _has_unit_variance = False

    def __init__(
        self,
        num_units: int,
        num_dims: int | None = None,
        *,
        bias_lengthscale_prior: Prior | None = None,
        bias_lengthscale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_units, num_dims, **kwargs)
        register_bias_lengthscale(self, bias_lengthscale_prior, bias_lengthscale_constraint)

    @property
    def biases(self) -> Tensor:
        return self.unit_biases / self.bias_lengthscale.squeeze(-1)

    def _prepare(self) -> State:
        return (self._layer(),)

    def _features(self, state: State, x: Tensor, *more: Tensor) -> Tensor:
        return self._unit_inputs(state[0], x).erf().mT

    def _multiplier(self) -> float:
        return 1 / self.num_units
