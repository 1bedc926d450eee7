"""The search for knots itself, on any model that can score candidates (Garton, Niemi and Carriquiry, 2020).

Lengthscales that are fitted to a few knots can explain all fine detail as noise, and then no single knot gains
anything. So if they end far longer than an exact GP's, the search makes a second attempt under those.

Under FITC and the default ``tol``, the stages add the charge of ``residual`` to the model's loss.
"""

import math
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
from .._warn import warn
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
from .residual import ResidualCharge

_MAX_KNOTS = 200
_TOL = 0.1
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

    def _charge_for_residual(self) -> ResidualCharge:
        """The charge for the variance that the knots miss, with the weights that the rows have now."""


class _Charged(NamedTuple):
    """What the search minimises: the model's loss, and any charge."""

    model: KnotModel
    charge: ResidualCharge | None

    def loss(self) -> Tensor:
        return self.model.loss() if self.charge is None else self.model.loss() + self.charge()

    def parameters(self) -> Iterator[Any]:
        return self.model.parameters()


class _State(NamedTuple):
    loss: float
    charged_loss: float
    raw_knots: Tensor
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
        self.tol = _TOL if options.tol is None else options.tol
        self.charges = options.tol is None and model.kernel.approximation == "fitc"
        self.best = self.current = self._present()

    def __call__(self) -> None:
        start = self._present()  # the model may have improved its starting values since the search was set up
        self.current, self.best = start, min(start, self.best, key=lambda state: state.charged_loss)
        self.history.losses.append(self.best.loss)
        if self.run.max_iter == 0:
            self.history.stop_reason = "max_iter"
            return
        left_out = any(raw is self.points.raw_z for raw in self.run.left_out)
        try:
            with progress_bar(self.progress, self.limit - len(self.points), "knots") as self.report:
                self._fit_hyperparameters()
                self.add_knots()
                self._try_shorter_lengthscales(start)
                self._fit_hyperparameters()
                if self.options.refine:
                    self._minimize(self._objective(), ())
                    self._advance(self.current.rounds)
                if self.charges and not self.model._has_gaussian_noise:
                    # Sites weaken as the kernel's scale grows, so constant weights hold that scale too low.
                    self.charges = False
                    self._fit_hyperparameters()
        finally:
            self._restore(self.best)
            if left_out:  # fit frees only the parameter that it held, and more knots are another
                self.points.raw_z.requires_grad_(True)
            rounds = self.history.rounds
            rounds[:] = [entry._replace(kept=index in self.best.rounds) for index, entry in enumerate(rounds)]
        full = len(self.points) >= self.limit
        self.history.stop_reason = "max_knots" if full else "converged"
        if full and self.options.max_knots is None:
            message = f"The search ended at {self.limit} knots, and more may improve the model. Give max_knots."
            warn(message, ConvergenceWarning)

    def _objective(self) -> _Charged:
        """The loss for the next stage. The weights of its charge stay as they are now."""
        with muted():
            return _Charged(self.model, self.model._charge_for_residual() if self.charges else None)

    @torch.no_grad()
    def _present(self, rounds: tuple[int, ...] = ()) -> _State:
        with muted():
            loss, charge = float(self.model.loss()), self._objective().charge
            charged = loss if charge is None else loss + float(self.model._rows.group.settled(charge()))
        return _State(loss, charged, self.points.raw_z.detach().clone(), flatten(self.hyperparameters), rounds)

    @torch.no_grad()
    def _restore(self, state: _State) -> None:
        self.current = state
        self.points._replace(state.raw_knots)
        assign(self.hyperparameters, state.hyperparameters)

    def _advance(self, rounds: tuple[int, ...]) -> None:
        """Go on from the model as it is now, which is better than the ``current`` one."""
        leads, self.current = self.current is self.best, self._present(rounds)
        # Any knot lowers the charge a little, so a second attempt must also pay for those that it adds.
        price = self.tol * (len(self.points) - len(self.best.raw_knots)) if self.charges else 0
        if leads or self.current.charged_loss + price < self.best.charged_loss:
            self.best = self.current
        self.history.losses.append(self.best.loss)

    def _fit_hyperparameters(self, held: Sequence[Tensor] = ()) -> None:
        self._minimize(self._objective(), [self.points.raw_z, *held])
        self._advance(self.current.rounds)

    def _minimize(self, objective: _Charged, frozen: Sequence[Tensor], max_iter: int | None = None) -> float:
        label = "charged fit" if self.charges else "fit"  # by which a checkpoint tells them apart
        return self.run.minimize(objective, frozen=frozen, max_iter=max_iter, label=label)

    def add_knots(self, held: Sequence[Tensor] = ()) -> None:
        """Run rounds until the patience or the room for knots runs out, with the parameters ``held`` constant."""
        misses, proposal = 0, self.options.proposal
        label = f"knot {getattr(proposal, '__qualname__', type(proposal)) if callable(proposal) else proposal}"
        label += f" {self.options.num_candidates}{' charged' if self.charges else ''}"
        while len(self.points) < self.limit and misses < self.options.patience:
            before, objective = self.current, self._objective()
            self._append(self.run.checkpointed_step(label, partial(self._propose, objective.charge)))
            loss = self._fit_last_knot(objective, held)
            place = self.model._x_units().restore(self.points.z.detach())[-1].to(before.raw_knots)
            if before.charged_loss - loss > self.tol:
                misses = 0
                self._advance((*before.rounds, len(self.history.rounds)))
                self.report(self.best.loss)
            else:
                misses += 1
                self._restore(before)
                self.history.losses.append(self.best.loss)
            self.history.rounds.append(Round(place, -self.best.loss, False))

    @torch.no_grad()
    def _append(self, knot: Tensor) -> None:
        raw, constraint = self.points.raw_z, self.points.constraint_for_parameter_name("raw_z")
        knot = knot.to(raw)
        if constraint is not None:
            knot = constraint.inverse_transform(inside(constraint, knot))
        self.points._replace(torch.cat([raw, knot]))

    def _fit_last_knot(self, objective: _Charged, held: Sequence[Tensor]) -> float:
        z = self.points.raw_z
        last = torch.zeros_like(z)
        last[-1] = 1
        hook = z.register_hook(last.mul) if z.requires_grad else None
        quasi_newton = self.run.optimizer in ("lbfgs", torch.optim.LBFGS)
        try:
            return self._minimize(objective, held, _ROUND_ITERATIONS * (1 if quasi_newton else 5))
        except NumericalError:
            return math.inf
        finally:
            if hook is not None:
                hook.remove()

    def _propose(self, charge: ResidualCharge | None) -> Tensor:
        """A standardised knot, (1, d)."""
        x, units, proposal = self.model._rows.at_hand().x, self.model._x_units(), self.options.proposal
        z = self.points.z.detach()
        with torch.no_grad(), muted():
            gains = [self.model._knot_gain()]
            if charge is not None and isinstance(proposal, str):  # a function is promised the evidence's gain
                gains.append(replace(charge, weights=charge.weights * len(x) / len(self.model._rows)).gain())

        @torch.no_grad()
        def gain(candidates: Any) -> Tensor:
            candidates = units.standardize(_read_knots(candidates, x, "The candidates"))
            with trying():
                total = torch.stack([part(candidates.to(z)).double() for part in gains]).sum(0)
                return total.nan_to_num(-math.inf, -math.inf, -math.inf)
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
        penalized = self.charges or self.model.kernel.approximation == "vfe"
        if scalable and (penalized or not gaussian):  # a penalty on K − Q would switch the signal off
            outer.outputscale = inside(outer.raw_outputscale_constraint, variance.squeeze())
            held.append(outer.raw_outputscale)
        try:
            self._fit_hyperparameters(held)
            self.add_knots(held)
            self._fit_hyperparameters()
        except NumericalError:
            pass  # as under a prior that excludes those lengthscales
        self._restore(self.best)
        if self.best.charged_loss < first.charged_loss - self.tol:
            self.add_knots()


def _read_knots(value: Any, x: Tensor, name: str) -> Tensor:
    """One knot or several, as (c, d)."""
    knots, columns = as_float64(value, name, x.device).detach(), x.shape[-1]
    shape = tuple(knots.shape)
    knots = knots.reshape(-1, 1) if columns == 1 and knots.ndim < 2 else torch.atleast_2d(knots)
    if knots.ndim != 2 or knots.shape[-1] != columns or not knots.isfinite().all():
        raise ValueError(f"{name} must be finite, with the {columns} columns of x. Got shape {shape}.")
    return knots
