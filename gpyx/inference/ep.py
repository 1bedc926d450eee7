"""Expectation propagation, with all sites updated at once."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import check_count, check_positive
from ..exceptions import NumericalError
from ..likelihoods.pointwise import LEAST_VARIANCE
from ..linalg import NaturalSites, Solver
from .anderson import Anderson
from .base import Approximation, Outcome, Problem, natural

_LEAST_DAMPING = 0.02
_MAX_GROWTH = 1.5
# Nearly noiseless sites leave a mismatch of about this much times their strength, which is rounding and is excused.
_ROUNDING = 1e-14
_MAX_EXCUSED = 1e-2


class _Sweep(NamedTuple):
    """What one set of sites leads to. Sites are stacked here, as (..., 2, n): the precisions, then the shifts."""

    sites: Tensor
    change: Tensor
    """What would make each marginal match its tilted moments, if the other sites stayed."""
    residual: Tensor
    """That change as a share of the marginal's precision, and in its standard deviations."""
    error: float
    cavity: tuple[Tensor, Tensor]
    log_evidence: Tensor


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
        group = problem.covariance.group
        best = now = _sweep(solve, problem, sites)
        damping, least, history = self.damping, _LEAST_DAMPING * self.damping, Anderson(group)
        for _ in range(self.max_sweeps):
            if best.error <= self.tolerance:
                break
            sites = history.extrapolate(now.sites + damping * now.change, now.residual)
            if problem.likelihood.log_concave:
                sites = _without_negative_precision(sites, now.cavity[0])
            try:
                with group.agreement():
                    following = _sweep(solve, problem, sites)
            except NumericalError:
                following = None
            if following is None or following.error > _MAX_GROWTH * now.error:
                extrapolated = history.forget()
                if not extrapolated:
                    if following is None and damping == least:
                        break  # even the shortest step leaves a cavity that is no distribution
                    damping = max(damping / 2, least)
                if following is None or extrapolated:
                    continue
            now = following
            best = now if now.error < best.error else best
        found = natural(*best.sites.unbind(-2))
        return Outcome(found, best.log_evidence, best.error, partial(_surrogate, found, *best.cavity))


def _without_negative_precision(sites: Tensor, at: Tensor) -> Tensor:
    """The sites with such precisions raised to zero, and with the same slope ``at`` those latent values."""
    precision, shift = sites.unbind(-2)
    excess = precision.clamp_max(0)
    return torch.stack([precision - excess, shift - excess * at], -2)


def _sweep(solve: Solver, problem: Problem, sites: Tensor) -> _Sweep:
    precision, shift = sites.unbind(-2)
    solution = solve(natural(precision, shift))
    variance = solution.variance.squeeze(-1)
    alpha, remaining = solution.alpha.squeeze(-1), 1 - precision * variance
    cavity_variance = (variance / remaining).clamp_min(LEAST_VARIANCE)
    cavity_mean = solution.mean.squeeze(-1) - cavity_variance * alpha

    log_mass, mean, variance = problem.likelihood.tilted(problem.y, cavity_mean + problem.mean, cavity_variance)
    mean = mean - problem.mean
    of_precision = 1 / variance - 1 / cavity_variance - precision
    of_slope = (mean - cavity_mean) / cavity_variance - (shift - precision * mean)
    change = torch.stack([of_precision, of_slope + of_precision * mean], -2)
    residual = torch.stack([of_precision * variance, of_slope * variance.sqrt()], -2)

    # Each site is scaled to have its row's tilted mass. Written with α, the large terms of that cancel exactly.
    of_rows = (log_mass - 0.5 * (remaining.log() + cavity_mean * alpha)).sum(-1)
    of_rows, squares = problem.covariance.group.sums([of_rows, residual.square().sum((-2, -1))])
    log_evidence = of_rows - 0.5 * solution.logdet
    mismatch = squares.sqrt() - (_ROUNDING * solution.strength).clamp(0, _MAX_EXCUSED)
    error = float(mismatch.clamp_min(0).where(log_evidence.isfinite(), math.inf).max())
    if not math.isfinite(error):
        raise NumericalError("EP met a cavity or moments that are not finite. Check the kernel and the likelihood.")
    return _Sweep(sites, change, residual, error, (cavity_mean, cavity_variance), log_evidence)


def _surrogate(sites: NaturalSites, cavity_mean: Tensor, cavity_variance: Tensor, problem: Problem) -> Tensor:
    """At a fixed point the evidence is stationary in the sites and the cavities, so they count as constants."""
    quadratic, logdet, _ = problem.covariance.terms(sites)
    log_mass = problem.likelihood.tilted(problem.y, cavity_mean + problem.mean, cavity_variance).log_mass
    return log_mass.sum(-1) - 0.5 * (quadratic.squeeze(-1) + logdet)
