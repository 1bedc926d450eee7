"""The additive kernels made low-rank, for TAG and TAAG on many rows.

The terms of these kernels are independent GPs, so each gets inducing variables of its own: an input's curve at a few
*knots* along that input, and the product part at *points* among the rows. K_uu is then block diagonal, and a row needs
only one correlation for each knot. The parameters are those of the exact kernels, under the same names.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import MatmulLinearOperator, SumLinearOperator
from torch import Tensor

from .._checks import check_choice, check_count
from ..inducing.placement import place_points
from ..inducing.rbf import exp_, squared_distances
from ..linalg import FeatureMap, Features, Inputs, State
from ..linalg.cholesky import add_diagonal, cholesky, inverse_factor
from ..linalg.whitened import whiten
from .additive import AdditiveCorrelationKernel, ApproximatelyAdditiveKernel
from .dims import check_num_dims
from .feature import FeatureKernel
from .inducing import APPROXIMATIONS
from .pairwise import Profile, pairwise_sum

_JITTER = 1e-11


def _whitening(correlation: Tensor, variance: Tensor) -> Tensor:
    """What takes correlations with a term's inducing variables to its features: √``variance`` L⁻¹."""
    factor = cholesky(add_diagonal(correlation, _JITTER), "The covariance of the inducing variables")
    return variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()[..., None, None] * inverse_factor(factor)


def _knot_correlations(profile: Profile, knots: Tensor, rate: Tensor, values: Tensor) -> Tensor:
    """Of each input's ``knots``, (..., p, g), with its ``values``, (..., p, n): (..., p, g, n)."""
    return profile.value((knots * rate).unsqueeze(-1) - (values * rate).unsqueeze(-2))


def _point_correlations(nu: float | None, points: Tensor, lengthscale: Tensor, x: Tensor) -> Tensor:
    """The product correlation of the ``points``, (..., M, p), with the rows ``x``: (..., M, n)."""
    origin, profile = points.mean(-2, keepdim=True), Profile(nu, log=True)
    a, b = ((part - origin) * (profile.factor / lengthscale) for part in (points, x))
    return exp_(-squared_distances(a, b) if nu is None else pairwise_sum(profile, a, b, a.new_ones(a.shape[-1])))


def _features(nu: float | None, role: str | None, state: State, inputs: Inputs) -> Features:
    """They are formed in float64 for any precision, since L⁻¹ magnifies the rounding of the correlations."""
    (knots, rate, of_knots, *product), x = state, inputs[0].double()
    phi = (of_knots @ _knot_correlations(Profile(nu), knots, rate, x.mT)).flatten(-3, -2)
    if product:
        points, lengthscale, of_points = product
        joint = whiten(of_points, Features(_point_correlations(nu, points, lengthscale, x).mT)).phi
        phi = torch.cat([phi, joint.mT], -2)
    missed = {} if role is None else {role: (1 - phi.square().sum(-2, keepdim=True)).clamp_min(0).mT.to(inputs[0])}
    return Features(phi.mT.to(inputs[0]), **missed)


def _spread_knots(values: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced in the mean of a value's rank and its position, which serves both a crowd and a long tail."""
    distinct = np.unique(values)
    if len(distinct) <= count:
        return np.pad(distinct, (0, count - len(distinct)), mode="edge")
    place = np.linspace(0, 1, len(distinct)) + (distinct - distinct[0]) / np.ptp(distinct)
    return np.interp(np.linspace(0, 2, count), place, distinct)


class AdditiveFeatureKernel(FeatureKernel, AdditiveCorrelationKernel):
    """:class:`AdditiveCorrelationKernel` through the values of each input's curve at its ``knots``.

    Args:
        num_dims: The number of inputs, d.
        num_features: The most features. The inputs get equal shares.
        approximation: The role of the variance that the features miss, as for :class:`InducingFeatureKernel`.
        **kwargs: The other keywords of the exact kernel.
    """

    knots: Tensor
    """Shape (..., d, g). They are 0 until :meth:`place`."""
    _has_unit_variance = True
    _num_parts = 1

    def __init__(
        self, num_dims: int | None = None, *, num_features: int, approximation: str = "vfe", **kwargs: Any
    ) -> None:
        super().__init__(num_dims, **kwargs)
        least = 2 * self._num_parts * self.num_dims  # a knot at each end of every input
        self.num_features = check_count("num_features", num_features, minimum=least)
        self.approximation = check_choice("approximation", approximation, APPROXIMATIONS)
        each = num_features // (self._num_parts * self.num_dims)
        self.register_buffer("knots", torch.zeros(*self.batch_shape, self.num_dims, each))

    def place(self, x: Tensor) -> None:
        """Spread each input's knots from the least to the greatest of its values in ``x``, (..., n, d)."""
        knots = np.apply_along_axis(_spread_knots, -1, x.mT.cpu().numpy(), self.knots.shape[-1])
        self.knots.copy_(torch.from_numpy(knots))

    def features(self, x: Tensor) -> Tensor:
        check_num_dims(self, x)
        return self._feature_map()(x).phi

    def _feature_map(self) -> FeatureMap:
        return FeatureMap(partial(_features, self.nu, APPROXIMATIONS[self.approximation]), self._prepare())

    def _prepare(self) -> State:
        return self._prepare_lines(self.weights.double())

    def _prepare_lines(self, variances: Tensor) -> State:
        profile, knots = Profile(self.nu), self.knots.double()
        rate = profile.factor / self.lengthscale.double().mT
        return knots, rate, _whitening(_knot_correlations(profile, knots, rate, knots), variances)

    def _get_whitenings(self) -> State:
        """For the knots, (..., d, g, g), and for any points, (..., M, M), in the order of the features."""
        return self._prepare()[2::3]

    def _has_residual(self) -> bool:
        return APPROXIMATIONS[self.approximation] is not None

    def _omitted_covariance(self, x: Tensor) -> LinearOperator | None:
        if APPROXIMATIONS[self.approximation] not in ("penalized", "omitted"):
            return None
        phi = self.features(x)
        return SumLinearOperator(to_linear_operator(self._correlation(x, x, False)), MatmulLinearOperator(-phi, phi.mT))


class ApproximatelyAdditiveFeatureKernel(AdditiveFeatureKernel, ApproximatelyAdditiveKernel):
    """:class:`ApproximatelyAdditiveKernel`, whose ``knots`` get up to half of the features and ``points`` the rest."""

    points: Tensor
    """Shape (..., M, d). They are 0 until :meth:`place`."""
    _has_unit_variance = True
    _num_parts = 2

    def __init__(self, num_dims: int | None = None, **kwargs: Any) -> None:
        super().__init__(num_dims, **kwargs)
        count = self.num_features - self.knots.shape[-2:].numel()
        self.register_buffer("points", torch.zeros(*self.batch_shape, count, self.num_dims))

    def place(self, x: Tensor) -> None:
        super().place(x)
        self.place_points(x, "random")

    def place_points(self, x: Tensor, placement: str) -> None:
        """Put the points among the rows ``x``, (..., n, d), as the present lengthscales θ see them."""
        scale = self.interaction_lengthscale.detach().to(x)
        self.points.copy_(place_points(x / scale, self.points.shape[-2], placement, 0) * scale)

    def _prepare(self) -> State:
        points, lengthscale, share = (
            part.double() for part in (self.points, self.interaction_lengthscale, self.interaction)
        )
        of_points = _whitening(_point_correlations(self.nu, points, lengthscale, points), share)
        return *self._prepare_lines((1 - share).unsqueeze(-1) * self.weights.double()), points, lengthscale, of_points
