"""What EP and Laplace's method share: each replaces the likelihood by Gaussian sites that it finds by iteration."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivatives import Fused, first_order_only
from .._warn import warn
from ..exceptions import ConvergenceWarning, NumericalError
from ..likelihoods.pointwise import Pointwise
from ..linalg import Covariance, LowRankCovariance, LowRankSolution, NaturalSites, Solution, Solver, Terms
from ..linalg.solve import warn_of_float64

_STALLED = 0.1


class Problem(NamedTuple):
    """f ~ N(0, ``covariance``) and y ~ ``likelihood``(f + ``mean``), where ``y`` and ``mean`` are (..., n)."""

    covariance: Covariance
    likelihood: Pointwise
    y: Tensor
    mean: Tensor


class Outcome(NamedTuple):
    """Where an iteration ended, in constants."""

    sites: NaturalSites
    log_evidence: Tensor
    error: float
    """The distance from convergence, on the scale of the tolerance."""
    surrogate: Callable[[Problem], Tensor]
    """Gives something with the gradient of the log evidence, whatever its value."""
    holds: bool
    """Whether the products were fine enough for these sites."""


class WarmStart:
    """The sites that last converged, on the latent function with its mean. They save work, and change no result.

    It is not a module, so that neither a ``state_dict`` nor a model's test for stale predictions sees them.
    """

    def __init__(self, sites: NaturalSites | None = None) -> None:
        self._sites = sites

    def keep(self, sites: NaturalSites, mean: Tensor) -> None:
        self._sites = NaturalSites(sites.precision, sites.shift + sites.precision * mean.unsqueeze(-1))

    def recall(self, mean: Tensor) -> NaturalSites | None:
        """The sites for a problem with this ``mean``, if they fit it. Rows that were added get empty sites."""
        if self._sites is None:
            return None
        *batch, num_rows, _ = self._sites.shift.shape
        if tuple(batch) != mean.shape[:-1] or num_rows > mean.shape[-1]:
            return None
        padding = (0, 0, 0, mean.shape[-1] - num_rows)
        precision, shift = (torch.nn.functional.pad(part.to(mean.device), padding) for part in self._sites)
        return NaturalSites(precision, shift - precision * mean.unsqueeze(-1))

    def __deepcopy__(self, memo: dict[int, Any]) -> "WarmStart":
        return WarmStart(self._sites)


class _Once(Fused):
    """``value``, with the gradient of ``surrogate``. Its second derivative would be wrong, and is refused."""

    @staticmethod
    def plain(value: Tensor, surrogate: Tensor) -> Tensor:
        surrogate = first_order_only(surrogate, "of the evidence of EP or Laplace's method")
        return value + (surrogate - surrogate.detach())

    @staticmethod
    def forward(ctx: Any, value: Tensor, surrogate: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        if torch.is_grad_enabled():
            raise RuntimeError("The evidence of EP or Laplace's method has no second derivative. Drop create_graph.")
        return None, gradient


class Approximation(ABC):
    """The options of an approximation. It has no state, so models can share one."""

    tolerance: float

    @abstractmethod
    def _iterate(self, solve: Solver, problem: Problem, start: NaturalSites | None) -> Outcome:
        """Search from ``start``, or from the prior. ``problem`` holds constants in float64 of one shape."""

    @abstractmethod
    def _advice(self) -> str:
        """What to say when the search did not converge."""

    def check(self, likelihood: Pointwise, covariance: Covariance | None = None) -> None:
        """Refuse a likelihood or a prior that cannot work."""
        if isinstance(covariance, LowRankCovariance) and covariance.first_row.penalized is not None:
            raise ValueError(
                f"VFE is a bound for Gaussian noise, and does not go with {type(self).__name__} inference. "
                'Use approximation="fitc".'
            )

    def sites(self, problem: Problem, warm: WarmStart) -> NaturalSites:
        """The sites that give the approximate posterior."""
        return self._run(_in_float64(problem), warm).sites

    def log_evidence(self, problem: Problem, warm: WarmStart) -> Tensor:
        """The approximate log evidence, (...) in float64, differentiable once in every part of the problem."""
        problem = _in_float64(problem)
        outcome = self._run(problem, warm)
        if not torch.is_grad_enabled():
            return outcome.log_evidence
        return _Once.apply(outcome.log_evidence, outcome.surrogate(problem))

    @torch.no_grad()
    def _run(self, problem: Problem, warm: WarmStart) -> Outcome:
        self.check(problem.likelihood, problem.covariance)
        problem = problem._replace(y=problem.y.detach(), mean=problem.mean.detach())
        # A posterior with several modes would remember where its search began, so it always begins at the prior.
        start = warm.recall(problem.mean) if problem.likelihood.log_concave else None
        covariance, outcome = problem.covariance, None
        start = start if covariance.group.all(start is not None) else None
        dtype = covariance.first_row.phi.dtype if isinstance(covariance, LowRankCovariance) else torch.float64
        if dtype != torch.float64:
            with suppress(NumericalError), covariance.group.agreement():
                outcome = self._search(covariance.solver(), problem, start)
        # An iteration that stalls close to its end may have met the rounding. One that is far from it has not.
        if outcome is None or not outcome.holds or self.tolerance < outcome.error < _STALLED:
            coarse = outcome is not None and not outcome.holds
            outcome = self._search(covariance.solver(in_float64=True), problem, start)
            if dtype != torch.float64 and (coarse or outcome.error <= self.tolerance):
                warn_of_float64(dtype, problem.y.device)
        if outcome.error <= self.tolerance:
            warm.keep(outcome.sites, problem.mean)
        else:
            message = f"{self._advice()} Its error is {outcome.error:.2g}, and the tolerance {self.tolerance:g}."
            warn(message, ConvergenceWarning)
        return outcome

    def _search(self, solve: Solver, problem: Problem, start: NaturalSites | None) -> Outcome:
        """Iterate from any ``start``, and from the prior if that does not converge."""
        if start is not None:
            with suppress(NumericalError), problem.covariance.group.agreement():
                outcome = self._iterate(solve, problem, start)
                if outcome.error <= self.tolerance:
                    return outcome
        return self._iterate(solve, problem, None)


def _in_float64(problem: Problem) -> Problem:
    y, mean = torch.broadcast_tensors(problem.y.double(), problem.mean.double())
    return problem._replace(y=y, mean=mean)


def gradient_terms(covariance: Covariance, sites: NaturalSites, solution: Solution | None) -> Terms:
    """Something with the gradients of the covariance's terms. The ``solution`` for these sites may save a pass."""
    if isinstance(covariance, LowRankCovariance) and isinstance(solution, LowRankSolution):
        return covariance.terms(sites, solution)
    return covariance.terms(sites)


def natural(precision: Tensor, shift: Tensor) -> NaturalSites:
    """Sites from two tensors of shape (..., n)."""
    return NaturalSites(precision.unsqueeze(-1), shift.unsqueeze(-1))
