"""A rule whose nodes follow the integrand: Sobol points of its Laplace approximation, tempered towards it.

The steps are those of a sequential Monte Carlo sampler (Del Moral, Doucet and Jasra, 2006). Points have the shape
(nodes, ..., d), and each member of the batch in the middle gets the nodes that it would get alone.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from .._random import RandomStream
from .rules import sobol_points
from .weights import effective_number

LogDensity = Callable[[Tensor, bool], tuple[Tensor, Tensor]]
"""From points to an unnormalised log density, −∞ where there is none, and if asked its gradient (or else zeros)."""

_DIFFERENCE = 0.02
_MIN_CURVATURE = 0.5
_KEPT_SHARE = 0.5
_MAX_STAGES = 30
_MAX_MOVES = 3
_LEAPFROG_STEPS = 3
_TARGET_ACCEPTANCE = 0.75
_ENOUGH_UNMOVED = 0.35


class Adapted(NamedTuple):
    """Nodes with Σ exp(``log_weights``) f(node) ≈ ∫ f(u) density(u) du."""

    nodes: Tensor
    log_weights: Tensor
    log_densities: Tensor


def _laplace(log_density: LogDensity, start: Tensor) -> tuple[Tensor, Tensor]:
    """A centre and a root of the covariance. Differences give the curvature, since not every kernel has one."""
    size = start.shape[-1]
    steps = _DIFFERENCE * torch.eye(size, dtype=start.dtype, device=start.device).view(
        size, *[1] * (start.ndim - 1), -1
    )
    values, gradients = log_density(torch.cat([start + steps, start - steps, start[None]]), True)
    hessian = ((gradients[size:-1] - gradients[:size]) / (2 * _DIFFERENCE)).movedim(0, -1)
    curvature, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
    root = (axes * curvature.abs().clamp_min(_MIN_CURVATURE).rsqrt().unsqueeze(-2)) @ axes.mT
    newton = _times(root, _times(root, gradients[-1]))
    candidates = torch.stack([start + share * newton for share in (1.0, 0.5, 0.2)])
    best = torch.cat([values[-1:], log_density(candidates, False)[0]]).argmax(0, keepdim=True)
    return torch.cat([start[None], candidates]).take_along_dim(best.unsqueeze(-1), 0)[0], root


def _times(matrix: Tensor, points: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", matrix, points)


class _Swarm(NamedTuple):
    """Points in the coordinates where the Laplace approximation is standard, with the log density and its gradient."""

    points: Tensor
    values: Tensor
    gradients: Tensor

    def where(self, keep: Tensor, other: "_Swarm") -> "_Swarm":
        masks = keep.unsqueeze(-1), keep, keep.unsqueeze(-1)
        return _Swarm(*map(torch.where, masks, self, other))


class _Sampler:
    """Moves points from a Student-t distribution q to the density p, through q^(1 − heat) p^heat."""

    def __init__(self, log_density: LogDensity, start: Tensor, random: RandomStream) -> None:
        self._log_density, self._random = log_density, random
        self._centre, self._root = _laplace(log_density, start)
        self._size = start.shape[-1]
        self._freedom = self._size + 4
        self.log_volume = torch.linalg.slogdet(self._root).logabsdet
        self._step = torch.full_like(self.log_volume, 0.9 * self._size**-0.25)

    def restore(self, points: Tensor) -> Tensor:
        return self._centre + _times(self._root, points)

    def evaluate(self, points: Tensor, gradient: bool) -> _Swarm:
        values, gradients = self._log_density(self.restore(points), gradient)
        return _Swarm(points, values + self.log_volume, _times(self._root, gradients))

    def _shared(self, draws: np.ndarray) -> Tensor:
        """Draws of shape (nodes, c), for all batch members alike."""
        tensor = torch.as_tensor(draws, dtype=self._root.dtype, device=self._root.device)
        return tensor.view(len(draws), *[1] * (self._centre.ndim - 1), -1)

    def first(self, num_nodes: int) -> _Swarm:
        cube = sobol_points(num_nodes, self._size + 1, self._random)
        squares = scipy.stats.chi2.ppf(cube[:, -1:], self._freedom)
        draws = scipy.special.ndtri(cube[:, :-1]) * np.sqrt(self._freedom / squares)
        return self.evaluate(self._shared(draws).expand(-1, *self._centre.shape), False)

    def proposal(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """log q and its gradient."""
        nu, total = self._freedom, self._freedom + self._size
        constant = math.lgamma(total / 2) - math.lgamma(nu / 2) - self._size / 2 * math.log(nu * math.pi)
        squares = points.square().sum(-1)
        return constant - total / 2 * (squares / nu).log1p(), -total * points / (nu + squares).unsqueeze(-1)

    def _tempered(self, swarm: _Swarm, heat: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = self.proposal(swarm.points)
        return (1 - heat) * values + heat * swarm.values, gradients.lerp(swarm.gradients, heat.unsqueeze(-1))

    def resample(self, swarm: _Swarm, weights: Tensor, draws: np.random.Generator) -> _Swarm:
        marks = self._shared((np.arange(len(weights))[:, None] + draws.uniform()) / len(weights))[..., 0]
        sums, marks = (tensor.expand_as(weights).movedim(0, -1).contiguous() for tensor in (weights.cumsum(0), marks))
        chosen = torch.searchsorted(sums, marks).clamp_max(len(weights) - 1).movedim(-1, 0)
        return _Swarm(*map(partial(torch.take_along_dim, dim=0), swarm, (chosen[..., None], chosen, chosen[..., None])))

    def move(self, swarm: _Swarm, heat: Tensor, active: Tensor, draws: np.random.Generator) -> tuple[_Swarm, Tensor]:
        """One Hamiltonian step for each point of the ``active`` batch members, and which points took it."""
        count = len(swarm.points)
        momentum = self._shared(draws.standard_normal((count, self._size)))
        spread = swarm.points.std(0).clamp_min(0.3)
        step = self._step.unsqueeze(-1) * spread * self._shared(draws.uniform(0.6, 1.4, (count, 1)))
        value, force = self._tempered(swarm, heat)
        before, new = value - momentum.square().sum(-1) / 2, swarm
        for _ in range(_LEAPFROG_STEPS):
            momentum = momentum + step / 2 * force
            new = self.evaluate(new.points + step * momentum, True)
            value, force = self._tempered(new, heat)
            momentum = momentum + step / 2 * force
        chance = (value - momentum.square().sum(-1) / 2 - before).clamp_max(0).exp().nan_to_num(0.0)
        self._step = self._step * (1.5 * (chance.mean(0) - _TARGET_ACCEPTANCE)).where(active, 0).exp()
        taken = active & (self._shared(draws.uniform(size=(count, 1)))[..., 0] < chance)
        return new.where(taken, swarm), taken


def _largest_rise(ratios: Tensor, room: Tensor) -> Tensor:
    """The most of ``room`` at which the weights exp(rise · ``ratios``) keep their share of effective nodes."""
    shares = torch.logspace(0, -6, 121, dtype=room.dtype, device=room.device).view(-1, *[1] * room.ndim)
    numbers = effective_number((ratios.unsqueeze(1) * shares * room).softmax(0))
    too_far = numbers < _KEPT_SHARE * ratios.isfinite().sum(0, dtype=ratios.dtype)
    return room * shares.flatten()[too_far.sum(0).clamp_max(len(shares) - 1)]


def adapted_rule(log_density: LogDensity, start: Tensor, num_nodes: int, random: RandomStream) -> Adapted:
    """Nodes that follow a density, given a point ``start``, (..., d), near its mode.

    The coordinates should be such that the density is no wider than a standard normal one. If importance weights on
    the first Sobol points leave half of them effective, they are the rule. Otherwise the points go on in stages that
    each lose that half, resample, and move.
    """
    sampler = _Sampler(log_density, start, random)
    swarm = sampler.first(num_nodes)
    heat, log_total = torch.zeros_like(swarm.values[0]), torch.zeros_like(swarm.values[0])
    for stage in range(_MAX_STAGES + 1):
        ratios = swarm.values - sampler.proposal(swarm.points)[0]
        rise = _largest_rise(ratios, 1 - heat)
        active = rise < 1 - heat
        if stage == _MAX_STAGES or not active.any():
            break
        draws = random.numpy()
        swarm = swarm if stage else sampler.evaluate(swarm.points, True)
        heat = heat + rise.where(active, 0)
        log_total = log_total + ((rise * ratios).logsumexp(0) - math.log(num_nodes)).where(active, 0)
        swarm = sampler.resample(swarm, (rise * ratios).softmax(0), draws).where(active, swarm)
        moved = torch.zeros_like(ratios, dtype=torch.bool)
        for _ in range(_MAX_MOVES):
            swarm, taken = sampler.move(swarm, heat, active, draws)
            moved = moved | taken
            active = active & ((~moved).sum(0) > _ENOUGH_UNMOVED * num_nodes)
            if not active.any():
                break
    log_weights = _merged(swarm.points, log_total + (1 - heat) * ratios - math.log(num_nodes))
    return Adapted(sampler.restore(swarm.points), log_weights, swarm.values - sampler.log_volume)


def _merged(points: Tensor, log_weights: Tensor) -> Tensor:
    """Give the weight of each run of equal points, which resampling left and no move parted, to the first of them."""
    first = torch.ones_like(log_weights, dtype=torch.bool)
    first[1:] = (points[1:] != points[:-1]).any(-1)
    run = first.cumsum(0) - 1
    counts = torch.zeros_like(log_weights).scatter_add(0, run, torch.ones_like(log_weights)).gather(0, run)
    return (log_weights + counts.log()).where(first, -math.inf)
