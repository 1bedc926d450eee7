"""The stages of SSWIM's fit: how the warps are started from the stationary model, trained, and kept or dropped.

The stationary model is fitted roughly first. The top GP's lengthscales are then lengthened, which leaves the fine
detail to the warps, and those are trained until the held-out rows stop gaining. If they have clearly beaten the
stationary model, there or over further folds, the noise is estimated on the held-out rows, and a few last steps let the
warps see all rows.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from ..._random import RandomStream
from ..._trials import trying
from ...kernels.warped import WarpedSpectrumKernel
from ...training import History, Run
from ...training.run import held_constant, progress_bar
from ...training.values import assign, flatten
from ..gp import GP
from ..stand_in import penalty, with_evidence
from ..starts import take_start
from .holdout import EarlyStopping, Holdout, descend_on_minibatches, is_clear, is_promising

_ROUGH_TOLERANCE_PER_ROW = 5e-3
_REQUIRED_GAIN = 2.0
"""In nats, over the stationary model."""
_CALIBRATION_ITERATIONS = 4
_TRUSTED_HELD_ROWS = 60
_DOUBTED_GAIN = 6.0
"""Fewer held rows must gain up to this much more, and move the noise only part of the way to what suits them."""
_FINAL_ITERATIONS = 15

_MINIBATCHES_ABOVE_ROWS = 5000
_STEPS_PER_ITERATION = 10
_ITERATIONS_PER_ROUND = 10
_RATE = 0.05
_HALVINGS = 2

_MAX_SMOOTHING = 3.0
_SHORT = 0.07
"""A top with a shorter lengthscale swings about in the gap between two rows that a warp has stretched."""
_LAYER_LENGTHS = 3.75
_UNCERTAINTY = 1e-3
_BLUR = 0.08
_BLURRED_FREQUENCIES = 256
AMPLE_DIMS = 8
"""In fewer dimensions each one gets more blur, and more room to be warped, so that their sum stays the same."""
_NEGLIGIBLE = 1e-16
_TOLERATED_PENALTY = 1.0
"""In nats. A starting value to which a subclass's ``loss`` objects by more is not taken."""


class _Fold(NamedTuple):
    """A split of the rows, the model's parameters after training without the held ones, and their gains."""

    split: Holdout
    values: Tensor
    gains: Tensor


@contextmanager
def stationary(kernel: WarpedSpectrumKernel) -> Iterator[None]:
    """For the length of a ``with`` block, nothing of the warps is trained but a linear projection."""
    bending = [raw for name, raw in kernel.warp.named_parameters() if not name.endswith("raw_projection")]
    with held_constant(bending), kernel._unwarped():
        yield


class WarpSchedule:
    """The stages of a fit of ``model``, whose kernel is a scaled ``WarpedSpectrumKernel``. ``seed`` splits its rows."""

    def __init__(self, model: GP, run: Run, seed: int) -> None:
        self._model, self._run, self._seed, self._holdout = model, run, seed, Holdout(model, seed)
        self._doubt = max(0.0, 1 - len(self._holdout.held) / _TRUSTED_HELD_ROWS)
        self._top = model.kernel.base_kernel
        self._layers = layers = list(self._top.warp.layers)
        self._num_dims = self._top.projection_dims or self._top.num_dims  # of the top
        self._noise = [] if model.likelihood is None else list(model.likelihood.parameters())
        variances = (raw for layer in layers for raw in (layer.raw_outputscale, layer.raw_noise))
        self._fixed = [self._top.raw_lengthscale, *variances]  # free lengthscales would get round the warps' prior
        self._late = [raw for layer in layers for raw in (layer.raw_pseudo_inputs, layer.raw_relative_noise)]
        self._untrained = [*self._fixed, *self._late, *self._noise]  # a free noise would fall as warps fit single rows
        names = ("lengthscale", "outputscale", "noise", "pseudo_inputs")
        self._unset = {(layer, name) for layer in layers for name in names if self._is_unset(layer, name)}
        self._has_folds = len(model._rows) <= _MINIBATCHES_ABOVE_ROWS  # beyond, one fold is both large and dear
        self._scorable = len(model._rows if self._has_folds else self._holdout.held)
        self._in_minibatches = not self._has_folds and isinstance(run.optimizer, str)

    def begin(self) -> bool:
        """Train warps that are still the identity, and tell whether they beat the stationary model.

        If not, they stay the identity and lose their variance, and the other parameters are as they were.
        """
        for layer in self._layers:
            for name in ("outputscale", "noise"):
                if (layer, name) in self._unset:
                    self._set(layer, name, torch.full_like(getattr(layer, name), _NEGLIGIBLE))
        if not len(self._holdout.held):
            return False
        self._unfitted = flatten(self._model.parameters())
        self._fit_roughly(self._run, self._holdout.sample, "fit")
        if any(self._train(_REQUIRED_GAIN, partial(self._start, detail)) for detail in self._details()):
            return True
        assign(self._model.parameters(), self._unfitted)
        return False

    def go_on(self) -> None:
        """Train warps further, if that improves the prediction of the held rows."""
        if len(self._holdout.held):
            self._train(0.0)
        else:
            self._run.minimize(self._model, max_iter=0)

    def _fit_roughly(self, run: Run, model: GP, label: str) -> None:
        """Fit the stationary model to the rows of ``model``."""
        with stationary(self._top):
            replace(run, tolerance=_ROUGH_TOLERANCE_PER_ROW * model._rows.num_targets).minimize(model, label=label)
        self._model._synchronize()

    def _is_unset(self, layer: torch.nn.Module, name: str) -> bool:
        """Whether a parameter is as the model started it, or as a fit that dropped the warps left it."""
        raw = getattr(layer, f"raw_{name}")
        dropped = raw.requires_grad and bool((getattr(layer, name).abs() < 2 * _NEGLIGIBLE).all())
        return dropped or self._model._defaults.untouched(raw)

    @torch.no_grad()
    def _set(self, module: torch.nn.Module, name: str, value: Tensor) -> None:
        """Start a parameter as near ``value`` as its bounds allow, unless the loss of a subclass objects."""
        raw = getattr(module, f"raw_{name}")
        before, added = raw.clone(), self._added_loss()
        take_start(self._model, {(module, name): value})
        if self._added_loss() > added + _TOLERATED_PENALTY:
            raw.copy_(before)

    def _added_loss(self) -> float:
        """What a subclass adds to the loss, or infinity if the parameters have none."""
        model = self._model
        with trying():
            return float((penalty(model) - penalty(model, partial(GP.loss, model))).nan_to_num(math.inf))
        return math.inf

    def _details(self) -> list[Tensor]:
        """The lengths to start from in turn: the stationary model's median, and its shortest if that is far less."""
        lengths = self._top.lengthscale.detach().clamp_max(1).sort().values
        median, shortest = lengths[..., [(self._num_dims - 1) // 2]], lengths[..., :1]
        if self._top.projection_dims is not None:  # under a projection that fails, the fitted lengths mean nothing
            median, shortest = torch.ones_like(median), median
        return [median, shortest] if (3 * shortest < median).any() else [median]

    def _start(self, detail: Tensor) -> None:
        """Leave the ``detail`` to the warps: the top gets one longer lengthscale, and more for inputs of little use."""
        top, first = self._top, self._layers[0]
        common = min(math.sqrt(self._num_dims), _MAX_SMOOTHING) * detail  # distances grow with the dimension
        common = torch.maximum(common, (2 * detail).clamp_max(_SHORT))
        lengthscale = torch.maximum(common, top.lengthscale.detach() / 5)
        if top.projection_dims is not None:
            # If no linear projection explains y, the stationary fit has switched the signal off, and with it the
            # gradient of the warps.
            lengthscale, outer = common.expand_as(lengthscale), self._model.kernel
            if outer.raw_outputscale.requires_grad:
                variance = (
                    self._model._response.initial_latent(self._model._rows.sample()).var(-2, correction=0).mean(-1)
                )
                self._set(outer, "outputscale", outer.outputscale.maximum(variance))
        if top.raw_lengthscale.requires_grad:
            self._set(top, "lengthscale", lengthscale)
        relevance = common / lengthscale
        blur = _BLUR * max(1, AMPLE_DIMS / self._num_dims) * min(1, _BLURRED_FREQUENCIES / top.num_frequencies)
        for layer in self._layers:
            values = {
                "lengthscale": _reach(detail, self._num_dims) * relevance.norm(2, -1, True) / relevance,
                "outputscale": _UNCERTAINTY * common.clamp_max(1).square(),
                # Noise on the last output hides the top's highest frequencies, with which a warp would fit single rows.
                "noise": (blur if layer is self._layers[-1] else _NEGLIGIBLE) * top.lengthscale.detach().square(),
            }
            if layer.projection_dims is not None:  # any input may matter to it, also one that the projection ignores
                values["lengthscale"] = _reach(detail, layer.num_dims) * math.sqrt(layer.num_dims)
            elif top.projection_dims is not None:
                values["pseudo_inputs"] = first.pseudo_inputs.detach() @ first._directions().detach().mT
            for name, value in values.items():
                if (layer, name) in self._unset:
                    self._set(layer, name, value)

    def _train(self, bar: float, start: Callable[[], None] | None = None) -> bool:
        """Train under the stopping rule, and undo that unless the held rows gain more than ``bar``.

        New warps need a ``start``, which is undone with them, and their gain must be clear.
        """
        bar += _DOUBTED_GAIN * self._doubt
        before, stopping = flatten(self._model.parameters()), EarlyStopping(self._holdout, bar)
        further: list[_Fold] | None = None
        try:
            if start is not None:
                start()
            if self._in_minibatches:
                self._train_in_rounds(stopping)
            else:
                self._run.minimize(self._holdout.rest, frozen=self._untrained, label="warps", until=stopping)
                stopping.check()
            if stopping.best_iteration is not None:
                further = [] if start is None else self._confirm(stopping, start)
        finally:
            stopping.restore()
            if further is None and not is_clear(stopping.best_gains, self._scorable):  # which outlasts Ctrl-C
                assign(self._model.parameters(), before)
        if further is not None:
            folds = [_Fold(self._holdout, flatten(self._model.parameters()), stopping.best_gains), *further]
            self._set_noise(folds)
            margin = fmean(float(fold.gains.sum() - fold.gains.norm().clamp_min(bar)) for fold in folds)
            self._finish(stopping.best_iteration or 0, margin)
        return further is not None

    def _confirm(self, stopping: EarlyStopping, start: Callable[[], None]) -> list[_Fold] | None:
        """The further folds that it took to make the gain clear, or ``None`` once it is not on course to be.

        The best of many scores on a hundred rows is often a few nats by luck. So each further fold trains the warps
        anew for as many iterations, and scores them once. Its stationary model is fitted anew too, as lengthscales that
        have seen the fold's rows would take a good part of a true gain.
        """
        gains, count, run = stopping.best_gains, stopping.best_iteration, replace(self._run, history=History())
        others = self._holdout.other_folds(self._seed) if self._has_folds else iter(())
        folds: list[_Fold] = []
        while not is_clear(gains, self._scorable):
            if not is_promising(gains, self._scorable) or (fold := next(others, None)) is None:
                return None
            label = f"fold {len(folds) + 2}"
            assign(self._model.parameters(), self._unfitted)
            self._fit_roughly(run, fold.rest, label)
            reference = fold.log_densities()
            start()
            run.minimize(fold.rest, frozen=self._untrained, max_iter=count, label=f"{label} to {count}")
            folds.append(_Fold(fold, flatten(self._model.parameters()), fold.gains(reference)))
            gains = torch.cat([gains, folds[-1].gains])
        return folds

    def _set_noise(self, folds: list[_Fold]) -> None:
        """On the held rows of each fold, under its own parameters, since the warps fit some noise of the others."""
        if not any(parameter.requires_grad for parameter in self._noise):
            return
        model, kept, before = self._model, flatten(self._model.parameters()), flatten(self._noise)
        estimates = []
        try:
            for fold, values, _ in folds:
                assign(model.parameters(), values)
                estimates.append(self._fit_noise(fold))
        finally:
            assign(model.parameters(), kept)
        assign(self._noise, torch.stack(estimates).mean(0).lerp(before, self._doubt))
        model._synchronize()

    def _fit_noise(self, fold: Holdout) -> Tensor:
        """The likelihood's raw parameters at the lowest loss that the model would have if all rows were as the held."""
        model, batch = self._model, self._model._rows.batch_shape
        others = [parameter for parameter in model.parameters() if all(parameter is not own for own in self._noise)]
        weight = len(model._rows) / (len(fold.held) * batch.numel())
        with with_evidence(model, lambda: (-weight * fold.loss()).expand(batch)):
            self._run.subrun(_CALIBRATION_ITERATIONS).minimize(model, frozen=others, label="noise")
        return flatten(self._noise)

    def _finish(self, useful_iterations: int, margin: float) -> None:
        """Let the warps see the held rows too. Nothing checks these steps, so each takes a nat of ``margin``.

        That is what a fold has gained beyond its standard error.
        """
        run, model, frozen = self._run, self._model, [*self._fixed, *self._noise]
        if self._in_minibatches:
            self._round(model, frozen, min(_ITERATIONS_PER_ROUND, run.max_iter), _HALVINGS, self._seed)
        else:
            count = min(max(round(margin), 1), max(_FINAL_ITERATIONS, useful_iterations // 2))
            reason = run.history.stop_reason
            run.minimize(model, frozen=frozen, max_iter=count, label="all rows")
            run.history.stop_reason = reason

    def _train_in_rounds(self, stopping: EarlyStopping) -> None:
        """Halve the rate after a round that brings no new high on the held rows, and stop at the third such round."""
        run, random, halvings = self._run, RandomStream(self._seed), 0
        with progress_bar(run.progress, run.max_iter, "warps") as show:
            for done in range(0, run.max_iter, _ITERATIONS_PER_ROUND):
                count = min(_ITERATIONS_PER_ROUND, run.max_iter - done)
                for loss in self._round(self._holdout.rest, self._fixed + self._late, count, halvings, random.seed()):
                    show(loss)
                halvings += not stopping.check()
                if halvings > _HALVINGS:
                    break
        run.history.stop_reason = "converged" if halvings > _HALVINGS else "max_iter"

    def _round(self, model: GP, frozen: list[Tensor], iterations: int, halvings: int, seed: int) -> list[float]:
        """Some iterations on minibatches, and the mean loss of each."""
        steps, rate = _STEPS_PER_ITERATION * iterations, _RATE / 2**halvings
        descend = partial(descend_on_minibatches, model, frozen=frozen, steps=steps, rate=rate, seed=seed)
        losses = self._run.checkpointed_step(f"minibatches {steps} {rate} {seed}", descend)
        means = [fmean(losses[at : at + _STEPS_PER_ITERATION]) for at in range(0, len(losses), _STEPS_PER_ITERATION)]
        self._run.history.losses += means
        return means


def _reach(detail: Tensor, num_dims: int) -> Tensor:
    """The distance along each of its inputs over which a layer starts out smooth."""
    return (_LAYER_LENGTHS * detail).clamp_max(min(0.24 * num_dims, 1.2))
