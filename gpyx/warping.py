"""Learned warps of the inputs, for non-stationary kernels (Tompkins, Oliveira and Ramos, 2020).

A warp is uncertain, so it maps a point, or a Gaussian, to a Gaussian. :class:`gpyx.SSWIM` builds and trains one for
you.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.priors import Prior
from torch import Tensor

from ._checks import check_count, check_flag, check_positive, check_projection_dims
from ._keywords import checks_keywords
from ._parameters import Constrained, log_scale, register
from ._random import RandomStream
from .linalg import State, cholesky
from .linalg.cholesky import add_diagonal, inverse_factor
from .linalg.sums import outer_square
from .spectra import draw_frequencies, fourier_features, squared_norms

__all__ = ["InputWarp", "Moments", "WarpLayer"]

_START_VARIANCE = 1e-3


class Moments(NamedTuple):
    """The output of a warp: for each row, a Gaussian with independent coordinates.

    Attributes:
        mean: The means, shape (..., n, d), or (..., n, r) under ``projection_dims=r``.
        variance: The variances, of the same shape.
    """

    mean: Tensor
    variance: Tensor


class _Conditioned(NamedTuple):
    """A layer's two GPs given their pseudo-training points, on features that are not divided by √h."""

    frequencies: Tensor
    projection: Tensor
    """A, (..., r, d). It is empty in a layer that keeps its columns."""
    weights: Tensor
    """The posterior means of the weights of g − 1 and of h, (..., 2d, m)."""
    root: Tensor
    """R, (..., m, m), such that ‖Rφ‖² is the share of the prior variance that is left."""
    variances: Tensor
    """The prior variances of g and of h, (..., 1, 2)."""
    noise: Tensor


class WarpLayer(gpytorch.Module):
    """One layer of an input warp, whose stretch g and shift h are small sparse spectrum GPs.

        x ↦ g(x) ⊙ x + h(x)

    Both are conditioned on P pseudo-training points, whose inputs and targets are the layer's main parameters
    (Tompkins, Oliveira and Ramos, 2020). g has the prior mean 1 and h the prior mean 0, so the layer starts as the
    identity, and returns to it far from its points. They share their frequencies, pseudo-inputs and ratio of noise to
    signal, and so one factorisation. With m features, twice the frequencies, that costs O(Pm² + m³), and each row
    O(m² + md).

    With ``projection_dims=r`` the layer embeds its input in r dimensions, as x ↦ g(x) ⊙ Ax + h(x). The r × d matrix A
    is learned, and g and h have r outputs that each depend on all of x. In the shapes of ``pseudo_targets``,
    ``weights`` and ``noise``, r then takes the place of d.

    Args:
        num_dims: The number of columns that go in, d.
        projection_dims: The number of columns that come out, r, at most d. By default there are d, and no matrix A.
        num_pseudo_points: The number of pseudo-training points, P. Their inputs start as standard normal draws.
        num_frequencies: The number of frequencies of g and h.
        learn_frequencies: Whether the frequencies are a parameter. Otherwise they are a buffer.
        nu: The smoothness ν of the Matérn spectrum that they are drawn from. The default is the RBF spectrum.
        weight_prior: A GPyTorch prior on :attr:`weights`. A normal one with the standard deviation σ expects g − 1 and
            h to be smooth and of about that size.
        batch_shape: The batch shape of the parameters.
        seed: The seed of the draws, which all batch members share. The default follows ``torch.manual_seed``.

    Example:
        >>> import torch, gpyx
        >>> mean, variance = gpyx.warping.WarpLayer(num_dims=2, seed=0)(torch.ones(5, 2))
        >>> bool((mean == 1).all()), variance.shape
        (True, torch.Size([5, 2]))
    """

    pseudo_inputs = Constrained("The inputs at which g and h are taken to be observed, shape (..., P, d).")
    pseudo_targets = Constrained("The observed values of g − 1 and then those of h, shape (..., P, 2d).")
    lengthscale = Constrained("The lengthscales of g and h, (..., 1, d).")
    outputscale = Constrained("The prior variances of g and of h, (..., 1, 2).")
    relative_noise = Constrained("The noise variance of the pseudo-targets over the prior variance, (..., 1, 1).")
    noise = Constrained("A variance that is added to each column of the output, (..., 1, d).")
    unit_frequencies = Constrained("The frequencies of g and h before they are divided by the lengthscales.")
    projection = Constrained("The rows of A before they are scaled to unit length, (..., r, d), if there is an A.")

    def __init__(
        self,
        num_dims: int,
        *,
        projection_dims: int | None = None,
        num_pseudo_points: int = 64,
        num_frequencies: int = 32,
        learn_frequencies: bool = False,
        nu: float | None = None,
        weight_prior: Prior | None = None,
        batch_shape: Sequence[int] = (),
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.num_dims = check_count("num_dims", num_dims)
        outputs = check_projection_dims(projection_dims, num_dims) or num_dims
        points, random = check_count("num_pseudo_points", num_pseudo_points), RandomStream(seed)
        nu = math.inf if nu is None else check_positive("nu", nu, infinite=True)
        draws = draw_frequencies(check_count("num_frequencies", num_frequencies), num_dims, nu, random)
        inputs = torch.from_numpy(random.numpy().standard_normal((points, num_dims)))
        dtype, learn = torch.get_default_dtype(), check_flag("learn_frequencies", learn_frequencies)
        register(self, "unit_frequencies", draws.to(dtype).expand(*batch_shape, -1, -1), learn=learn)
        register(self, "pseudo_inputs", inputs.to(dtype).expand(*batch_shape, -1, -1))
        register(self, "pseudo_targets", torch.zeros(*batch_shape, points, 2 * outputs))
        for name, width, value in [
            ("lengthscale", num_dims, math.sqrt(num_dims)),
            ("outputscale", 2, _START_VARIANCE),
            ("relative_noise", 1, 1.0),
            ("noise", outputs, _START_VARIANCE),
        ]:
            register(self, name, torch.full((*batch_shape, 1, width), value), constraint=log_scale())
        if projection_dims is not None:
            basis = torch.from_numpy(np.linalg.qr(random.numpy().standard_normal((num_dims, outputs)))[0].T)
            register(self, "projection", basis.to(dtype).expand(*batch_shape, -1, -1))
        if weight_prior is not None:
            if not isinstance(weight_prior, Prior):
                raise TypeError(f"weight_prior must be a gpytorch.priors.Prior, got {type(weight_prior).__name__}.")
            self.register_prior("weight_prior", weight_prior, _weights)

    @property
    def projection_dims(self) -> int | None:
        """The number of columns that come out, if the layer has a projection."""
        return self.raw_projection.shape[-2] if hasattr(self, "raw_projection") else None

    @property
    def weights(self) -> Tensor:
        """The posterior means of the weights of g − 1 and of h on features of unit variance, (..., 2d, m)."""
        frequencies = self.unit_frequencies / self.lengthscale
        precision, projection = self._system(frequencies)
        weights = torch.linalg.solve(precision, projection, left=False)  # whose gradient costs less than a factor's
        return (weights * math.sqrt(frequencies.shape[-2])).to(frequencies.dtype)

    def forward(self, x: Tensor, variance: Tensor | None = None) -> Moments:
        """The mean and variance of the layer's output.

        Args:
            x: The inputs, or their means, shape (..., n, d).
            variance: The variances of Gaussian inputs, shape (..., n, d) or (..., 1, d). By default they are exact.
        """
        _check_inputs(self.num_dims, x, variance)
        return _push(self._condition(), x, variance)

    def _system(self, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """In float64, the posterior precision of the weights, (..., m, m), and their means times it, (..., 2d, m)."""
        phi = fourier_features(self.pseudo_inputs, frequencies).double()
        noise = frequencies.shape[-2] * self.relative_noise.double()
        return add_diagonal(outer_square(phi.mT) / noise, 1.0), self.pseudo_targets.double().mT @ phi / noise

    def _condition(self) -> _Conditioned:
        frequencies = self.unit_frequencies / self.lengthscale
        precision, projection = self._system(frequencies)
        root = inverse_factor(cholesky(precision, "The precision matrix of a warp's weights"))
        weights = (projection @ root.mT @ root).to(frequencies.dtype)
        root = (root / math.sqrt(frequencies.shape[-2])).to(frequencies.dtype)
        return _Conditioned(frequencies, self._directions(), weights, root, self.outputscale, self.noise)

    def _directions(self) -> Tensor:
        """A. Its rows have unit length, as a free scale would only repeat the next lengthscales."""
        if self.projection_dims is None:
            return self.raw_noise.new_empty(0)
        return torch.nn.functional.normalize(self.projection, dim=-1)


def _weights(layer: WarpLayer) -> Tensor:
    return layer.weights


def _push(layer: _Conditioned, x: Tensor, variance: Tensor | None) -> Moments:
    """The moments of g ⊙ Ax + h for independent g, x and h, with g and h read at the expected features."""
    phi = fourier_features(x, layer.frequencies, variance).mT
    change, shift = (layer.weights @ phi).mT.chunk(2, -1)
    of_gain, of_shift = (squared_norms((layer.root @ phi).mT).unsqueeze(-1) * layer.variances).chunk(2, -1)
    gain = 1 + change
    if layer.projection.numel():
        x, variance = x @ layer.projection.mT, None if variance is None else variance @ layer.projection.square().mT
    spread = of_gain * x.square() + of_shift + layer.noise
    return Moments(gain * x + shift, spread if variance is None else spread + variance * (of_gain + gain.square()))


@checks_keywords(passed_to=WarpLayer)
class InputWarp(gpytorch.Module):
    """A stack of :class:`WarpLayer`, in which each layer takes the last one's output as a Gaussian input.

    That output is not exactly Gaussian, so its mean and variance are matched (Tompkins, Oliveira and Ramos, 2020).

    Args:
        num_dims: The number of columns that go in, d.
        depth: The number of layers. With none the warp is the identity.
        projection_dims: A number of columns, at most d, in which the first layer embeds the input. The other layers
            keep that number. By default all have d.
        seed: The seed of the layers' draws. The default follows ``torch.manual_seed``.
        **options: The other keywords of :class:`WarpLayer`, for every layer.

    Example:
        >>> import torch, gpyx
        >>> warp = gpyx.warping.InputWarp(num_dims=3, depth=2, seed=0)
        >>> mean, variance = warp(torch.zeros(5, 3), torch.full((5, 3), 0.1))
        >>> mean.shape, len(warp.layers)
        (torch.Size([5, 3]), 2)
    """

    def __init__(
        self,
        num_dims: int,
        *,
        depth: int = 1,
        projection_dims: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.num_dims, random = check_count("num_dims", num_dims), RandomStream(seed)
        depth = check_count("depth", depth, minimum=0)
        if depth == 0 and projection_dims is not None:
            raise ValueError("projection_dims needs a layer that projects, but depth is 0. Give depth=1 or more.")
        layers = [WarpLayer(num_dims, projection_dims=projection_dims, seed=random.seed(), **options)]
        layers += [WarpLayer(projection_dims or num_dims, seed=random.seed(), **options) for _ in range(depth - 1)]
        self.layers: Any = torch.nn.ModuleList(layers[:depth])  # a bad option is refused at depth 0 too

    def forward(self, x: Tensor, variance: Tensor | None = None) -> Moments:
        """The mean and variance of the last layer's output. The arguments are those of :meth:`WarpLayer.forward`."""
        _check_inputs(self.num_dims, x, variance)
        outputs = self._outputs(self._prepare(), x, variance)
        return outputs[-1] if outputs else Moments(x, torch.zeros_like(x) + (0 if variance is None else variance))

    def _prepare(self) -> State:
        """All layers, factorised, as one flat tuple, which ends with the last layer's noise."""
        return tuple(tensor for layer in self.layers for tensor in layer._condition())

    @staticmethod
    def _outputs(state: State, x: Tensor, variance: Tensor | None = None) -> list[Moments]:
        """The output of each layer in ``state``."""
        outputs, size = [], len(_Conditioned._fields)
        for start in range(0, len(state), size):
            outputs.append(_push(_Conditioned(*state[start : start + size]), x, variance))
            x, variance = outputs[-1]
        return outputs


def _check_inputs(num_dims: int, x: Tensor, variance: Tensor | None) -> None:
    if x.ndim < 2 or x.shape[-1] != num_dims:
        raise ValueError(f"x must have shape (..., n, {num_dims}), got {tuple(x.shape)}.")
    if variance is not None and variance.shape[-2:] not in (x.shape[-2:], (1, num_dims)):
        raise ValueError(
            f"variance must have the shape of x, {tuple(x.shape)}, or one row of it. Got {tuple(variance.shape)}."
        )
