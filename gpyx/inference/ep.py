"""Expectation propagation, with all sites updated at once."""

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import check_count, check_positive
from ..exceptions import NumericalError
from ..likelihoods.pointwise import LEAST_VARIANCE
from ..linalg import LowRankSolution, NaturalSites, Solver
from .ahead import run_ahead
from .anderson import Anderson
from .base import Approximation, Outcome, Problem, gradient_terms, natural

_LEAST_DAMPING = 0.02
_MAX_GROWTH = 1.5
# The most sweeps that are queued at once: at the start or once one has been rejected, and otherwise.
_FIRST_AHEAD, _MOST_AHEAD = 4, 8
# The steps that a queued sweep has for the peak of a quadrature. They double whenever a sweep is taken again.
_FIRST_PEAK_STEPS, _MOST_PEAK_STEPS = 6, 48
# Nearly noiseless sites leave a mismatch that is rounding, and is excused up to this much.
_MAX_EXCUSED = 1e-2


class _Sweep(NamedTuple):
    """What one set of sites leads to. Sites are stacked here, as (..., 2, n): the precisions, then the shifts."""

    sites: Tensor
    change: Tensor
    """What would make each marginal match its tilted moments, if the other sites stayed."""
    residual: Tensor
    """That change as a share of the marginal's precision, and in its standard deviations."""
    error: Tensor
    """One number, which is NaN if the sites are of no use."""
    cavity: tuple[Tensor, Tensor]
    log_evidence: Tensor
    solution: LowRankSolution | None
    """A dense one is not kept, for its n × n matrices."""


class _State(NamedTuple):
    """What the next sweep starts from. There is no ``sweep`` before the first, or after one that raised an error."""

    sweep: _Sweep | None
    history: Anderson


@dataclass(frozen=True, kw_only=True)
class EP(Approximation):
    """Expectation propagation, with the options of its iteration. Give it to a model as ``inference=``.

    EP replaces each likelihood term p(yᵢ | fᵢ) by a Gaussian site. The cavity of a row is the posterior of fᵢ without
    its own site. At convergence each posterior marginal has the mean and variance of its cavity times the true
    likelihood (Rasmussen and Williams, 2006, section 3.6).

    A sweep updates all sites at once, in O(nm²) under a kernel with m features and O(n³) under any other. The last few
    sweeps are extrapolated, which saves sweeps and leaves the fixed point as it is.

    Args:
        damping: The share of its full update that a site takes in a sweep, above 0 and at most 1. It is lowered while
            the sweeps oscillate.
        tolerance: The mismatch in moments at which to stop: relative to each marginal, and as a norm over all rows.
        max_sweeps: The most sweeps. If they run out, the best sites found are used, with a
            :class:`gpyx.ConvergenceWarning`.

    Example:
        >>> import torch, gpyx
        >>> x, inference = torch.linspace(-2, 2, 20), gpyx.inference.EP(damping=0.5)
        >>> model = gpyx.GP(x, x > 0, likelihood=gpyx.likelihoods.LogitLikelihood(), inference=inference)
        >>> bool(model.predict([1.5]).mean > 0.5)
        True
    """

    damping: float = 0.8
    tolerance: float = 1e-6
    max_sweeps: int = 200

    def __post_init__(self) -> None:
        if check_positive("damping", self.damping) > 1:
            raise ValueError(f"damping must be above 0 and at most 1, which takes whole updates, got {self.damping}.")
        check_positive("tolerance", self.tolerance)
        check_count("max_sweeps", self.max_sweeps)

    def _advice(self) -> str:
        return (
            f"EP did not converge within {self.max_sweeps} sweeps. Give gpyx.inference.EP more max_sweeps or a lower "
            'damping, or try inference="laplace".'
        )

    def _iterate(self, solve: Solver, problem: Problem, start: NaturalSites | None) -> Outcome:
        sites = torch.stack([torch.zeros_like(problem.y)] * 2, -2) if start is None else torch.cat(start, -1).mT
        group, history = problem.covariance.group, Anderson(problem.covariance.group)
        damping, least = self.damping, _LEAST_DAMPING * self.damping
        peak_steps = _FIRST_PEAK_STEPS

        def step(state: _State, checked: bool) -> tuple[_State, Tensor]:
            nonlocal peak_steps
            if checked:
                peak_steps = min(2 * peak_steps, _MOST_PEAK_STEPS)
            last, history = state.sweep, copy.copy(state.history)
            proposed = sites
            if last is not None:
                proposed = history.extrapolate(last.sites.add(last.change, alpha=damping), last.residual)
                if problem.likelihood.log_concave:
                    proposed = _without_negative_precision(proposed, last.cavity[0])
            try:
                with group.agreement():
                    sweep = _sweep(solve, problem, proposed, peak_steps, checked)
            except NumericalError:
                if last is None or not checked:
                    raise
                return _State(None, history), proposed.new_full((1,), math.nan)
            return _State(sweep, history), sweep.error

        queue = run_ahead(problem, step, _State(None, history), min(_FIRST_AHEAD, 1 + self.max_sweeps))
        (now, history), (error,) = queue.popleft()
        if now is None or not math.isfinite(error):
            raise NumericalError("EP met a cavity or moments that are not finite. Check the kernel and the likelihood.")
        best, first_error, least_error, most = now, error, error, _MOST_AHEAD
        for done in range(self.max_sweeps):
            if least_error <= self.tolerance:
                break
            count = min(_sweeps_to_go(first_error, error, done, self.tolerance), most, self.max_sweeps - done)
            queue = queue or run_ahead(problem, step, _State(now, history), count)
            (following, history), (its_error,) = queue.popleft()
            following = following if math.isfinite(its_error) else None
            if following is None or its_error > _MAX_GROWTH * error:
                queue.clear()
                extrapolated, most = history.forget(), _FIRST_AHEAD
                if not extrapolated:
                    if following is None and damping == least:
                        break  # even the shortest step leaves a cavity that is no distribution
                    damping = max(damping / 2, least)
                if following is None or extrapolated:
                    continue
            now, error = following, its_error
            if error < least_error:
                best, least_error = now, error
        found = natural(*best.sites.unbind(-2))
        holds = best.solution is None or best.solution.holds()
        return Outcome(found, best.log_evidence, least_error, partial(_surrogate, found, best), holds)


def _sweeps_to_go(first_error: float, error: float, sweeps: int, tolerance: float) -> int:
    """How many more it takes at the rate at which those ``sweeps`` have lowered the error, and at least two."""
    gain = math.log(first_error / error) / max(sweeps, 1)
    return max(math.ceil(math.log(error / tolerance) / gain), 2) if gain > 0 else 2


def _without_negative_precision(sites: Tensor, at: Tensor) -> Tensor:
    """The sites with such precisions raised to zero, and with the same slope ``at`` those latent values."""
    precision, shift = sites.unbind(-2)
    excess = precision.clamp_max(0)
    return torch.stack([precision - excess, shift.addcmul(excess, at, value=-1)], -2)


def _sweep(solve: Solver, problem: Problem, sites: Tensor, peak_steps: int, checked: bool) -> _Sweep:
    precision, shift = sites.unbind(-2)
    solution = solve(natural(precision, shift), checked)
    variance = solution.variance.squeeze(-1)
    alpha, remaining = solution.alpha.squeeze(-1), 1 - precision * variance
    cavity_variance = (variance / remaining).clamp_min(LEAST_VARIANCE)
    cavity_mean = solution.mean.squeeze(-1).addcmul(cavity_variance, alpha, value=-1)

    tilted = problem.likelihood.tilted if checked else partial(problem.likelihood.tilted_or_nan, steps=peak_steps)
    log_mass, mean, variance = tilted(problem.y, cavity_mean + problem.mean, cavity_variance)
    mean = mean - problem.mean
    of_precision = variance.reciprocal() - cavity_variance.reciprocal() - precision
    of_slope = (precision * mean - shift).addcdiv(mean - cavity_mean, cavity_variance)
    change = torch.stack([of_precision, of_slope.addcmul(of_precision, mean)], -2)
    residual = torch.stack([of_precision * variance, of_slope * variance.sqrt()], -2)

    # Each site is scaled to have its row's tilted mass. Written with α, the large terms of that cancel exactly.
    of_rows = log_mass.sub(remaining.log().addcmul(cavity_mean, alpha), alpha=0.5).sum(-1)
    of_rows, squares = problem.covariance.group.sums([of_rows, residual.square().sum((-2, -1))])
    log_evidence = of_rows.sub(solution.logdet, alpha=0.5)
    mismatch = (squares.sqrt() - solution.rounding.clamp(0, _MAX_EXCUSED)).clamp_min(0)
    error = (mismatch + (log_evidence - log_evidence)).max().view(1)  # the difference is NaN unless it is finite
    kept = solution if isinstance(solution, LowRankSolution) else None
    return _Sweep(sites, change, residual, error, (cavity_mean, cavity_variance), log_evidence, kept)


def _surrogate(sites: NaturalSites, sweep: _Sweep, problem: Problem) -> Tensor:
    """At a fixed point the evidence is stationary in the sites and the cavities, so they count as constants."""
    quadratic, logdet, _ = gradient_terms(problem.covariance, sites, sweep.solution)
    cavity_mean, cavity_variance = sweep.cavity
    log_mass = problem.likelihood.tilted(problem.y, cavity_mean + problem.mean, cavity_variance).log_mass
    return log_mass.sum(-1) - 0.5 * (quadratic.squeeze(-1) + logdet)
