"""How a first fit starts TAG and TAAG: which rows the paper's algorithms see, and which results the model takes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ...data.rows import Rows
from ...kernels.lowrank import is_low_rank
from ...training import Run
from ..gp import GP
from ..pilot import fit_pilot
from ..stand_in import with_evidence
from .algorithms import fit_additive, fit_interaction, propose_noise
from .objectives import AdditivePilot, propose

_LARGEST_NUGGET = 100.0
# A model with features starts from the exact one on few rows, and does most of its own iterations on some more.
_PILOT_ROWS, _PILOT_ROWS_PER_INPUT, _MOST_PILOT_ROWS = 400, 10, 2000
_SAMPLE_ROWS = 4000


def _at_most(model: GP, count: int) -> Rows:
    """The model's rows, or under features a sample if they are more than so many."""
    if not is_low_rank(model.kernel) or len(model._rows) <= count:
        return model._rows
    return model._rows.sample().thinned(count)


@contextmanager
def on_sample(model: GP) -> Iterator[Rows]:
    """Yields the rows that the model's start is fitted to. Within the block its loss has only their evidence."""
    rows = _at_most(model, _SAMPLE_ROWS)
    with with_evidence(model, model._on_rows(rows, shared=True).log_evidence):
        yield rows


def start_additive(model: GP, run: Run, *, shortcut: bool, shares_noise: bool = True) -> tuple[Tensor, Tensor]:
    """Start from Algorithms 3 and 1. Returns the ratio δ of noise to signal, and the lengthscales of Algorithm 3."""
    raw_noise = getattr(getattr(model.likelihood, "noise_covar", None), "raw_noise", None)
    sets_noise = raw_noise is not None and model._defaults.untouched(raw_noise)
    count = min(max(_PILOT_ROWS, _PILOT_ROWS_PER_INPUT * model.kernel.base_kernel.num_dims), _MOST_PILOT_ROWS)
    pilot = AdditivePilot(model, _at_most(model, count).take(slice(None)), shares_noise=shares_noise)
    first = fit_additive(pilot, run, shortcut=shortcut)
    noise = pilot.likelihood.noise.detach()
    # Where nothing is additive the signal has vanished, and no gradient would bring it back.
    propose(pilot.model, pilot.kernel, "outputscale", pilot.kernel.outputscale.maximum(noise[..., 0] / _LARGEST_NUGGET))
    with torch.no_grad():
        for part in ("kernel", "_response"):
            for own, found in zip(
                getattr(model, part).parameters(), getattr(pilot.model, part).parameters(), strict=True
            ):
                if found.requires_grad:
                    own.copy_(found)
    if sets_noise:
        propose_noise(model, model.likelihood, noise)
    return pilot.nugget().to(model.dtype), first


def start_interacting(model: GP, run: Run, *, shortcut: bool) -> None:
    """Start from the additive model, whose noise turns into the product part by Algorithm 2."""
    kernel = model.kernel.base_kernel
    sets_share, is_open = map(model._defaults.untouched, (kernel.raw_interaction, kernel.raw_interaction_lengthscale))
    nugget, first = start_additive(model, run, shortcut=shortcut, shares_noise=False)
    if sets_share:
        propose(model, kernel, "interaction", nugget / (1 + nugget))
    if is_open:
        lengthscale = first if shortcut else fit_pilot(model, run).kernel.base_kernel.lengthscale
        propose(model, kernel, "interaction_lengthscale", lengthscale)
    if is_low_rank(kernel):
        kernel.place_points(model._x_units().standardize(model._rows.sample().x), "kmeans")
    with on_sample(model):
        fit_interaction(model, run, nugget, shortcut=shortcut, sets_lengthscales=is_open)
