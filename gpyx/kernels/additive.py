"""Additive and approximately additive correlation functions (Lin and Joseph, 2020)."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .._keywords import checks_keywords
from .._parameters import Constrained, log_scale, register
from .dims import check_num_dims, resolve_num_dims
from .pairwise import Profile, pairwise_sum


def _softmax(raw: Tensor) -> Tensor:
    return raw.softmax(-1)


def _log_weights(weights: Tensor) -> Tensor:
    if weights.ndim == 0:  # a bound of the constraint, which BoTorch asks for on the raw scale
        return weights.log()
    if not ((weights >= 0) & weights.isfinite()).all() or not (weights.sum(-1) > 0).all():
        raise ValueError(f"weights must be finite, not negative and not all zero, got {weights.tolist()}.")
    return weights.clamp_min(torch.finfo(weights.dtype).tiny).log()


@checks_keywords()
class AdditiveCorrelationKernel(Kernel):
    """An additive kernel of unit variance: a weighted sum of one correlation function for each input.

        k(x, x') = Σₖ ωₖ r((xₖ − x'ₖ) / ℓₖ)        ωₖ ≥ 0        Σₖ ωₖ = 1

    The correlation r(h) is exp(−h²/2), as in GPyTorch's ``RBFKernel``, or a Matérn one (Lin and Joseph, 2020). An n × n
    matrix takes O(n²d) time, and O(n²) memory for any number of inputs, in the backward pass too.

    Args:
        num_dims: The number of inputs, d. Each has a weight and a lengthscale. It may be left out if ``active_dims`` is
            given.
        nu: The smoothness of a Matérn correlation: 0.5, 1.5 or 2.5. ``None`` or infinity gives the Gaussian one.
        weight_prior: A GPyTorch prior on the weights ω, which start equal.
        **kwargs: The keywords of GPyTorch's ``Kernel``, such as ``batch_shape`` and ``lengthscale_prior``.

    Example:
        >>> import torch, gpyx
        >>> kernel = gpyx.kernels.AdditiveCorrelationKernel(2)
        >>> kernel.weights = [0.75, 0.25]
        >>> round(kernel(torch.tensor([[0.0, 0.0]]), torch.tensor([[0.0, 99.0]])).to_dense().item(), 2)
        0.75
    """

    has_lengthscale = True
    weights = Constrained("The inputs' weights ω, shape (..., d). Values that are set are scaled to sum to 1.")
    _has_unit_variance = True

    def __init__(
        self, num_dims: int | None = None, *, nu: float | None = None, weight_prior: Prior | None = None, **kwargs: Any
    ) -> None:
        num_dims = resolve_num_dims(num_dims, kwargs)
        nu = None if nu == math.inf else nu  # as the spectral kernels take it
        if nu not in (None, 0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, or None for the Gaussian correlation, got {nu!r}.")
        super().__init__(**{**kwargs, "ard_num_dims": num_dims})
        self.num_dims, self.nu = num_dims, nu
        simplex = Positive(transform=_softmax, inv_transform=_log_weights)
        register(self, "weights", torch.ones(*self.batch_shape, num_dims), prior=weight_prior, constraint=simplex)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise ValueError(f"{type(self).__name__} combines its inputs itself, so last_dim_is_batch does not apply.")
        check_num_dims(self, x1)
        return self._correlation(x1, x2, diag)

    def _correlation(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        return self._add_lines(x1, x2, diag)

    def _add_lines(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
        """The additive correlation, exactly and alone, whatever a subclass adds to it or approximates."""
        return self._sum(Profile(self.nu), x1, x2, diag, self.lengthscale, self.weights)

    @staticmethod
    def _sum(profile: Profile, x1: Tensor, x2: Tensor, diag: bool, lengthscale: Tensor, weights: Tensor) -> Tensor:
        rate = profile.factor / lengthscale
        if diag:
            return (profile.value((x1 - x2) * rate) * weights.unsqueeze(-2)).sum(-1)
        a = x1 * rate
        return pairwise_sum(profile, a, a if x2 is x1 else x2 * rate, weights)

    def _along(self, index: int, first: Tensor, second: Tensor, lengthscale: Tensor) -> Tensor:
        """The correlations, (..., n, m), of the values (..., n) and (..., m) of one input."""
        profile = Profile(self.nu)
        rate = profile.factor / lengthscale[..., index, None]
        return profile.value((first.unsqueeze(-1) - second.unsqueeze(-2)) * rate)


@checks_keywords()
class ApproximatelyAdditiveKernel(AdditiveCorrelationKernel):
    """An additive kernel mixed with a product kernel, which adds interactions and can interpolate any function.

        k(x, x') = (1 − η) Σₖ ωₖ r((xₖ − x'ₖ) / ℓₖ) + η Πₖ r((xₖ − x'ₖ) / θₖ)

    The first term is :class:`AdditiveCorrelationKernel`, and the cost is of the same order (Lin and Joseph, 2020).

    Args:
        num_dims: The number of inputs, d.
        interaction_prior, interaction_constraint: A GPyTorch prior and constraint on the weight η of the product, which
            lies between 0 and 1 and starts at 0.1.
        interaction_lengthscale_prior, interaction_lengthscale_constraint: A prior and a constraint on the product's
            lengthscales θ, which start at 1.
        **kwargs: The other keywords of :class:`AdditiveCorrelationKernel`.

    Example:
        >>> import torch, gpyx
        >>> kernel = gpyx.kernels.ApproximatelyAdditiveKernel(2)
        >>> kernel.interaction = 0.2
        >>> round(kernel(torch.tensor([[0.0, 0.0]]), torch.tensor([[0.0, 99.0]])).to_dense().item(), 2)
        0.4
    """

    interaction = Constrained("The weight η of the product part, between 0 and 1, shape (...).")
    interaction_lengthscale = Constrained("The lengthscales θ of the product part, shape (..., 1, d).")
    _has_unit_variance = True

    def __init__(
        self,
        num_dims: int | None = None,
        *,
        interaction_prior: Prior | None = None,
        interaction_constraint: Interval | None = None,
        interaction_lengthscale_prior: Prior | None = None,
        interaction_lengthscale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_dims, **kwargs)
        share, lengthscale = torch.full(self.batch_shape, 0.1), torch.ones_like(self.raw_lengthscale)
        bounds = interaction_constraint or Interval(0.0, 1.0)
        if (bounds.lower_bound < 0).any() or (bounds.upper_bound > 1).any():
            raise ValueError(f"interaction_constraint must lie within [0, 1], got {bounds}.")
        register(self, "interaction", share, prior=interaction_prior, constraint=bounds)
        positive = interaction_lengthscale_constraint or log_scale()
        register(self, "interaction_lengthscale", lengthscale, prior=interaction_lengthscale_prior, constraint=positive)

    def _correlation(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        lengthscale = self.interaction_lengthscale
        if self.nu is None and not diag:
            exponent = -0.5 * self.covar_dist(x1 / lengthscale, x2 / lengthscale, square_dist=True)
        else:
            exponent = self._sum(Profile(self.nu, log=True), x1, x2, diag, lengthscale, torch.ones_like(self.weights))
        share = self.interaction[..., None] if diag else self.interaction[..., None, None]
        return (1 - share) * self._add_lines(x1, x2, diag) + share * exponent.exp()
