"""Algorithms 1 to 3 of Lin and Joseph (2020), which start TAG and TAAG, and the calibration of TAAG's intervals.

They work on a GP whose kernel is a scaled additive one. In the paper's notation, λ is the power of the transform, ω the
weights of the inputs, η the weight of the interactions, and δ the ratio of noise to signal variance.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._modules import Slots
from ..._parameters import inside
from ..._random import RandomStream
from ..._trials import trying
from ...data.rows import Rows
from ...kernels.pairwise import Profile
from ...linalg.cholesky import add_diagonal, cholesky
from ...training import Run
from ...transforms import BoxCox, YeoJohnson
from ..gp import GP
from .splines import AdditiveSplines

AnyGP = TypeVar("AnyGP", bound=GP)

_POWERS = (1.0, 0.5, 0.0, -0.5, -1.0, -1.5, -2.0, 1.5, 2.0)
_SCAN_STEPS, _SPLINE_STEPS = 6, 15
_MAX_ROUNDS = 5
_WEIGHT_TOLERANCE = 5e-3
_LEAST_WEIGHT = 1e-6
_STAGE_ITERATIONS = 15
_STAGE_TOLERANCE = 0.5

_FOLDS = 5
_ENOUGH_HELD_OUT = 100


@dataclass
class PartialObjective:
    """A model's loss, and any ``penalty``, as a function of a few of its parameters.

    The ``free`` ones vary as they like. The raw lengthscales ``tied`` vary only by a common factor.
    """

    model: GP
    free: Sequence[Tensor]
    tied: Tensor | None = None
    penalty: Callable[[], Tensor] | None = None
    _log_factor: Tensor = field(init=False)

    def __post_init__(self) -> None:
        raw = self.model.kernel.base_kernel.raw_lengthscale
        self._log_factor = torch.zeros_like(raw[..., :1]).requires_grad_(self.tied is not None)

    def parameters(self) -> Iterator[Tensor]:
        return iter([*self.free, self._log_factor])

    def loss(self) -> Tensor:
        slots = Slots(self.model.kernel)
        with slots.holding([raw + self._log_factor if raw is self.tied else raw for raw in slots.tensors()]):
            return self.model.loss() + (0 if self.penalty is None else self.penalty())

    def minimize(self, run: Run) -> None:
        frozen = [raw for raw in self.model.parameters() if all(raw is not free for free in self.free)]
        run.subrun(_STAGE_ITERATIONS, tolerance=_STAGE_TOLERANCE).minimize(self, frozen=frozen, label="start")
        if self.tied is not None:
            self.tied.data += self._log_factor.detach()


def level_parameters(model: GP) -> list[Tensor]:
    """The parameters of the mean, the signal variance and the noise."""
    likelihood = [] if model.likelihood is None else model.likelihood.parameters()
    return [*model.mean.parameters(), model.kernel.raw_outputscale, *likelihood]


def has_open_power(model: GP) -> bool:
    """Whether the model's transform is a power that is to be learned and was given no starting value."""
    transform = model.transform
    is_power = isinstance(transform, BoxCox | YeoJohnson)
    return is_power and transform.raw_power.requires_grad and transform._is_open("power")


def _set_power(model: GP, power: Tensor) -> None:
    constraint = model.transform.constraint_for_parameter_name("raw_power")
    model.transform.power = power if constraint is None else inside(constraint, power)


def _choose_power(model: GP, candidates: Sequence[Tensor], log_likelihood: Callable[[Tensor], Tensor]) -> None:
    """Give the transform the power under which y is likeliest, given the ``log_likelihood`` of standardised g(y)."""
    best = model.transform.power.clone()
    best_score = torch.full_like(best, -math.inf)
    try:
        for candidate in candidates:
            _set_power(model, candidate)
            with trying():
                score = log_likelihood(_targets(model)) + model._response.log_jacobian(model._rows)
                score = score.sum_to_size(best.shape).to(best)
                best, best_score = candidate.where(score > best_score, best), torch.fmax(score, best_score)
    finally:
        _set_power(model, best)


def _inputs(model: GP) -> Tensor:
    return model._standardize_x(model._rows.x)


def _targets(model: GP) -> Tensor:
    return model._response.initial_latent(model._rows)


@torch.no_grad()
def start_from_splines(model: GP, scan: bool) -> None:
    """Algorithm 3: take λ, if it is to ``scan``, and ω, the lengthscales and the noise from additive spline fits."""
    splines, kernel = AdditiveSplines(_inputs(model)), model.kernel.base_kernel
    if scan:
        powers = [torch.full_like(model.transform.power, power) for power in _POWERS]
        _choose_power(model, powers, lambda z: splines.fit(z, _SCAN_STEPS).log_evidence)
    with trying():
        fit = splines.fit(_targets(model), _SPLINE_STEPS)
        kernel.weights = splines.shares(fit).clamp_min(_LEAST_WEIGHT)
        kernel.lengthscale = splines.lengthscales(fit, Profile(kernel.nu))
        model.likelihood.noise = (
            model.kernel.outputscale[..., None] * (fit.unexplained / (1 - fit.unexplained))[..., None]
        )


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
def _update_weights(model: GP, powers: Sequence[Tensor]) -> None:
    """Lines 6 to 8 of Algorithm 1: the quadratic programme (9) for each of the ``powers``, and the best of those."""
    kernel, x = model.kernel.base_kernel, _inputs(model)
    nugget = model.likelihood.noise / model.kernel.outputscale[..., None]
    factor = cholesky(add_diagonal(kernel(x).to_dense(), nugget.unsqueeze(-1)))
    of_ones = torch.cholesky_solve(torch.ones_like(x[..., :1]), factor)

    def solve(z: Tensor) -> tuple[Tensor, Tensor]:
        centred = z - (of_ones * z).sum(-2, keepdim=True) / of_ones.sum(-2, keepdim=True)
        c = torch.cholesky_solve(centred, factor)
        parts = [kernel._along(k, column, column, kernel.lengthscale) @ c for k, column in enumerate(x.unbind(-1))]
        columns, target = torch.stack(parts, -1).flatten(-3, -2), centred.flatten(-2)
        weights = simplex_least_squares(columns, target)
        squares = (target - (columns @ weights.unsqueeze(-1)).squeeze(-1)).square().sum(-1)
        return weights, -0.5 * target.shape[-1] * squares.log()

    if powers:
        _choose_power(model, powers, lambda z: solve(z)[1])
    kernel.weights = solve(_targets(model))[0].clamp_min(_LEAST_WEIGHT)


def fit_additive(model: GP, run: Run, *, shortcut: bool) -> Tensor:
    """Algorithm 1: alternate between ω and λ, and the lengthscales and the noise. Returns Algorithm 3's lengthscales.

    Under the ``shortcut`` of section 4.4, the lengthscales change only by a common factor.
    """
    kernel, scan = model.kernel.base_kernel, has_open_power(model)
    start_from_splines(model, scan)
    first = kernel.lengthscale.detach()
    powers = [model.transform.power.detach() + step for step in (0.0, -0.5, 0.5)] if scan else []
    free = level_parameters(model) + ([] if scan else list(model._response.parameters()))
    for _ in range(_MAX_ROUNDS):
        before = kernel.weights.detach()
        with trying():
            _update_weights(model, powers)
        stage = (
            PartialObjective(model, free, kernel.raw_lengthscale)
            if shortcut
            else PartialObjective(model, [*free, kernel.raw_lengthscale])
        )
        stage.minimize(run)
        if (kernel.weights - before).abs().max() < _WEIGHT_TOLERANCE:
            break
    return first


def fit_interaction(model: GP, run: Run, nugget: Tensor, tied: Tensor | None) -> None:
    """Line 3 of Algorithm 2: η under a Beta(1 + δ, 2) prior, where δ is the additive model's ``nugget``."""
    kernel = model.kernel.base_kernel

    def penalty() -> Tensor:
        return -(nugget * kernel.interaction.log() + (-kernel.interaction).log1p()).sum()

    PartialObjective(model, [*level_parameters(model), kernel.raw_interaction], tied, penalty).minimize(run)


def variance_factor(model: AnyGP, refit: Callable[[AnyGP], None]) -> Tensor:
    """The factor of at least 1 on the model's variances under which held-out errors have the right mean size.

    Leave-one-out errors cannot tell how overconfident an interpolating GP is, since its parameters were fitted to the
    row that is left out. So ``refit`` is given copies of the model that each lack a fifth of the rows.
    """
    rows, count = model._rows, len(model._rows)
    order = torch.from_numpy(RandomStream(0).numpy().permutation(count))
    errors: list[Tensor] = []
    for fold in range(min(_FOLDS, math.ceil(_FOLDS * _ENOUGH_HELD_OUT / count)) if count >= _FOLDS else 0):
        first, last = fold * count // _FOLDS, (fold + 1) * count // _FOLDS
        rest = model._on_rows(rows.take(torch.cat([order[:first], order[last:]])))
        with trying():
            refit(rest)
            errors.append(_standardized_errors(rest, rows.take(order[first:last])))
    if not errors:
        return torch.ones(rows.batch_shape, dtype=model.dtype, device=model.device)
    # The mean size, where the mean square would follow the one worst row.
    return (math.pi / 2 * torch.cat(errors, -2).abs().mean((-2, -1)).square()).clamp_min(1).to(model.dtype)


@torch.no_grad()
def _standardized_errors(model: GP, held_out: Rows) -> Tensor:
    """The errors in g(y) over their predicted standard deviations, (..., n, k)."""
    prediction = model.predict(held_out.x, latent=True)
    units, shape = model._response.units(held_out), held_out.y.shape
    variance = prediction.variance.reshape(shape) + units.scale.square() * model.likelihood.noise.unsqueeze(-1)
    return (units.restore(model._response.initial_latent(held_out)) - prediction.mean.reshape(shape)) / variance.sqrt()
