"""Proposing the next knot from among the training rows, by a few evaluations of what each would add to the evidence.

A proposal is only a start, which the search then optimises. The evidence has many local optima in a knot's place, so
the start matters.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._random import RandomStream
from ..linalg.cholesky import add_diagonal

Gain = Callable[[Tensor], Tensor]
"""Candidates (c, d) to what each alone would add to the log evidence, (c,)."""
Proposal = Callable[[Tensor, Tensor, Gain], Tensor]
"""The training inputs, the knots and the gain, to a knot."""

_POOL = 1000
_RANDOM_SHARE = 0.4
_RANGES = (0.1, 0.3, 1.0, 3.0)  # of the meta-GP, in median distances from a row to its nearest knot
_NUGGET = 1e-8


def _sample_rows(x: Tensor, count: int, random: RandomStream) -> Tensor:
    chosen = random.numpy().choice(len(x), min(count, len(x)), replace=False)
    return x[torch.from_numpy(chosen).to(x.device)]


def best_of_random(
    x: Tensor, knots: Tensor, gain: Gain, *, count: int, lengthscale: Tensor, random: RandomStream
) -> Tensor:
    """The best of ``count`` random rows, scored as one batch."""
    candidates = _sample_rows(x, count, random)
    return candidates[gain(candidates).argmax()]


def expected_improvement(mean: Tensor, stddev: Tensor, best: Tensor) -> Tensor:
    """E[max(W − ``best``, 0)] for W ~ N(``mean``, ``stddev``²)."""
    z = (mean - best) / stddev
    return stddev * (z * torch.special.ndtr(z) + torch.exp(-0.5 * z.square()) / math.sqrt(2 * math.pi))


def meta_posterior(among: Tensor, across: Tensor, values: Tensor, ranges: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of a GP with zero mean and an exponential kernel, given exact ``values``.

    ``among`` has the distances between their places, and ``across`` those from there to the new ones. The kernel's
    variance, and its range from among ``ranges``, maximise the likelihood.
    """
    factors = torch.linalg.cholesky(add_diagonal(torch.exp(-among / ranges[:, None, None]), _NUGGET))
    whitened = torch.linalg.solve_triangular(factors, values[:, None], upper=False).squeeze(-1)
    variances = whitened.square().mean(-1).clamp_min(_NUGGET)
    best = (0.5 * len(values) * variances.log() + factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)).argmin()
    root = torch.linalg.solve_triangular(factors[best], torch.exp(-across / ranges[best]), upper=False)
    return whitened[best] @ root, (variances[best] * (1 - root.square().sum(0)).clamp_min(_NUGGET)).sqrt()


def bayesian_optimization(
    x: Tensor, knots: Tensor, gain: Gain, *, count: int, lengthscale: Tensor, random: RandomStream
) -> Tensor:
    """The best of ``count`` rows: a random batch, and then each that has the highest expected improvement.

    A second knot in the place of a present one adds nothing, so the GP of the gain has mean 0 and is 0 at the knots
    (Garton, Niemi and Carriquiry, 2020, algorithm 2).
    """
    pool = _sample_rows(x, max(_POOL, count), random)
    count = min(count, len(pool))
    places, anchors = pool / lengthscale, knots / lengthscale
    seen = torch.arange(math.ceil(_RANDOM_SHARE * count), device=x.device)
    gains = gain(pool[seen])
    spacing = _distances(places, anchors).amin(-1).median()
    ranges = spacing.where(spacing > 0, 1.0) * spacing.new_tensor(_RANGES)
    while len(seen) < count:
        known = torch.cat([anchors, places[seen]])
        # A very bad candidate says little about its neighbours, and would set the variance of the whole GP.
        values = torch.cat([gains.new_zeros(len(knots)), gains.clamp_min(-gains.nan_to_num(0, 0, 0).abs().median())])
        mean, stddev = meta_posterior(_distances(known, known), _distances(known, places), values, ranges)
        chosen = expected_improvement(mean, stddev, values.max()).index_fill(0, seen, -1).argmax(0, keepdim=True)
        seen, gains = torch.cat([seen, chosen]), torch.cat([gains, gain(pool[chosen])])
    return pool[seen[gains.argmax()]]


def _distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


PROPOSALS = {"bayes": bayesian_optimization, "random": best_of_random}
