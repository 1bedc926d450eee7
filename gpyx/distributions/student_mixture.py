"""The prediction of a Bayesian transformed GP: a mixture of transformed Student-t distributions."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._derivatives import implicit_root
from .._random import RandomStream
from .._roots import solve_increasing
from ..linalg.chunks import broadcast_shapes, even_slices, take_rows
from .base import Prediction
from .mixture import Mixture
from .node_transform import NodeTransform
from .student import StudentT, t_cdf, t_cdf_and_density, t_quantile
from .transformed import Transformed

_CPU_ELEMENTS = 2**17
_ACCELERATOR_ELEMENTS = 2**24
_LEAST_MASS = 1e-4
_GUIDES = 9
_HUGE = 1e300
_FAR = 1e12


class _Chunk(Mixture):
    """The mixture at some points, with quantiles and samples that use what is known of its components."""

    def __init__(
        self, location: Tensor, scale: Tensor, freedom: int, weights: Tensor, transform: NodeTransform | None
    ) -> None:
        self._location, self._scale, self._freedom, self._transform = location, scale, freedom, transform
        super().__init__(self._component(location, scale, transform), weights)

    def _component(self, location: Tensor, scale: Tensor, transform: NodeTransform | None) -> Prediction:
        base = StudentT(location, scale, self._freedom)
        return base if transform is None else Transformed(base, transform)

    def _scores(self, y: Tensor) -> Tensor:
        return ((y if self._transform is None else self._transform(y)) - self._location).div_(self._scale)

    def _chosen(self, index: Tensor | None) -> tuple[Tensor, Tensor, NodeTransform | None]:
        """The location, scale and transform of the components that ``index`` names at each point, or of all."""
        if index is None:
            return self._location, self._scale, self._transform
        location, scale = (part.take_along_dim(index, 0) for part in (self._location, self._scale))
        return location, scale, None if self._transform is None else self._transform.at(index)

    def _values(self, scores: Tensor, index: Tensor | None = None) -> Tensor:
        location, scale, transform = self._chosen(index)
        z = torch.addcmul(location, scale, scores)
        return z if transform is None else transform.inverse(z)

    @cached_property
    def _lost(self) -> tuple[Tensor, Tensor]:
        """Each component's probability below and above the image of its transform, which is dropped."""
        lost = []
        for side in (1, -1):
            none = self._scale.new_zeros([1] * self._scale.ndim)
            end = none - side * math.inf if self._transform is None else self._transform(none - side * math.inf)
            if end.isfinite().any():
                scores = (side * (end - self._location) / self._scale).detach()
                none = t_cdf(scores, self._freedom).where(end.isfinite() & (self._weights != 0), 0)
            lost.append(none)
        return lost[0], lost[1]

    def _score_at(self, level: Tensor, upper: bool) -> Tensor:
        """A score at or just beyond each component's quantile. The components share it, which saves a search."""
        below, above = (lost.amax(0, keepdim=True) for lost in self._lost)
        return t_quantile(level + (1 - level) * below if upper else level - level * above, self._freedom)

    def _hull(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's lower and upper candidate for Proposition 4.4, widened where weights are negative."""
        negative = -self._weights.clamp_max(0).sum(0, keepdim=True)
        lower = self._values(self._score_at(p / (1 + negative), upper=False))
        if not any(part.any() for part in (negative, *self._lost)):
            return lower, lower
        return lower, self._values(self._score_at((p + negative) / (1 + negative), upper=True))

    def _singular(self, p: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Narrow a bracket by Proposition 4.5: the heaviest component has w Fᵢ − W₋ ≤ F ≤ w Fᵢ + W₊ − w."""
        weight, heaviest = self._weights.max(0, keepdim=True)
        negative = -self._weights.clamp_max(0).sum(0, keepdim=True)
        low, high = 1 - (1 + negative - p) / weight, (p + negative) / weight
        if (low > 0).any():
            found = self._values(self._score_at(low.clamp_min(0), upper=False), heaviest)
            lower = torch.maximum(lower, found.squeeze(self._axis))
        if (high < 1).any():
            found = self._values(self._score_at(high.clamp_max(1), upper=True), heaviest)
            upper = torch.minimum(upper, found.squeeze(self._axis))
        return lower, upper

    @torch.no_grad()
    def bracket(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values below and above the quantile by both bounds of Zhu et al. (2023), and the components' quantiles."""
        p, used = self._for_components(p), self._weights > 0
        lows, highs = self._hull(p)
        lower, upper = lows.where(used, math.inf).amin(self._axis), highs.where(used, -math.inf).amax(self._axis)
        return *self._singular(p, lower, upper), lows

    def _guess(self, quantiles: Tensor) -> tuple[Tensor, Tensor]:
        """A typical one of the components' quantiles and their spread, which a few wild components cannot move."""
        axis, sizes = self._axis, self._weights.abs()
        guides = quantiles.narrow(axis, 0, min(_GUIDES, len(sizes))).nan_to_num(0.0, _HUGE, -_HUGE)
        middle = guides.median(axis, keepdim=True).values
        spread = (guides - middle).abs().median(axis, keepdim=True).values
        shift = (sizes * (quantiles - middle).nan_to_num_(0.0).clamp_(-8 * spread, 8 * spread)).sum(axis) / sizes.sum(0)
        return middle.squeeze(axis) + shift, spread.squeeze(axis)

    def _quantile(self, p: Tensor) -> Tensor:
        below, above = self._lost
        mass = 1 - below - above
        if not (((p > 0) & (p < 1)).all() & (mass > _LEAST_MASS).all()):
            return super()._quantile(p)
        with torch.no_grad():
            lower, upper, quantiles = self.bracket(p)
            lower, upper = lower.clamp(-_HUGE, _HUGE), upper.clamp(-_HUGE, _HUGE)
            start, spread = self._guess(quantiles)
            start = start.clamp(lower, upper)
            spread = spread.where(spread > 0, torch.minimum(upper - lower, start.abs())).clamp_min(1 / _HUGE)
            weights, score = self._weights / mass, torch.special.ndtri(p)
            offset, steepness = (weights * below).sum(0), weights / self._scale

            def excess(stretched: Tensor) -> tuple[Tensor, Tensor]:
                # Normal scores make the CDF nearly straight, and sinh lets bisection cross a vast bracket.
                y = (start + spread * stretched.sinh()).unsqueeze(self._axis)
                cdf, density = t_cdf_and_density(self._scores(y), self._freedom)
                if self._transform is not None:
                    density.mul_(self._transform.log_derivative(y).exp())
                total = cdf.mul_(weights).nansum(self._axis) - offset
                slope = density.mul_(steepness).nansum(self._axis) * spread * stretched.cosh()
                found = torch.special.ndtri(total.clamp(0, 1))
                value = found - score
                return value.where(value.abs() > 1e-14, 0), slope * (found.square() / 2).exp() * math.sqrt(2 * math.pi)

            ends = [((end - start) / spread).clamp(-_HUGE, _HUGE).asinh() for end in (lower, upper)]
            root = (
                start + spread * solve_increasing(excess, *ends, tolerance=1e-7, start=torch.zeros_like(start)).sinh()
            )
            root = root.where(root.abs() < _HUGE / 2, root.sign() * math.inf)
        if not (torch.is_grad_enabled() and (self._location.requires_grad or p.requires_grad)):
            return root
        return implicit_root(root, self._cdf(root) - p, self._log_prob(root).exp().clamp_min(1 / _HUGE))

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        if (self._weights < 0).any():
            return super()._sample(n, random)
        levels = torch.special.ndtr(random.normal((*self.shape, n), self._weights))
        sums = self._weights.cumsum(0).expand(-1, *self.shape).movedim(0, -1).contiguous()
        chosen = torch.searchsorted(sums, levels * sums[..., -1:]).movedim(-1, 0)
        return self._component(*self._chosen(chosen))._sample(1, random)[0]

    @torch.no_grad()
    def require_moment(self, order: int, name: str) -> None:
        """Raise unless |y|^order, which grows like a power of the score, grows more slowly than the tail falls."""
        for side in (-1, 1):
            near, far = (self._values(torch.full_like(self._scale, side * reach)).abs() for reach in (_FAR, _FAR**2))
            power = ((far / near).log() / math.log(_FAR)).where(far > near, 0)
            if ((self._weights != 0) & (far.isinf() | (order * power >= self._freedom - 1e-6))).any():
                raise ValueError(
                    f"The {name} does not exist: a Student-t distribution with {self._freedom} degrees of freedom has "
                    "too heavy a tail in the units of y. Use the median and interval instead."
                )


class StudentMixture(Prediction):
    """The prediction of :class:`gpyx.BTG`: at each point, a mixture of transformed Student-t distributions.

        p(y) = Σₖ wₖ t_ν((gₖ(y) − mₖ) / sₖ) gₖ′(y) / sₖ

    Here t_ν is the Student-t density with ν = n − p degrees of freedom, for n rows and p basis functions in the mean.
    Quadrature node k has the weight wₖ, the transform gₖ, the location mₖ and the scale sₖ (Zhu et al., 2023, equation
    8). The tails are heavy, so the mean and variance often do not exist, and the median and intervals are the summaries
    to use. As in :class:`Transformed`, a component drops any probability that has no inverse, and as in
    :class:`Mixture`, weights may be negative.
    """

    def __init__(
        self,
        location: Tensor,
        scale: Tensor,
        freedom: int,
        weights: Tensor,
        transform: NodeTransform | None,
        *,
        cdf_error: Tensor,
        dtype: torch.dtype,
        random: RandomStream | None = None,
    ) -> None:
        like = location.new_empty((), dtype=dtype).expand(location.shape[1:])
        super().__init__(like.squeeze(-1), random)
        self._single = like.shape[-1] == 1
        self._cdf_error = cdf_error.expand(like.shape).squeeze(-1)
        budget = _CPU_ELEMENTS if location.device.type == "cpu" else _ACCELERATOR_ELEMENTS
        self._slices = even_slices(like.shape[-2], max(1, budget * like.shape[-2] // location.numel()), 1)
        self._chunks = []
        for rows in self._slices:
            own = take_rows((location, scale, weights), rows)
            self._chunks.append(_Chunk(own[0].contiguous(), own[1].contiguous(), freedom, own[2], transform))

    def _joined(self, parts: list[Tensor]) -> Tensor:
        whole = torch.cat(parts, -2)
        return whole.squeeze(-1) if self._single else whole

    def _each(self, method: Callable[[_Chunk, Tensor], Tensor], value: Tensor) -> Tensor:
        value = value.expand(broadcast_shapes(value.shape, self.shape))
        value = value.unsqueeze(-1) if self._single else value
        values = [value] if len(self._slices) == 1 else [value[..., rows, :] for rows in self._slices]
        return self._joined(list(map(method, self._chunks, values)))

    def _moment(self, order: int, name: str) -> Tensor:
        for chunk in self._chunks:
            chunk.require_moment(order, name)
        return self._joined([getattr(chunk, name) for chunk in self._chunks]).to(self._dtype)

    @property
    def mean(self) -> Tensor:
        return self._moment(1, "mean")

    @property
    def variance(self) -> Tensor:
        return self._moment(2, "variance")

    def quantile_bounds(self, p: Any) -> tuple[Tensor, Tensor]:
        """Two values between which the ``p`` quantile would lie if no light node had been dropped.

        They tell whether the model's ``drop_weight`` is small enough for a purpose (Zhu et al., 2023, section 4.2).
        """
        p = self._probability(p)
        return self.quantile((p - self._cdf_error).clamp_min(0)), self.quantile((p + self._cdf_error).clamp_max(1))

    def _quantile(self, p: Tensor) -> Tensor:
        return self._each(_Chunk._quantile, p)

    def _log_prob(self, y: Tensor) -> Tensor:
        return self._each(_Chunk._log_prob, y)

    def _cdf(self, y: Tensor) -> Tensor:
        return self._each(_Chunk._cdf, y)

    def _sample(self, n: int, random: RandomStream) -> Tensor:
        return self._joined([chunk._sample(n, random) for chunk in self._chunks])
