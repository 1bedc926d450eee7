"""The kernels of networks with one hidden layer whose output weights are integrated out."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import check_count, check_flag
from .._keywords import checks_keywords
from .._parameters import Constrained, register
from .._random import RandomStream
from ..linalg import State
from ..spectra import draw_frequencies
from .arcsine import register_bias_lengthscale
from .dims import check_num_dims, resolve_num_dims
from .feature import FeatureKernel


class NetworkKernel(FeatureKernel):
    """A kernel whose m features are g(wᵢᵀx + bᵢ), with wᵢ = ωᵢ/ℓ, or Pᵀωᵢ/ℓ under a projection P."""

    has_lengthscale = True
    unit_weights = Constrained("The ωᵢ, (..., m, d), or (..., m, r) under a projection.")
    unit_biases = Constrained("The biases before any scale, (..., m).")
    projection = Constrained("P, (..., r, d), which acts on x/ℓ. Only a kernel with ``projection_dims`` has it.")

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
        """The input weights wᵢ, (..., m, d)."""
        weights = self.unit_weights if self.projection_dims is None else self.unit_weights @ self.projection
        return weights / self.lengthscale

    @property
    def biases(self) -> Tensor:
        """The biases bᵢ, (..., m)."""
        return self.unit_biases

    def _layer(self, offset: float = 0.0) -> Tensor:
        """The weights beside the biases, (..., m, d + 1), so that one product gives every unit's input."""
        return torch.cat([self.weights, self.biases.unsqueeze(-1) + offset], -1)

    def _unit_inputs(self, layer: Tensor, x: Tensor) -> Tensor:
        """(..., m, n)."""
        check_num_dims(self, x)
        return layer @ torch.nn.functional.pad(x, (0, 1), value=1.0).mT


@checks_keywords()
class CosineNetworkKernel(NetworkKernel):
    """k(x, x') = (2/m) Σᵢ cos(wᵢᵀx + bᵢ) cos(wᵢᵀx' + bᵢ), with wᵢ = ωᵢ/ℓ (Lázaro-Gredilla, 2010, section 3.1.2).

    The ωᵢ start as standard normal draws and the phases bᵢ as uniform ones, so it tends to the RBF kernel as m grows.

    Args:
        num_units: m.
        num_dims: The number of input columns that the kernel sees. It may be left to ``active_dims``.
        learn_weights: Whether the ωᵢ are parameters, or a buffer.
        learn_biases: The same for the bᵢ. By default they go with the weights.
        projection_dims: r, to make wᵢ = Pᵀωᵢ/ℓ with a learned r × d matrix P, so that x acts in r directions only.
        weight_prior, weight_constraint: On ``unit_weights``, the ωᵢ.
        seed: For the draws, which all batch members share.
        **kwargs: Those of GPyTorch's ``Kernel``. Each column has its own lengthscale unless ``ard_num_dims=None``.

    Example:
        >>> CosineNetworkKernel(num_units=50, num_dims=3).features(torch.zeros(7, 3)).shape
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
    """k(x, x') = (1/m) Σᵢ erf(wᵢᵀx + bᵢ) erf(wᵢᵀx' + bᵢ): a perceptron (Lázaro-Gredilla, 2010, section 5.1.3).

    Here wᵢ = ωᵢ/ℓ and bᵢ = βᵢ/ℓ₀. The ωᵢ and βᵢ start as standard normal draws, so it tends to :class:`ArcSineKernel`
    as m grows.

    Args:
        num_units, num_dims, **kwargs: As for :class:`CosineNetworkKernel`.
        bias_lengthscale_prior, bias_lengthscale_constraint: On ℓ₀, which starts at 1.

    Example:
        >>> ErfNetworkKernel(num_units=50, num_dims=3, projection_dims=2).weights.shape
        torch.Size([50, 3])
    """

    bias_lengthscale = Constrained("ℓ₀, which the biases are divided by, (..., 1, 1).")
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


def check_projection_dims(projection_dims: Any, num_dims: int) -> int | None:
    """Return ``projection_dims`` if it is ``None`` or a number of directions that ``num_dims`` inputs have."""
    if projection_dims is not None and check_count("projection_dims", projection_dims) > num_dims:
        raise ValueError(f"projection_dims must be at most the number of inputs, {num_dims}, got {projection_dims}.")
    return None if projection_dims is None else int(projection_dims)
