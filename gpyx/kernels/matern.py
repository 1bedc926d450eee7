""":class:`MaternMixtureKernel`: a stationary kernel that learns how smooth its functions are."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .._keywords import checks_keywords
from .._parameters import Constrained, register
from .additive import _log_weights, _softmax
from .radial import profile, radial_mixture

_WIDEST_RATIO = 20.0


@checks_keywords()
class MaternMixtureKernel(Kernel):
    """A kernel of unit variance that learns its smoothness, as a mixture of a rough, a middling and a smooth one.

        k(x, x') = w₁ exp(−s₁r) + w₂ (1 + √5 r + 5r²/3) exp(−√5 r) + w₃ exp(−s₃²r²/2)        r = ‖(x − x') / ℓ‖

    The terms are the Matérn kernels with ν = 1/2 and ν = 5/2, and the RBF kernel (Rasmussen and Williams, 2006, section
    4.2.1). They share the lengthscales ℓ, so the same rows are nearest under all three. The rates s₁ and s₃ let the
    first and the last vary up to twenty times faster or slower than the middle one. It is the default of
    :class:`gpyx.VecchiaGP`.

    Args:
        weight_prior: A GPyTorch prior on the weights w, which sum to 1 and start at 1/9, 4/9 and 4/9.
        rate_prior: A prior on the rates s₁ and s₃, which start at e and 1/e.
        **kwargs: The keywords of GPyTorch's ``Kernel``. Give ``ard_num_dims`` for a lengthscale for each input.

    Example:
        >>> import torch, gpyx
        >>> kernel = gpyx.kernels.MaternMixtureKernel()
        >>> kernel.lengthscale, kernel.weights, kernel.rates = 1.0, [1.0, 0.0, 0.0], [2.0, 1.0]
        >>> round(kernel(torch.tensor([0.0]), torch.tensor([0.5])).to_dense().log().item(), 3)
        -1.0
    """

    has_lengthscale = True
    weights = Constrained("The weights w, from rough to smooth, (..., 3). Values that are set are scaled to sum to 1.")
    rates = Constrained("The rates s₁ and s₃ of the rough and the smooth term, shape (..., 2).")
    _has_unit_variance = True

    def __init__(self, *, weight_prior: Prior | None = None, rate_prior: Prior | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        weights, rates = (torch.tensor(start).expand(*self.batch_shape, -1) for start in ([1.0, 4, 4], [1.0, -1]))
        simplex = Positive(transform=_softmax, inv_transform=_log_weights)
        register(self, "weights", weights, prior=weight_prior, constraint=simplex)
        # The sigmoid is an exponential well below its upper bound, so that a step is a ratio there.
        bounds = Interval(1 / _WIDEST_RATIO, _WIDEST_RATIO)
        register(self, "rates", math.e**rates, prior=rate_prior, constraint=bounds)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise ValueError("MaternMixtureKernel does not take last_dim_is_batch. Sum kernels with active_dims.")
        # The rough term has the square root of a distance's rounding error, for which float32 is too coarse.
        rate, weights, rates = (part.double() for part in (self.lengthscale.reciprocal(), self.weights, self.rates))
        if diag:
            squares = ((x1 - x2) * rate).square().sum(-1, keepdim=True)
            return profile(squares, weights, rates).squeeze(-1).to(x1.dtype)
        origin = x2[..., :1, :].detach().double().sum(-2, keepdim=True)
        a = (x1 - origin) * rate
        return radial_mixture(a, a if x2 is x1 else (x2 - origin) * rate, weights, rates).to(x1.dtype)
