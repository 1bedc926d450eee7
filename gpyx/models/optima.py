"""The best local optima of an RBF kernel's evidence, from many starts at once.

The evidence has several: one may explain all of y as noise, another pass through every row, and a third ignore an
input. On few rows an evaluation of a whole model is nearly all overhead, so the starts are followed here as one batch
of plain tensors, by damped Newton steps on the average information matrix (Gilmour, Thompson and Cullis, 1995)

    Hᵢⱼ = ½ (∂ᵢC α)ᵀ C⁻¹ (∂ⱼC α)        C = s² exp(−½ ‖(x − x′) / ℓ‖²) + σ² I        α = C⁻¹(y − mean)

which costs no more than the gradient. A point is the vector of the logarithms of ℓ, s² and σ².
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._random import RandomStream
from ..data.spacing import typical_distance
from ..linalg.cholesky import log_determinant, try_cholesky
from ..quadrature.rules import sobol_points

FEW_INPUTS = 3
"""Up to so many, starts differ in each lengthscale. More share one factor, as a search among their ratios overfits."""
_LAST_STEPS = 30
_LONGEST_STEP = 2.0
_LEAST_GAIN = 0.02
_LEAST_EXPONENT = -80.0
"""The exponential is many times slower where it underflows."""


class Points(NamedTuple):
    """Points, (starts, ..., p), with their best means, minus their log evidence, and what a Newton step needs."""

    point: Tensor
    mean: Tensor
    loss: Tensor
    gradient: Tensor
    information: Tensor
    damping: Tensor

    def best(self, count: int) -> "Points":
        """The ``count`` of lowest loss for each batch member, in order."""
        order = self.loss.argsort(dim=0, stable=True)[:count]
        return Points(*(part.take_along_dim(_aligned(order, part), 0) for part in self))


def _aligned(each: Tensor, like: Tensor) -> Tensor:
    return each.reshape(each.shape + (1,) * (like.ndim - each.ndim))


class Landscape:
    """Minus the log evidence of ``y``, (..., n, k), at ``x``, (..., n, d), between the points ``lower`` and ``upper``.

    Each column of y has the constant mean that suits it best. A point has a lengthscale for each input, or one for all.
    """

    def __init__(self, x: Tensor, y: Tensor, lower: Tensor, upper: Tensor) -> None:
        self._x, self._lower, self._upper = x - x.median(-2, keepdim=True).values, lower, upper
        self._targets = torch.cat([y, torch.ones_like(y[..., :1])], -1)

    def at(self, point: Tensor) -> Points:
        """The loss, less its constant, and its derivatives. It is infinite where C cannot be factorised."""
        point = point.clamp(self._lower, self._upper)
        values, count = point.exp().unsqueeze(-2), point.shape[-1] - 2
        z, signal, noise = self._x / values[..., :-2], values[..., -2:-1], values[..., -1:]
        halves = z.square().sum(-1, keepdim=True) / 2
        matrix = (z @ z.mT).sub_(halves).sub_(halves.mT).clamp_(_LEAST_EXPONENT, 0).exp_().mul_(signal)
        matrix.diagonal(dim1=-2, dim2=-1).copy_((signal + noise)[..., 0])
        factor, failed = try_cholesky(matrix)
        factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed.unsqueeze(-1), 1.0)
        solved, inverse = torch.cholesky_solve(self._targets, factor), torch.cholesky_inverse(factor).mT
        mean = solved[..., :-1].sum(-2, keepdim=True) / solved[..., -1:].sum(-2, keepdim=True)
        alpha, residual = solved[..., :-1] - solved[..., -1:] * mean, self._targets[..., :-1] - mean
        num_rows, num_columns = alpha.shape[-2:]
        loss = ((residual * alpha).sum((-2, -1)) + num_columns * log_determinant(factor)) / 2

        matrix.diagonal(dim1=-2, dim2=-1).zero_()  # which no lengthscale changes
        changes, traces = [], []
        for part in z.tensor_split(count, -1):
            squares = part.square().sum(-1, keepdim=True)
            slope = (part @ (-2 * part.mT)).add_(squares).add_(squares.mT).mul_(matrix)
            changes.append(slope @ alpha)
            traces.append(slope.mul_(inverse).sum((-2, -1)))
        of_noise = noise[..., 0, 0] * inverse.diagonal(dim1=-2, dim2=-1).sum(-1)
        change = torch.stack([*changes, residual - noise * alpha, noise * alpha], -2)  # ∂C α, (..., n, p, k)
        trace = torch.stack([*traces, num_rows - of_noise, of_noise], -1)
        gradient = (num_columns * trace - (change * alpha.unsqueeze(-2)).sum((-3, -1))) / 2
        information = torch.einsum("...npk,...nqk->...pq", change, (inverse @ change.flatten(-2)).view_as(change)) / 2
        loss = loss.masked_fill(failed | ~(loss + gradient.sum(-1) + information.sum((-2, -1))).isfinite(), math.inf)
        mean, gradient, information = (part.nan_to_num(0, 0, 0) for part in (mean[..., 0, :], gradient, information))
        return Points(point, mean, loss, gradient, information, torch.ones_like(loss))

    def race(self, starts: Tensor, heats: Iterable[tuple[int, int]]) -> Points:
        """The best point found. Each heat follows so many of the best for so many steps. Then one goes on."""
        points = self.at(starts)
        for size, steps in (*heats, (1, _LAST_STEPS)):
            points = points.best(size)
            for _ in range(steps):
                move = self._newton_step(points)
                if not ((points.gradient * move).sum(-1) < -_LEAST_GAIN).any():
                    break
                new = self.at(points.point + move)._replace(damping=(points.damping / 2).clamp_min(1))
                old, gains = points._replace(damping=4 * points.damping), new.loss < points.loss
                points = Points(*(one.where(_aligned(gains, one), other) for one, other in zip(new, old, strict=True)))
        return points

    def _newton_step(self, now: Points) -> Tensor:
        blocked = torch.where(now.gradient > 0, now.point <= self._lower, now.point >= self._upper)
        gradient, longest = now.gradient.masked_fill(blocked, 0.0), _LONGEST_STEP / now.damping.unsqueeze(-1)
        matrix = now.information.masked_fill(blocked.unsqueeze(-1) | blocked.unsqueeze(-2), 0.0)
        # Damping in proportion to the gradient keeps each entry of the step short without shortening the others.
        matrix.diagonal(dim1=-2, dim2=-1).add_(gradient.abs() / longest + 1e-6)
        move = -torch.linalg.solve_ex(matrix, gradient).result.nan_to_num(0, 0, 0)
        return move / (move.abs().amax(-1, keepdim=True) / longest).clamp_min(1)


def best_optima(
    x: Tensor, y: Tensor, least_noise: Tensor, most_noise: Tensor, dtype: torch.dtype, *, shared: bool
) -> Iterator[tuple[Tensor, ...]]:
    """The lengthscales, signal variance, noise variance and means of two optima, each (..., d, 1 or k).

    Args:
        x, y: Inputs with a spread of one in each column, and targets with a variance of one.
        least_noise, most_noise: The range of the noise variance, (..., 1).
        dtype: The precision of the model, whose rounding limits the ratio of the signal to the noise.
        shared: Whether all inputs have one lengthscale.
    """
    num_rows, num_dims = x.shape[-2:]
    count = 1 if shared or num_dims > FEW_INPUTS else num_dims
    distance = typical_distance(x)[..., 0].log().expand(*x.shape[:-2], count)
    most_signal = least_noise / (math.sqrt(num_rows) * torch.finfo(dtype).eps)  # beyond, rounding outweighs the noise
    lower = torch.cat([distance - 10, torch.full_like(least_noise, -12), least_noise.log()], -1)
    landscape = Landscape(x, y, lower, torch.cat([distance + 12, most_signal.log(), most_noise.log()], -1))

    # Lengthscales run from the gap between neighbours to several times that between typical rows, and the noise from
    # a third to a thousandth. Few rows have the most optima, and cost the least.
    size = min(32 if num_rows <= 64 else 16 if num_rows <= 128 else 8 if num_rows <= 512 else 4, 4 * 2**count)
    shares = torch.from_numpy(sobol_points(size, count + 1, RandomStream(0))).to(x).view(size, *[1] * (x.ndim - 2), -1)
    shortest = -math.log(num_rows) / min(num_dims, FEW_INPUTS)
    lengths = distance + shortest + (1.5 - shortest) * shares[..., 1:]
    noise = (-1 - 6 * shares[..., :1]).expand_as(lengths[..., :1])
    starts = torch.cat([lengths, torch.zeros_like(noise), noise], -1)
    winner = landscape.race(starts, [(size, 3), (size // 2, 3), (size // 4, 4)])

    # What the winner takes for noise may be detail, along one input or along all. Such an optimum is narrow, and a
    # start near it falls behind at first.
    finer = _finer(winner.point)
    for found in (winner, landscape.race(finer, [(len(finer), 4)])):
        yield *found.point[0].exp().split([count, 1, 1], -1), found.mean[0]


def _finer(point: Tensor) -> Tensor:
    """Points with less noise than this one, (1, ..., p): with all lengthscales shorter, or one cut to the shortest."""
    lengths, signal, noise = point[..., :-2], point[..., -2:-1], point[..., -1:]
    shortest = lengths.amin(-1, keepdim=True)
    each = torch.eye(lengths.shape[-1], dtype=torch.bool, device=point.device)
    options = [(lengths - 0.6, 9.0), (lengths - 1.4, 5.0)]
    options += [(lengths.where(~chosen, shortest), 5.0) for chosen in (each if len(each) > 1 else ())]
    return torch.cat([torch.cat([shorter, signal, noise - fall], -1) for shorter, fall in options])
