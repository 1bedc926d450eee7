"""The search for knots itself, on any model that can score candidates (Garton, Niemi and Carriquiry, 2020).

Lengthscales that are fitted to a few knots can explain all fine detail as noise, and then no single knot gains
anything. So if they end far longer than an exact GP's, the search makes a second attempt under those.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from .._arrays import as_float64
from .._parameters import inside
from .._random import RandomStream
from .._trials import muted, trying
from ..exceptions import ConvergenceWarning, NumericalError
from ..inducing import Points
from ..inducing.rbf import RBF
from ..kernels.inducing import InducingFeatureKernel, column_kernel, column_lengthscales
from ..training import History, Run
from ..training.run import progress_bar
from ..training.values import assign, flatten
from .history import KnotHistory, Round
from .options import KnotSearch
from .proposals import PROPOSALS, Gain

_MAX_KNOTS = 200
_ROUND_ITERATIONS = 6
_TOO_LONG = 1.5


class KnotModel(Protocol):
    """What the search needs of a model."""

    kernel: InducingFeatureKernel
    _random: RandomStream
    _rows: Any
    _x_units: Any

    @property
    def _has_gaussian_noise(self) -> bool: ...

    def loss(self) -> Tensor: ...

    def parameters(self) -> Iterator[Any]: ...

    def _knot_gain(self) -> Gain:
        """The gain of standardised candidates, valid until the model changes."""


class _State(NamedTuple):
    loss: float
    knots: Tensor
    hyperparameters: Tensor
    rounds: tuple[int, ...]
    """Those that added its knots."""


class Search:
    """One search on one model. ``reference`` gives the kernel of an exact GP on some of the rows."""

    def __init__(self, model: KnotModel, options: KnotSearch, run: Run, reference: Callable[[], RBF]) -> None:
        self.model, self.options, self.reference = model, options, reference
        self.points: Points = model.kernel.inducing
        self.limit = options.max_knots or max(_MAX_KNOTS, len(self.points))
        if self.limit < len(self.points):
            raise ValueError(
                f"max_knots is {self.limit}, but the model starts with {len(self.points)}. The search only adds knots: "
                "build the model with a small num_inducing."
            )
        if isinstance(run.optimizer, torch.optim.Optimizer):
            raise TypeError("A search for knots changes the parameters. Give optimizer as a name, class or function.")
        self.hyperparameters = [p for p in model.parameters() if p.requires_grad and p is not self.points.raw_z]
        self.history = run.history = KnotHistory()
        self.progress, self.run = run.progress, replace(run, progress=False, history=History())
        self.report: Callable[[float], None] = lambda loss: None
        self.best = self.current = self._present()

    @torch.no_grad()
    def _present(self) -> _State:
        return self._state(float(self.model.loss()), ())

    def __call__(self) -> None:
        start = self._present()  # the model may have improved its starting values since the search was set up
        self.current, self.best = start, min(start, self.best, key=lambda state: state.loss)
        self.history.losses.append(self.best.loss)
        if self.run.max_iter == 0:
            self.history.stop_reason = "max_iter"
            return
        try:
            with progress_bar(self.progress, self.limit - len(self.points), "knots") as self.report:
                self._fit_hyperparameters()
                self.add_knots()
                self._try_shorter_lengthscales(start)
                self._fit_hyperparameters()
                if self.options.refine:
                    self._advance(self.run.minimize(self.model), self.current.rounds)
        finally:
            self._restore(self.best)
            rounds = self.history.rounds
            rounds[:] = [entry._replace(kept=index in self.best.rounds) for index, entry in enumerate(rounds)]
        full = len(self.points) >= self.limit
        self.history.stop_reason = "max_knots" if full else "converged"
        if full and self.options.max_knots is None:
            message = f"The search ended at {self.limit} knots, and more may raise the evidence. Give max_knots."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def _state(self, loss: float, rounds: tuple[int, ...]) -> _State:
        return _State(loss, self.points.z.detach().clone(), flatten(self.hyperparameters), rounds)

    @torch.no_grad()
    def _restore(self, state: _State) -> None:
        self.current = state
        self.points._replace(state.knots)
        assign(self.hyperparameters, state.hyperparameters)

    def _advance(self, loss: float, rounds: tuple[int, ...]) -> None:
        """Go on from the model as it is now."""
        self.current = self._state(loss, rounds)
        if loss < self.best.loss:
            self.best = self.current
        self.history.losses.append(self.best.loss)

    def _fit_hyperparameters(self, held: Sequence[Tensor] = ()) -> None:
        self._advance(self.run.minimize(self.model, frozen=[self.points.raw_z, *held]), self.current.rounds)

    def add_knots(self, held: Sequence[Tensor] = ()) -> None:
        """Run rounds until the patience or the room for knots runs out, with the parameters ``held`` constant."""
        misses, proposal = 0, self.options.proposal
        label = f"knot {getattr(proposal, '__qualname__', type(proposal)) if callable(proposal) else proposal}"
        while len(self.points) < self.limit and misses < self.options.patience:
            before, knot = (
                self.current,
                self.run.checkpointed_step(f"{label} {self.options.num_candidates}", self._propose),
            )
            self.points._replace(torch.cat([before.knots, knot.to(before.knots)]))
            loss = self._fit_last_knot(held)
            place = self.model._x_units().restore(self.points.z.detach())[-1].to(before.knots)
            if before.loss - loss > self.options.tol:
                misses = 0
                self._advance(loss, (*before.rounds, len(self.history.rounds)))
                self.report(self.best.loss)
            else:
                misses += 1
                self._restore(before)
                self.history.losses.append(self.best.loss)
            self.history.rounds.append(Round(place, -self.best.loss, False))

    def _fit_last_knot(self, held: Sequence[Tensor]) -> float:
        z = self.points.raw_z
        last = torch.zeros_like(z)
        last[-1] = 1
        hook = z.register_hook(last.mul) if z.requires_grad else None
        quasi_newton = self.run.optimizer in ("lbfgs", torch.optim.LBFGS)
        try:
            return self.run.minimize(self.model, frozen=held, max_iter=_ROUND_ITERATIONS * (1 if quasi_newton else 5))
        except NumericalError:
            return math.inf
        finally:
            if hook is not None:
                hook.remove()

    def _propose(self) -> Tensor:
        """A standardised knot, (1, d)."""
        x, units, proposal = self.model._rows.at_hand().x, self.model._x_units(), self.options.proposal
        z = self.points.z.detach()
        with torch.no_grad(), muted():
            standardized_gain = self.model._knot_gain()

        @torch.no_grad()
        def gain(candidates: Any) -> Tensor:
            candidates = units.standardize(_read_knots(candidates, x, "The candidates"))
            with trying():
                return standardized_gain(candidates.to(z)).double().nan_to_num(-math.inf, -math.inf, -math.inf)
            return torch.full_like(candidates[:, 0], -math.inf)

        if isinstance(proposal, str):
            lengthscale = column_lengthscales(self.model.kernel.base_kernel, x) * units.scale
            count, random = self.options.num_candidates, self.model._random
            proposal = partial(PROPOSALS[proposal], count=count, lengthscale=lengthscale, random=random)
        knot = _read_knots(proposal(x, units.restore(z), gain), x, "The proposed knot")
        if len(knot) != 1:
            raise ValueError(f"proposal must return one knot of shape ({x.shape[-1]},), but gave {len(knot)}.")
        return self.model._rows.group.settled(units.standardize(knot))

    def _try_shorter_lengthscales(self, start: _State) -> None:
        """Add knots under an exact GP's lengthscales, if those of the search are much longer.

        Lengthscales fitted to few knots explain fine detail as noise, and then no single knot gains anything. Other
        likelihoods have no noise to blame, and inflate the kernel's scale to the same effect, so they always try.
        """
        kernel = column_kernel(self.model.kernel.base_kernel, self.points.num_dims)
        if kernel is None or not kernel.raw_lengthscale.requires_grad:
            return
        variance, reference = self.reference()
        if kernel.lengthscale.shape[-1] == 1:
            reference = reference.pow(-2).mean(-1, keepdim=True).rsqrt()
        extent = self.model._x_units().standardize(self.model._rows.sample().x).std(0, correction=0).mean()
        gaussian = self.model._has_gaussian_noise
        if gaussian and not ((kernel.lengthscale > _TOO_LONG * reference) & (reference < 10 * extent)).any():
            return
        first = self.best
        self._restore(first._replace(hyperparameters=start.hyperparameters))
        kernel.lengthscale = inside(kernel.raw_lengthscale_constraint, reference)
        held, outer = [kernel.raw_lengthscale], self.model.kernel.base_kernel
        scalable = isinstance(outer, ScaleKernel) and outer.raw_outputscale.requires_grad
        if scalable and (self.model.kernel.approximation == "vfe" or not gaussian):  # VFE would switch the signal off
            outer.outputscale = inside(outer.raw_outputscale_constraint, variance.squeeze())
            held.append(outer.raw_outputscale)
        try:
            self._fit_hyperparameters(held)
            self.add_knots(held)
            self._fit_hyperparameters()
        except NumericalError:
            pass  # as under a prior that excludes those lengthscales
        self._restore(self.best)
        if self.best.loss < first.loss - self.options.tol:
            self.add_knots()


def _read_knots(value: Any, x: Tensor, name: str) -> Tensor:
    """One knot or several, as (c, d)."""
    knots, columns = as_float64(value, name, x.device).detach(), x.shape[-1]
    shape = tuple(knots.shape)
    knots = knots.reshape(-1, 1) if columns == 1 and knots.ndim < 2 else torch.atleast_2d(knots)
    if knots.ndim != 2 or knots.shape[-1] != columns or not knots.isfinite().all():
        raise ValueError(f"{name} must be finite, with the {columns} columns of x. Got shape {shape}.")
    return knots
