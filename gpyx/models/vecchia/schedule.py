"""The schedule of a Vecchia GP's fit: the local parameters, then frequencies if they help, and the calibration."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._trials import muted
from ...training import Run
from ...training.bounds import Bounds
from ...training.values import assign, flatten
from ..gp import GP
from ..starts import is_unfitted, scan_lengthscales
from .calibration import allow_for_repeats, has_free_noise, widen
from .frequencies import learn_spectrum
from .local import is_default, start_again, straying
from .stages import Stages, trainable
from .terms import SampledTerms, on_terms


class _Round(NamedTuple):
    """A stage's length, and the arguments of its :class:`SampledTerms`."""

    num_terms: int
    max_iter: int
    most_neighbors: int | None = None
    among: int | None = None


FIRST_TERMS = 1250
LAST_TERMS = 10_000
_ROUNDS = (_Round(FIRST_TERMS, 8, 10), _Round(2500, 12, 10, LAST_TERMS), _Round(2500, 20, None, LAST_TERMS))
"""Early neighbours are the wrong ones, and deserve little work."""
_STALE_GAIN = 0.02
"""After a gain of so much for each target, the lengthscales are likely to want other neighbours."""
_MOST_REPEATS = 3
_RIVAL_ITERATIONS = 3
"""The local kernel meets the frequencies on the same terms as they are judged on, and gets so long to adapt."""
_LEAST_GAIN = 0.01
"""For each target. Less does not show in a prediction, and frequencies slow down every later use of the model."""


def optimize(model: Any, run: Run) -> None:
    """All stages of a fit, from where the model is."""
    if model.kernel._is_exact(len(model._rows)):
        run.minimize(model)
    else:
        stages = _prepare(model, run, (), _ROUNDS if is_unfitted(model) else _ROUNDS[-1:])
        # Frequencies would add parameters that the user has no say in, so not if any are left out of an optimiser.
        is_wanted = hasattr(model, "auto_frequencies") and model.global_kernel is None and run.max_iter > 0
        if not (is_wanted and not run.left_out and _try_frequencies(model, run, stages)):
            stages.finish(SampledTerms(model, LAST_TERMS))
    if run.max_iter > 0:
        with muted():
            allow_for_repeats(model)
            widen(model)


@torch.no_grad()
def _present_loss(model: GP) -> float:
    with on_terms(model, LAST_TERMS), muted():
        return float(model.loss())


def _prepare(model: Any, run: Run, frozen: Sequence[Tensor], rounds: Sequence[_Round]) -> Stages:
    """Run the rounds on samples of the terms, and give what is to run the last stage."""
    # A sample is too small for the many parameters that features can have.
    of_features = [] if model.global_kernel is None else model.global_kernel.parameters()
    many = [raw for raw in trainable(of_features, frozen) if raw.numel() > 1]
    stages = Stages(model, run, [*frozen, *many])
    spreads = model._measure_spreads().to(model.dtype)
    penalty = partial(straying, model.local_kernel, spreads) if is_default(model) else None

    def gain_of(each: _Round) -> float:
        return stages.prepare(
            SampledTerms(model, each.num_terms, each.most_neighbors, each.among, penalty), each.max_iter
        ).gain

    if run.max_iter > 0:
        before, start = _present_loss(model), flatten(model.parameters())
        if not run.history.losses:
            run.history.losses.append(before)
        *_, gain = map(gain_of, rounds)
        for _ in range(_MOST_REPEATS):
            if gain > _STALE_GAIN:
                gain = gain_of(rounds[-1])
        allow_for_repeats(model)
        if _present_loss(model) > before:  # as it is for a model that was fitted before
            assign(model.parameters(), start)
    return Stages(model, run, frozen) if many else stages


def _try_frequencies(model: Any, run: Run, stages: Stages) -> bool:
    """Finish the fit with learned frequencies if they gain more than they have parameters (Akaike, 1974).

    The result says whether they did. If not, the model is left ready for its last stage without them.
    """
    loss = stages.prepare(SampledTerms(model, LAST_TERMS), _RIVAL_ITERATIONS).loss
    found = learn_spectrum(model, run, loss)
    if found is None:
        return False
    spectrum, noise = found
    local, is_kept = list(model.parameters()), False
    start, length = flatten(local), len(run.history.losses)
    goal = loss - spectrum.base_kernel.raw_unit_frequencies.numel() - _LEAST_GAIN * model._rows.num_targets
    try:
        model._set_spectrum(spectrum)
        if is_default(model) and all(raw.requires_grad for raw in model.local_kernel.parameters()):
            _start_on_residual(model, noise)
        stages = _prepare(model, run, list(spectrum.base_kernel.parameters()), _ROUNDS[1:])
        is_kept = stages.finish(SampledTerms(model, LAST_TERMS)).loss < goal
    except KeyboardInterrupt:
        is_kept = _present_loss(model) < goal
        raise
    finally:
        if not is_kept:
            model._set_spectrum(None)
            assign(local, start)
            del run.history.losses[length:]
    return is_kept


def _start_on_residual(model: Any, variance: Tensor) -> None:
    """Let the local kernel and the noise share the ``variance`` that the frequencies alone took for noise."""
    start_again(model.local_kernel, model._standardize_x(model._rows.at_hand().x), variance / 2)
    if has_free_noise(model):
        model.likelihood.noise = torch.maximum(variance / 2, model.likelihood.noise)
    Bounds(model).enter()
    with on_terms(model, FIRST_TERMS):
        scan_lengthscales(model, model.local_kernel.base_kernel)
