""":class:`RankMaternKernel`: a kernel for tables, with one term on the ranks of the inputs and one on their values."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .._arrays import require_finite
from .._keywords import checks_keywords
from .._parameters import Constrained, log_scale, register
from ..linalg.chunks import broadcast_shapes
from .additive import _log_weights, _softmax
from .dims import check_num_dims, resolve_num_dims
from .manhattan import manhattan
from .radial import _LEAST_EXPONENT, matern
from .vecchia.metric import distance_parts

_NUM_KNOTS = 129
_CLIP = 4.0


@checks_keywords()
class RankMaternKernel(Kernel):
    """A kernel of unit variance for the columns of a table, which may be skewed, tied, or matter only by a threshold.

        k(x, x') = w₁ exp(−s ‖(r − r') / ℓ‖₁ / √d) + w₂ Matérn₅/₂(‖(z − z') / ℓ‖₂) + w₃        ℓⱼ = ℓ₀ / ρⱼ

    Here r holds the ranks of x among the training rows, stretched to the spread of each column. That term is the chance
    that two rows share a leaf of a random tree with cuts along the axes (a Mondrian tree), and no increasing map of
    a column changes its shape. The second term suits smooth functions. It sees z, which is x clipped at four standard
    deviations from its mean. Each column has one relevance ρ for both.

    :class:`gpyx.GP` and its subclasses take the ranks from their training rows. Anywhere else call :meth:`set_ranks`,
    or they are those of a standard normal distribution. It is the default of :class:`gpyx.LeastSquaresClassifier`.

    Args:
        num_dims: The number of input columns, d. It may be left out if ``groups``, ``ard_num_dims`` or ``active_dims``
            tells it.
        groups: For each column, a number from 0 up. Columns with the same number share a relevance, as the one-hot
            levels of a category should. By default each has its own.
        relevance_prior: A GPyTorch prior on the relevances ρ, which start at 1.
        weight_prior: A prior on the weights w, which sum to 1 and start at 2/5, 2/5 and 1/5.
        rate_prior: A prior on the rate s, which starts at 1.
        **kwargs: The keywords of GPyTorch's ``Kernel``. ``lengthscale_constraint`` is on ℓ₀, which starts at √(2d).

    Example:
        >>> import torch, gpytorch, gpyx
        >>> x = torch.linspace(0, 6, 40).exp()
        >>> kernel = gpytorch.kernels.ScaleKernel(gpyx.kernels.RankMaternKernel(1))
        >>> round(gpyx.GP(x, x.log(), kernel, min_noise=1e-4).fit().predict([20.0]).mean.item(), 1)
        3.0
    """

    has_lengthscale = True
    relevance = Constrained("The relevance ρ of each group of columns, shape (..., number of groups).")
    weights = Constrained("The weights w of the ranks, the values and the constant, (..., 3). They sum to 1.")
    rate = Constrained("The rate s of the term on the ranks, shape (..., 1).")
    groups: Tensor
    """The group of each column, (..., d)."""
    knots: Tensor
    """Quantiles of each column, (..., d, 129), between which its rank is linear."""
    ranks: Tensor
    """The values of r at the knots."""
    bounds: Tensor
    """Where each column is clipped, (..., 2, d)."""
    has_ranks: Tensor
    """Whether :meth:`set_ranks` has been called."""
    _has_unit_variance = True

    def __init__(
        self,
        num_dims: int | None = None,
        *,
        groups: Sequence[int] | None = None,
        relevance_prior: Prior | None = None,
        weight_prior: Prior | None = None,
        rate_prior: Prior | None = None,
        **kwargs: Any,
    ) -> None:
        self.num_dims = d = resolve_num_dims(
            len(groups) if num_dims is None and groups is not None else num_dims, kwargs
        )
        members = torch.arange(d) if groups is None else torch.as_tensor(groups)
        if members.shape != (d,) or members.is_floating_point():
            raise ValueError(f"groups must have a whole number for each of the {d} columns, got {groups!r}.")
        distinct, members = members.unique(return_inverse=True)
        constraint = kwargs.pop("lengthscale_constraint", None)
        super().__init__(**{**kwargs, "ard_num_dims": None}, lengthscale_constraint=constraint or log_scale())

        def each(values: Tensor) -> Tensor:
            return values.expand(self.batch_shape + values.shape).clone()

        levels = (torch.arange(_NUM_KNOTS) + 0.5).expand(d, -1) / _NUM_KNOTS
        self.register_buffer("groups", each(members))
        self.register_buffer("knots", each(torch.special.ndtri(levels)))
        self.register_buffer("ranks", each(math.sqrt(12) * levels))
        self.register_buffer("bounds", each(torch.tensor([[-_CLIP], [_CLIP]]).expand(-1, d)))
        self.register_buffer("has_ranks", each(torch.tensor(False)))
        simplex = Positive(transform=_softmax, inv_transform=_log_weights)
        register(self, "relevance", each(torch.ones(len(distinct))), prior=relevance_prior, constraint=log_scale())
        register(self, "weights", each(torch.tensor([2.0, 2, 1])), prior=weight_prior, constraint=simplex)
        register(self, "rate", each(torch.ones(1)), prior=rate_prior, constraint=log_scale())
        if constraint is None:
            self.lengthscale = math.sqrt(2 * d)

    @property
    def is_stationary(self) -> bool:
        return False

    @property
    def lengthscale(self) -> Tensor:
        """ℓ, shape (..., 1, d). Setting it sets ℓ₀ to its geometric mean, and the relevances to what is left."""
        shared = self.raw_lengthscale_constraint.transform(self.raw_lengthscale)
        return shared / self.relevance.gather(-1, self.groups).unsqueeze(-2)

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        self._set_lengthscale(value)

    def _set_lengthscale(self, value: Any) -> None:
        raw = self.raw_relevance
        logs = torch.as_tensor(value, dtype=raw.dtype, device=raw.device).log().expand_as(self.lengthscale).squeeze(-2)
        shared = logs.mean(-1, keepdim=True)
        super()._set_lengthscale(shared.exp().unsqueeze(-1))
        shorter = torch.zeros_like(raw).scatter_reduce(-1, self.groups, shared - logs, "mean", include_self=False)
        self.relevance = shorter.exp()

    @torch.no_grad()
    def set_ranks(self, x: Tensor) -> None:
        """Take the ranks, and the bounds for clipping, from these rows. Tied values get the mean of their ranks.

        Args:
            x: Training inputs as the kernel will see them, shape (n,) or (..., n, d), after any ``active_dims``.
        """
        x = (x.unsqueeze(-1) if x.ndim == 1 else x).to(self.knots.device, torch.float64)
        check_num_dims(self, x)
        require_finite(x, "x")
        if x.shape[:-2] != self.batch_shape:  # a kernel that serves a whole batch ranks all its rows together
            x = x.flatten(0, -2).expand(*self.batch_shape, -1, -1)
        ordered, count = x.mT.sort(-1).values.contiguous(), x.shape[-2]
        knots = ordered[..., torch.arange(_NUM_KNOTS, device=x.device) * (count - 1) // (_NUM_KNOTS - 1)].contiguous()
        places = torch.searchsorted(ordered, knots) + torch.searchsorted(ordered, knots, right=True)
        spread, mean = torch.std_mean(x, -2, correction=0, keepdim=True)
        self.knots = knots.to(self.knots)
        self.ranks = (math.sqrt(3) / count * spread.mT * places).to(self.ranks)
        self.bounds = torch.cat([mean - _CLIP * spread, mean + _CLIP * spread], -2).to(self.bounds)
        self.has_ranks = torch.ones_like(self.has_ranks)

    def _rank(self, x: Tensor) -> Tensor:
        """r, by linear interpolation. Beyond the first and the last knot it is constant."""
        knots, ranks = self.knots.to(x), self.ranks.to(x)
        if knots.ndim == 2:
            shape, values = x.shape, x.flatten(0, -2).mT.contiguous()
        else:
            shape = torch.Size([*broadcast_shapes(x.shape[:-2], knots.shape[:-2]), *x.shape[-2:]])
            values, knots, ranks = (part.expand(*shape[:-2], -1, -1).contiguous() for part in (x.mT, knots, ranks))
        upper = torch.searchsorted(knots, values.detach()).clamp_(1, _NUM_KNOTS - 1)
        start, end = knots.gather(-1, upper - 1), knots.gather(-1, upper)
        share = ((values - start) / (end - start).where(end > start, 1.0)).clamp(0, 1)
        return torch.lerp(ranks.gather(-1, upper - 1), ranks.gather(-1, upper), share).mT.reshape(shape)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise ValueError("RankMaternKernel does not take last_dim_is_batch. Sum kernels with active_dims.")
        check_num_dims(self, x1)
        # Distances by one product lose too much in float32 to be factorised under little noise.
        lengthscale, weights, rate = (part.double() for part in (self.lengthscale, self.weights, self.rate))
        low, high = self.bounds.double().split(1, -2)

        def scaled(x: Tensor) -> tuple[Tensor, Tensor]:
            ranks = self._rank(x) * (rate.unsqueeze(-1) / math.sqrt(self.num_dims) / lengthscale)
            values = (x.clamp(low, high) - (low + high) / 2) / lengthscale
            return (ranks.unsqueeze(-2), values.unsqueeze(-2)) if diag else (ranks, values)

        first = scaled(x1.double())
        second = first if x2 is x1 else scaled(x2.double())
        weights = weights.unsqueeze(-2) if diag and weights.ndim > 1 else weights
        of_ranks, of_values, constant = weights[..., None, None].unbind(-3)
        result = torch.addcmul(constant, matern(first[1], second[1]), of_values)
        result = result.addcmul(manhattan(first[0], second[0]).neg().clamp_min(_LEAST_EXPONENT).exp(), of_ranks)
        return (result[..., 0, 0] if diag else result).to(x1.dtype)


def set_missing_ranks(kernel: Kernel, x: Tensor) -> None:
    """Let each :class:`RankMaternKernel` in ``kernel`` that has no ranks yet take those of its columns of ``x``."""
    if any(isinstance(part, RankMaternKernel) for part in kernel.modules()):
        for root in (kernel, getattr(kernel, "global_kernel", None)):
            for part, columns in () if root is None else distance_parts(root, x):
                if isinstance(part, RankMaternKernel) and not part.has_ranks.all():
                    part.set_ranks(x[..., columns])
