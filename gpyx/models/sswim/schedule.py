"""The stages of SSWIM's fit: how the warps are started from the stationary model, trained, and kept or dropped.

The stationary model is fitted roughly first. The top GP's lengthscales are then lengthened, which leaves the fine
detail to the warps, and those are trained until the held-out rows stop gaining. If they have beaten the stationary
model there, the noise is estimated on the held-out rows, and a few last steps let the warps see all rows.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

from ..._random import RandomStream
from ...training import Run
from ...training.run import progress_bar
from ...training.values import assign, flatten
from ..gp import GP
from .holdout import EarlyStopping, Holdout, descend_on_minibatches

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


class WarpSchedule:
    """The stages of a fit of ``model``, whose kernel is a scaled ``WarpedSpectrumKernel``. ``seed`` splits its rows."""

    def __init__(self, model: GP, run: Run, seed: int) -> None:
        self._model, self._run, self._seed, self._holdout = model, run, seed, Holdout(model, seed)
        self._doubt = max(0.0, 1 - len(self._holdout.held) / _TRUSTED_HELD_ROWS)
        self._top = model.kernel.base_kernel
        self._layers = layers = list(self._top.warp.layers)
        self._noise = [] if model.likelihood is None else list(model.likelihood.parameters())
        variances = (raw for layer in layers for raw in (layer.raw_outputscale, layer.raw_noise))
        self._fixed = [self._top.raw_lengthscale, *variances]  # free lengthscales would get round the warps' prior
        self._late = [raw for layer in layers for raw in (layer.raw_pseudo_inputs, layer.raw_relative_noise)]
        self._in_minibatches = len(model._rows) > _MINIBATCHES_ABOVE_ROWS and isinstance(run.optimizer, str)

    def begin(self) -> bool:
        """Train warps that are still the identity, and tell whether they beat the stationary model.

        If not, they stay the identity and lose their variance, and the other parameters are as they were.
        """
        for layer in self._layers:
            for name in ("outputscale", "noise"):
                if self._is_unset(layer, name):
                    setattr(layer, name, torch.full_like(getattr(layer, name), _NEGLIGIBLE))
        if not len(self._holdout.held):
            return False
        before, sample = flatten(self._model.parameters()), self._holdout.sample
        with self._top._unwarped():
            replace(self._run, tolerance=_ROUGH_TOLERANCE_PER_ROW * sample._rows.num_targets).minimize(sample)
        self._model._synchronize()
        if any(self._train(_REQUIRED_GAIN, partial(self._start, detail)) for detail in self._details()):
            return True
        assign(self._model.parameters(), before)
        return False

    def go_on(self) -> None:
        """Train warps further, if that improves the prediction of the held rows."""
        if len(self._holdout.held):
            self._train(0.0, lambda: None)
        else:
            self._run.minimize(self._model, max_iter=0)

    def _is_unset(self, layer: torch.nn.Module, name: str) -> bool:
        """Whether a parameter is as the model started it, or as a fit that dropped the warps left it."""
        raw = getattr(layer, f"raw_{name}")
        dropped = raw.requires_grad and bool((getattr(layer, name) < 2 * _NEGLIGIBLE).all())
        return dropped or self._model._defaults.untouched(raw)

    def _details(self) -> list[Tensor]:
        """The lengths to start from in turn: the stationary model's median, and its shortest if that is far less."""
        lengths = self._top.lengthscale.detach().clamp_max(1).sort().values
        median, shortest = lengths[..., [(self._top.num_dims - 1) // 2]], lengths[..., :1]
        return [median, shortest] if (3 * shortest < median).any() else [median]

    def _start(self, detail: Tensor) -> None:
        """Leave the ``detail`` to the warps: the top gets one longer lengthscale, and more for inputs of little use."""
        top = self._top
        common = min(math.sqrt(top.num_dims), _MAX_SMOOTHING) * detail  # distances grow with the dimension
        common = torch.maximum(common, (2 * detail).clamp_max(_SHORT))
        reach = (_LAYER_LENGTHS * detail).clamp_max(min(0.24 * top.num_dims, 1.2))
        lengthscale = torch.maximum(common, top.lengthscale.detach() / 5)
        if top.raw_lengthscale.requires_grad:
            top.lengthscale = lengthscale
        relevance = common / lengthscale
        blur = _BLUR * max(1, AMPLE_DIMS / top.num_dims) * min(1, _BLURRED_FREQUENCIES / top.num_frequencies)
        for layer in self._layers:
            values = {
                "lengthscale": reach * relevance.norm(2, -1, True) / relevance,
                "outputscale": _UNCERTAINTY * common.clamp_max(1).square(),
                # Noise on the last output hides the top's highest frequencies, with which a warp would fit single rows.
                "noise": (blur if layer is self._layers[-1] else _NEGLIGIBLE) * top.lengthscale.detach().square(),
            }
            for name, value in values.items():
                if self._is_unset(layer, name):
                    setattr(layer, name, value.expand_as(getattr(layer, name)))

    def _train(self, bar: float, start: Callable[[], None]) -> bool:
        """Call ``start`` and train under the stopping rule. Undo both unless the held rows gain more than ``bar``."""
        bar += _DOUBTED_GAIN * self._doubt
        stopping = EarlyStopping(self._holdout, bar)
        try:
            start()
            if self._in_minibatches:
                self._train_in_rounds(stopping)
            else:  # where a free noise would fall as the warps fit single rows
                frozen = [*self._fixed, *self._late, *self._noise]
                self._run.minimize(self._holdout.rest, frozen=frozen, label="warps", until=stopping)
                stopping.check()
        finally:
            stopping.restore()
        if stopping.best_iteration is not None:
            self._set_noise()
            self._finish(stopping.best_iteration, stopping.best_gain - bar)
        return stopping.best_iteration is not None

    def _set_noise(self) -> None:
        """On the held rows, since the warps have fitted some of the noise of the others."""
        if not any(parameter.requires_grad for parameter in self._noise):
            return
        model, before = self._model, flatten(self._noise)
        others = [parameter for parameter in model.parameters() if all(parameter is not own for own in self._noise)]
        self._run.subrun(_CALIBRATION_ITERATIONS).minimize(self._holdout, frozen=others, label="noise")
        assign(self._noise, flatten(self._noise).lerp(before, self._doubt))
        model._synchronize()

    def _finish(self, useful_iterations: int, margin: float) -> None:
        """Let the warps see the held rows too. Nothing checks these steps, so each takes a nat of ``margin``."""
        run, model, frozen = self._run, self._model, [*self._fixed, *self._noise]
        if self._in_minibatches:
            self._round(model, frozen, min(_ITERATIONS_PER_ROUND, run.max_iter), _HALVINGS, self._seed)
        else:
            count = min(math.ceil(margin), max(_FINAL_ITERATIONS, useful_iterations // 2))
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
