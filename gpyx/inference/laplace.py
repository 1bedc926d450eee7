"""Laplace's approximation: Newton's method for the posterior mode, and the gradient of the evidence there."""

import math
from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import check_count, check_positive
from ..exceptions import NumericalError
from ..likelihoods.pointwise import Pointwise
from ..linalg import Covariance, LowRankSolution, NaturalSites, Solution, Solver
from .ahead import run_ahead, waits_are_costly
from .base import Approximation, Outcome, Problem, gradient_terms, natural

_MAX_HALVINGS = 60
_MOST_AHEAD = 3
_SUFFICIENT_RISE = 1e-4
# A Newton step that promises less than this is taken unchecked: rounding could hide its rise, and it cannot go far.
_SAFE_RISE = 1e-5


class _Point(NamedTuple):
    """A latent function ``f`` = K ``alpha``, less the prior mean, and the ``height`` log p(y | f) − ½ fᵀK⁻¹f there."""

    f: Tensor
    alpha: Tensor
    height: Tensor

    @classmethod
    def at(cls, problem: Problem, f: Tensor, alpha: Tensor) -> "_Point":
        height = _total(problem, problem.likelihood.log_density(problem.y, f + problem.mean) - 0.5 * alpha * f)
        return cls(f, alpha, height.nan_to_num(-math.inf, -math.inf, -math.inf))

    def where(self, keep: Tensor, other: "_Point") -> "_Point":
        return _Point(*(own.where(keep, theirs) for own, theirs in zip(self, other, strict=True)))


class _Step(NamedTuple):
    """A whole Newton step, which changes ``f`` and ``alpha`` by so much. Its slope at the start is ``rise``."""

    end: _Point
    start: _Point
    f: Tensor
    alpha: Tensor
    rise: Tensor

    @classmethod
    def staying(cls, point: _Point) -> "_Step":
        """What stands before the next step from ``point``, which reads only its end."""
        return cls(point, point, *point)


@dataclass(frozen=True, kw_only=True)
class Laplace(Approximation):
    """Laplace's approximation, with the options of its iteration. Give it to a model as ``inference=``.

    The posterior is replaced by the Gaussian with its mode f̂ and its curvature there. With W = −∇∇ log p(y | f̂), and
    for a zero mean, the evidence is (Rasmussen and Williams, 2006, section 3.4)

        log p(y) ≈ log p(y | f̂) − ½ f̂ᵀK⁻¹f̂ − ½ log|I + W K|

    and its gradient includes the movement of the mode. Newton steps find the mode, and are shortened until they climb.
    Each takes O(nm²) under a kernel with m features, and O(n³) under any other. The log likelihood must be twice
    differentiable.

    Args:
        tolerance: The length of a Newton step, in posterior standard deviations, below which to stop.
        max_steps: The most Newton steps. If they run out, the highest point found is used, with a
            :class:`gpyx.ConvergenceWarning`.

    Example:
        >>> import torch, gpyx
        >>> x, inference = torch.linspace(-2, 2, 20), gpyx.inference.Laplace(max_steps=50)
        >>> model = gpyx.GP(x, x > 0, likelihood=gpyx.likelihoods.ProbitLikelihood(), inference=inference)
        >>> bool(model.predict([1.5]).mean > 0.5)
        True
    """

    tolerance: float = 1e-6
    max_steps: int = 200

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance)
        check_count("max_steps", self.max_steps)

    def check(self, likelihood: Pointwise, covariance: Covariance | None = None) -> None:
        if not likelihood.smooth:
            raise ValueError('Laplace noise has no curvature for Laplace\'s method to use. Use inference="ep".')
        super().check(likelihood, covariance)

    def _advice(self) -> str:
        return (
            f"Laplace's method did not converge to a mode in {self.max_steps} steps. Give gpyx.inference.Laplace more "
            'max_steps, or try inference="ep".'
        )

    def _iterate(self, solve: Solver, problem: Problem, start: NaturalSites | None) -> Outcome:
        def step(last: _Step, checked: bool) -> tuple[_Step, Tensor]:
            point = last.end
            solution, _, gradient, _ = _newton(solve, problem, point, checked)
            f, alpha = solution.mean.squeeze(-1), solution.alpha.squeeze(-1)
            rise = _total(problem, gradient * f)
            end = _Point.at(problem, point.f + f, point.alpha + alpha)
            squared_error = (rise.squeeze(-1).abs() + (solution.logdet - solution.logdet)).max()  # NaN if it failed
            return _Step(end, point, f, alpha, rise), torch.stack([squared_error, _climbs(point, end, rise).all()])

        point = _Point.at(problem, torch.zeros_like(problem.y), torch.zeros_like(problem.y))
        if start is not None:
            solution = solve(start, not waits_are_costly(problem))  # if it fails unchecked, its point is the lower
            warm = _Point.at(problem, solution.mean.squeeze(-1), solution.alpha.squeeze(-1))
            point = warm.where(warm.height > point.height, point)
        error, queue = math.inf, deque[tuple[_Step, list[float]]]()
        for left in range(self.max_steps, 0, -1):
            # Near the mode each step squares the error.
            count = min(1 if error**2 < self.tolerance else _MOST_AHEAD, left)
            queue = queue or run_ahead(problem, step, _Step.staying(point), count)
            taken, (squared_error, climbs) = queue.popleft()
            if not math.isfinite(squared_error):
                raise NumericalError("Laplace's method met derivatives that are not finite. Check the mean's level.")
            point, climbed, error = taken.end, True, math.sqrt(squared_error)
            if not climbs:
                queue.clear()
                point, climbed = _shortened(problem, taken)
            if error <= self.tolerance or not climbed:
                break
        solution, curvature, _, is_peak = _newton(solve, problem, point, True)
        sites = natural(curvature, point.alpha + curvature * point.f)
        log_evidence = point.height.squeeze(-1) - 0.5 * solution.logdet
        surrogate = partial(_surrogate, solve, solution, sites, point.f)
        holds = not isinstance(solution, LowRankSolution) or solution.holds()
        return Outcome(sites, log_evidence, error if is_peak else math.inf, surrogate, holds)


def _total(problem: Problem, values: Tensor) -> Tensor:
    """The sum over all ranks' rows, from (..., n) to (..., 1)."""
    return problem.covariance.group.sum(values.sum(-1, keepdim=True))


def _newton(solve: Solver, problem: Problem, point: _Point, checked: bool) -> tuple[Solution, Tensor, Tensor, bool]:
    """The Newton step as a solution's mean, the curvature that it used, the gradient, and whether that was exact.

    Where the posterior is not concave, rows of negative curvature count as flat, so that the step still climbs.
    """
    _, slope, curvature = problem.likelihood.derivatives(problem.y, point.f + problem.mean)
    gradient = slope - point.alpha
    try:
        return solve(natural(curvature, gradient), checked), curvature, gradient, True
    except NumericalError:
        if problem.likelihood.log_concave:
            raise
    curvature = curvature.clamp_min(0)
    return solve(natural(curvature, gradient)), curvature, gradient, False


def _climbs(start: _Point, end: _Point, rise: Tensor, length: Tensor | float = 1.0) -> Tensor:
    """For each batch member, whether this ``length`` of a step that promised that ``rise`` is to be taken."""
    return (end.height >= start.height + _SUFFICIENT_RISE * length * rise) | (rise < _SAFE_RISE)


def _shortened(problem: Problem, step: _Step) -> tuple[_Point, bool]:
    """Halve each batch member's step until it climbs, and tell whether all did."""
    trial, point, f, alpha, rise = step
    length, good = torch.ones_like(rise), _climbs(point, trial, rise)
    for _ in range(1, _MAX_HALVINGS):
        length = length.where(good, length / 2)
        trial = _Point.at(problem, point.f + length * f, point.alpha + length * alpha)
        good = _climbs(point, trial, rise, length)
        if good.all():
            return trial, True
    return trial.where(good, point), False


def _surrogate(solve: Solver, solution: Solution, sites: NaturalSites, mode: Tensor, problem: Problem) -> Tensor:
    """The evidence at a fixed mode, and the effect of the mode's movement on log|I + W K|.

    That determinant pulls on the mode with s = −½ diag(Σ) ∂W/∂f, and the mode moves by Σ (K⁻¹ dK α + d slope). The
    first part, uᵀ dK α with u = K⁻¹ Σ s, comes from two quadratic forms: (α + u)ᵀ dK (α + u) − uᵀ dK u.
    """
    variance = solution.variance.squeeze(-1)
    latent = (mode + problem.mean.detach()).requires_grad_()
    curvature = problem.likelihood.derivatives(problem.y, latent).curvature
    pull = torch.zeros_like(mode)
    if curvature.requires_grad:
        (pull,) = torch.autograd.grad(curvature, latent, -0.5 * variance, materialize_grads=True)
    pull = pull.unsqueeze(-1)
    both = NaturalSites(sites.precision, torch.cat([sites.shift + pull, pull], -1))
    pulled = solution.with_shift(both.shift) if isinstance(solution, LowRankSolution) else solve(both)
    movement = pulled.mean[..., 1]
    quadratic, logdet, _ = gradient_terms(problem.covariance, both, pulled)
    value, slope, curvature = problem.likelihood.derivatives(problem.y, mode + problem.mean)
    of_rows = (value + movement * slope - 0.5 * variance * curvature).sum(-1)
    return of_rows - 0.5 * (quadratic[..., 0] - quadratic[..., 1] + logdet)
