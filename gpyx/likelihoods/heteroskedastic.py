""":class:`HeteroskedasticLikelihood`: Gaussian noise whose variance is a learned function of the inputs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import NormalPrior, Prior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._checks import check_count, check_positive
from .._parameters import Constrained, is_unchanged, register
from ..linalg.chunks import broadcast_shapes, row_slices
from ..linalg.lazy import recomputed

LEARNED_NOISE = "learned_noise"
"""The name of the standardised variance among the per-row quantities of an evaluation or a prediction."""
_STOCK_FLOOR = torch.tensor(1e-4, device="cpu")
_REACH = 3.0
"""Inputs are squashed into so many standard deviations, so that the noise levels off far from the data."""
_SLOWEST, _FASTEST = 0.7, 3.0
"""The least and the greatest typical length of a frequency, in radians for each standard deviation."""


class HeteroskedasticLikelihood(GaussianLikelihood):
    """Gaussian noise whose logarithm is a smooth, penalised function of the inputs.

        y = f(x) + ε        ε ~ N(0, σ² exp h(x))        h(x) = wᵀψ(x)

    The features ψ are the inputs themselves and a few random cosines of them, so h has a trend and some gentle bends.
    The weights w have a normal prior around 0, and are learned with the other hyperparameters. Given them the noise is
    known, so inference stays exact, in :class:`gpyx.GP`, the sparse models and :class:`gpyx.VecchiaGP` alike. A floor
    under the noise holds at every input.

    The inputs are taken to be standardised, as a gpyx model's are. In a GPyTorch program give ``num_dims``, and pass
    the inputs along, as in ``mll(model(x), y, x)`` and ``likelihood(model(x), x)``.

    Args:
        num_dims: The number of input columns. A gpyx model sets it, if it is left out.
        num_features: The number of random cosines. With 0, h is linear near the data.
        spread: The prior standard deviation of h at a typical input. At the default, the standard deviation of the
            noise is expected within a factor of about two of its typical size.
        noise_prior, noise_constraint: A GPyTorch prior and constraint on σ², which is ``noise``. Without a constraint a
            gpyx model gives it the floor and the start of its own default noise.
        batch_shape: The batch shape of the parameters, to give each model of a batch its own.
        seed: The seed of the cosines.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 200)
        >>> y = torch.sin(x) + 0.1 * x * torch.randn(200, generator=torch.Generator().manual_seed(0))
        >>> model = gpyx.GP(x, y, likelihood=gpyx.likelihoods.HeteroskedasticLikelihood()).fit()
        >>> narrow, wide = model.predict([0.5, 5.5]).stddev
        >>> bool(wide > 4 * narrow)
        True
    """

    weights = Constrained("The weights w, shape (..., d + m): of the d inputs, and then of the m cosines.")
    frequencies: Tensor
    """Those of the cosines, shape (d, m)."""
    phases: Tensor
    """Those of the cosines, shape (m,)."""
    _noise_label = "typical noise sd"

    def __init__(
        self,
        num_dims: int | None = None,
        *,
        num_features: int = 32,
        spread: float = 1.5,
        noise_prior: Prior | None = None,
        noise_constraint: Interval | None = None,
        batch_shape: Sequence[int] = (),
        seed: int = 0,
    ) -> None:
        super().__init__(noise_prior, noise_constraint, torch.Size(batch_shape))
        self.num_dims: int | None = None
        self.num_features = check_count("num_features", num_features, minimum=0)
        self.spread, self.seed = check_positive("spread", spread), check_count("seed", seed, minimum=0)
        self._was_given_a_constraint = noise_constraint is not None
        if num_dims is not None:
            self._set_num_dims(check_count("num_dims", num_dims))

    def _set_num_dims(self, num_dims: int) -> None:
        """Make the features and weights for so many inputs, or check those that exist."""
        if self.num_dims is not None:
            if num_dims != self.num_dims:
                raise ValueError(f"The likelihood has num_dims={self.num_dims}, but x has {num_dims} columns.")
            return
        random, count, like = np.random.default_rng(self.seed), self.num_features, self.raw_noise.detach()
        directions = random.standard_normal((num_dims, count))
        frequencies = directions / np.linalg.norm(directions, axis=0) * np.geomspace(_SLOWEST, _FASTEST, count)
        self.register_buffer("frequencies", like.new_tensor(frequencies))
        self.register_buffer("phases", like.new_tensor(random.uniform(0, 2 * math.pi, count)))
        # The trend and the bends have equal shares of the variance.
        sizes = [num_dims] * num_dims + [count] * count
        scales = self.spread * (like.new_tensor(sizes) * (2 if count else 1)).rsqrt()
        start = like.new_zeros(*like.shape[:-1], len(scales))
        register(self, "weights", start, prior=NormalPrior(torch.zeros_like(scales), scales))
        self.num_dims = num_dims

    def _is_unstarted(self) -> bool:
        """Whether σ² still has GPyTorch's default floor and value, and is to be learned."""
        constraint = self.noise_covar.raw_noise_constraint
        is_stock = type(constraint) is GreaterThan and is_unchanged(constraint.lower_bound, _STOCK_FLOOR)
        is_stock = is_stock and not self._was_given_a_constraint
        return is_stock and self.raw_noise.requires_grad and not self.raw_noise.any()

    def noise_at(self, x: Tensor) -> Tensor:
        """The variance of the noise at each row.

        Args:
            x: The inputs as the kernel sees them, shape (..., n, d).

        Returns:
            The variances, shape (..., n). In a gpyx model they are those of the standardised targets: in the units of
            y, the noise is the variance of ``predict(x)`` less that of ``predict(x, latent=True)``.
        """
        if self.num_dims is None:
            raise ValueError("HeteroskedasticLikelihood needs num_dims outside a gpyx model. Give the columns of x.")
        self._set_num_dims(x.shape[-1])
        slices = row_slices(x.shape[-2], 4 * self.weights.shape[-1] * x.shape[:-2].numel(), x.device)
        at, state = partial(_log_ratio, self.frequencies, self.phases), (x, self.weights)
        log_ratio = at(state, slices[0]) if len(slices) == 1 else recomputed(at, state, slices, total=False)
        floor = self.noise_covar.raw_noise_constraint.lower_bound
        return floor + (self.noise - floor) * log_ratio.squeeze(-1).exp()

    @torch.no_grad()
    def degrees_of_freedom(self, x: Tensor) -> Tensor:
        """How many of the weights the targets at these rows determine, and the prior does not.

        It is tr F(F + P)⁻¹, for the Fisher information F = ½ΨᵀΨ and the prior's precision P. Learning the weights adds
        about half of it to the log density of those rows by chance, and takes as much from that of new rows.

        Args:
            x: The inputs as the kernel sees them, shape (..., n, d).
        """
        features = _features(self.frequencies, self.phases, x) * self.weights_prior.scale
        gains = torch.linalg.svdvals(features - features.mean(-2, keepdim=True)).square() / 2
        return (gains / (1 + gains)).sum(-1)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        if "noise" in kwargs:
            return super()._shaped_noise_covar(base_shape, *params, **kwargs)
        if not params:
            raise ValueError(
                "HeteroskedasticLikelihood needs the inputs. Pass them along, as in mll(model(x), y, x) and "
                "likelihood(model(x), x)."
            )
        x = params[0] if isinstance(params[0], Tensor) else params[0][0]
        noise = self.noise_at(x.unsqueeze(-1) if x.ndim == 1 else x)
        return DiagLinearOperator(noise.expand(broadcast_shapes(noise.shape, base_shape)))


def _features(frequencies: Tensor, phases: Tensor, x: Tensor) -> Tensor:
    """ψ(x), (..., n, d + m). Each has a variance of about one."""
    u = _REACH * (x.to(phases) / _REACH).tanh()
    return torch.cat([u, math.sqrt(2) * (u @ frequencies + phases).cos()], -1)


def _log_ratio(frequencies: Tensor, phases: Tensor, state: Sequence[Tensor], rows: slice) -> Tensor:
    """h at some rows, (..., rows, 1)."""
    x, weights = state
    return _features(frequencies, phases, x[..., rows, :]) @ weights.unsqueeze(-1)


def varying_noise(likelihood: Any, x: Tensor) -> dict[str, Tensor]:
    """The per-row quantities that a likelihood derives from standardised inputs. Most likelihoods have none."""
    if not isinstance(likelihood, HeteroskedasticLikelihood):
        return {}
    return {LEARNED_NOISE: likelihood.noise_at(x).unsqueeze(-1)}


def refuse_varying_noise(likelihood: Any, model: object) -> None:
    """Raise for a ``model`` that has one noise for all rows."""
    if isinstance(likelihood, HeteroskedasticLikelihood):
        raise TypeError(
            f"{type(model).__name__} has one noise for all rows. For a HeteroskedasticLikelihood use GP, VecchiaGP, "
            "InducingGP or SSGP."
        )
