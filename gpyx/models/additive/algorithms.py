"""Algorithms 1 to 3 of Lin and Joseph (2020), which start TAG and TAAG.

They work on a GP whose kernel is a scaled additive one. In the paper's notation, λ is the power of the transform, ω the
weights of the inputs, η the weight of the interactions, and δ the ratio of noise to signal variance.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from ..._trials import trying
from ...kernels.pairwise import Profile
from ...linalg.cholesky import add_diagonal, cholesky
from ...training import Run
from ..gp import GP
from ..stand_in import penalty
from .objectives import AdditivePilot, PartialObjective, is_penalized, propose
from .splines import AdditiveSplines

_POWERS = (1.0, 0.5, 0.0, -0.5, -1.0, -1.5, -2.0, 1.5, 2.0)
_SCAN_STEPS, _SPLINE_STEPS = 6, 15
_MAX_ROUNDS = 5
_WEIGHT_TOLERANCE = 5e-3
_LEAST_WEIGHT = 1e-6


def level_parameters(model: GP | AdditivePilot) -> list[Tensor]:
    """The parameters of the mean, the signal variance and the noise."""
    likelihood = [] if model.likelihood is None else model.likelihood.parameters()
    return [*model.mean.parameters(), model.kernel.raw_outputscale, *likelihood]


def _choose_power(
    pilot: AdditivePilot, candidates: Sequence[Tensor], log_likelihood: Callable[[Tensor], Tensor]
) -> None:
    """Give the transform the power of least loss, given the ``log_likelihood`` of standardised g(y)."""
    model, raw = pilot.model, pilot.model.transform.raw_power
    best, best_score = raw.clone(), torch.full_like(raw, -math.inf)
    for candidate in candidates:
        propose(model, model.transform, "power", candidate)
        with trying():
            score = (log_likelihood(pilot.targets()) + pilot.log_jacobian()).sum_to_size(best.shape).to(best)
            score = score - penalty(model) / best.numel()
            best, best_score = raw.where(score > best_score, best), torch.fmax(score, best_score)
    raw.copy_(best)


@torch.no_grad()
def start_from_splines(pilot: AdditivePilot) -> None:
    """Algorithm 3: take λ, if it is open, and ω, the lengthscales and the noise from additive spline fits."""
    splines, model, kernel = AdditiveSplines(pilot.x), pilot.model, pilot.kernel.base_kernel
    if pilot.scans_power:
        powers = [torch.full_like(model.transform.power, power) for power in _POWERS]
        _choose_power(pilot, powers, lambda z: splines.fit(z, _SCAN_STEPS).log_evidence)
    with trying():
        fit = splines.fit(pilot.targets(), _SPLINE_STEPS)
        propose(model, kernel, "weights", splines.shares(fit).clamp_min(_LEAST_WEIGHT))
        propose(model, kernel, "lengthscale", splines.lengthscales(fit, Profile(kernel.nu)))
        noise = pilot.kernel.outputscale * fit.unexplained / (1 - fit.unexplained)
        propose_noise(model, pilot.likelihood, noise.unsqueeze(-1))


def propose_noise(model: GP, likelihood: GaussianLikelihood, noise: Tensor) -> None:
    """As :func:`propose`. A noise that is too low goes just above its floor, however small that is."""
    floor = likelihood.noise_covar.raw_noise_constraint.lower_bound
    propose(model, likelihood.noise_covar, "noise", noise.maximum(1.01 * floor))


def simplex_least_squares(columns: Tensor, target: Tensor) -> Tensor:
    """The ω ≥ 0 with Σω = 1 that minimises ‖target − columns ω‖, for (..., n, p) and (..., n).

    On the simplex the residual is Mω with M = target 1ᵀ − columns, and the u ≥ 0 that minimises ‖Mu‖² + (Σu − 1)² is a
    multiple of the answer. So non-negative least squares solves the programme exactly.
    """
    matrices = (target.unsqueeze(-1) - columns).cpu().numpy()
    weights = np.empty(matrices[..., 0, :].shape)
    for index in np.ndindex(weights.shape[:-1]):
        matrix = matrices[index] / max(np.linalg.norm(matrices[index], axis=0).min(), 1e-150)
        system = np.vstack([matrix, np.ones_like(matrix[:1])])
        weights[index] = scipy.optimize.nnls(system, np.r_[np.zeros(len(matrix)), 1], maxiter=100 * matrix.shape[1])[0]
    return torch.from_numpy(weights / weights.sum(-1, keepdims=True)).to(columns)


@torch.no_grad()
def _update_weights(pilot: AdditivePilot, powers: Sequence[Tensor], *, solves: bool) -> None:
    """Lines 6 to 8 of Algorithm 1: the quadratic programme (9) for each of the ``powers``, and the best of those.

    Unless it ``solves`` that, the weights stay as they are.
    """
    kernel, x = pilot.kernel.base_kernel, pilot.x
    factor = cholesky(add_diagonal(kernel._add_lines(x, x), pilot.nugget()[..., None, None]))
    of_ones = torch.cholesky_solve(torch.ones_like(x[..., :1]), factor)

    def solve(z: Tensor) -> tuple[Tensor, Tensor]:
        centred = z - (of_ones * z).sum(-2, keepdim=True) / of_ones.sum(-2, keepdim=True)
        c = torch.cholesky_solve(centred, factor)
        parts = [kernel._along(k, column, column, kernel.lengthscale) @ c for k, column in enumerate(x.unbind(-1))]
        columns, target = torch.stack(parts, -1).flatten(-3, -2), centred.flatten(-2)
        weights = simplex_least_squares(columns, target) if solves else kernel.weights
        squares = (target - (columns @ weights.unsqueeze(-1)).squeeze(-1)).square().sum(-1)
        return weights, -0.5 * target.shape[-1] * squares.log()

    if powers:
        _choose_power(pilot, powers, lambda z: solve(z)[1])
    if solves:
        propose(pilot.model, kernel, "weights", solve(pilot.targets())[0].clamp_min(_LEAST_WEIGHT))


def fit_additive(pilot: AdditivePilot, run: Run, *, shortcut: bool) -> Tensor:
    """Algorithm 1: alternate between ω and λ, and the lengthscales and the noise. Returns Algorithm 3's lengthscales.

    Under the ``shortcut`` of section 4.4, the lengthscales change only by a common factor. The quadratic programme
    knows no prior, so weights that have one follow the gradient instead.
    """
    model, kernel = pilot.model, pilot.kernel.base_kernel
    scan = pilot.scans_power
    start_from_splines(pilot)
    first = kernel.lengthscale.detach().clone()
    powers = [model.transform.power.detach() + step for step in (0.0, -0.5, 0.5)] if scan else []
    solves = kernel.raw_weights.requires_grad and not is_penalized(model, kernel.raw_weights)
    tied = "lengthscale" if shortcut and kernel.raw_lengthscale.requires_grad else None
    free = level_parameters(pilot) + ([] if scan else list(model._response.parameters()))
    free += ([] if shortcut else [kernel.raw_lengthscale]) + ([] if solves else [kernel.raw_weights])
    for _ in range(_MAX_ROUNDS):
        before = kernel.weights.detach()
        with trying():
            _update_weights(pilot, powers, solves=solves)
        PartialObjective(model, pilot.loss, free, tied).minimize(run)
        if (kernel.weights - before).abs().max() < _WEIGHT_TOLERANCE:
            break
    return first


def fit_interaction(model: GP, run: Run, nugget: Tensor, *, shortcut: bool, sets_lengthscales: bool) -> None:
    """Line 3 of Algorithm 2: η under a Beta(1 + δ, 2) prior, where δ is the additive model's ``nugget``.

    If this fit ``sets_lengthscales`` θ, they change too: by a common factor under the ``shortcut``, and otherwise if
    the loss asks more of them than the standard GP did that they came from.
    """
    kernel = model.kernel.base_kernel
    free, raw = [*level_parameters(model), kernel.raw_interaction], kernel.raw_interaction_lengthscale

    def loss() -> Tensor:
        return model.loss() - (nugget * kernel.interaction.log() + (-kernel.interaction).log1p()).sum()

    if sets_lengthscales and not shortcut and is_penalized(model, raw):
        free.append(raw)
    tied = "interaction_lengthscale" if sets_lengthscales and shortcut else None
    PartialObjective(model, loss, free, tied).minimize(run)
