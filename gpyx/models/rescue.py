"""Other lengthscales for a user's kernel, if under its own a typical row is correlated with no other.

GPyTorch starts every lengthscale at 0.69, which isolates every row among some ten standardised inputs or more. The
evidence then has no gradient, and a fit would leave the model predicting its prior mean.
"""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from .._parameters import log_scale
from .._trials import trying
from ..data.spacing import reach, row_distances, thinned
from ..kernels.vecchia.metric import distance_parts
from ..training import Run
from ..training.bounds import Bounds
from .base import Model
from .starts import MOST_ROWS, adopt_if_better, choose_start, is_unfitted, multiples, unset_noise

_PROBES = 128
_UNCORRELATED = 2.5
"""In lengthscales. At this distance the RBF kernel's correlation is 0.04, and its gradient dies away."""
_ITERATIONS = 30


def rescue_lengthscales(model: Any, run: Run) -> None:
    """Try other lengthscales if they are needed, before a first fit."""
    if run.max_iter > 0 and is_unfitted(model):
        Bounds(model).enter()
        x = model._x_units().standardize(model._rows.sample().x)
        if _free_parts(model.kernel, x) and _isolates_rows(model.kernel, x):
            run.checkpointed_step("start", lambda: _rescue(model, run, x))


def _free_parts(kernel: Kernel, x: Tensor) -> list[tuple[Kernel, Tensor]]:
    return [(part, columns) for part, columns in distance_parts(kernel, x) if part.raw_lengthscale.requires_grad]


@torch.no_grad()
def _isolates_rows(kernel: Kernel, x: Tensor) -> bool:
    """Whether a typical row is far from all others: over the factors of a product, or in each term of a sum."""
    scaled = (x[..., columns] / part.lengthscale for part, columns in distance_parts(kernel, x))
    distances = torch.stack(torch.broadcast_tensors(*(row_distances(thinned(z, _PROBES), z) for z in scaled)))
    is_sum = any(isinstance(part, AdditiveKernel) for part in kernel.modules())
    distance = distances.amin(0) if is_sum else distances.norm(dim=0)
    nearest = distance.masked_fill(distance == 0, math.inf).amin(-1).median(-1).values
    return bool((nearest.isfinite() & (nearest > _UNCORRELATED)).any())


def _rescue(model: Any, run: Run, x: Tensor) -> None:
    parts, typical = _free_parts(model.kernel, x), reach(x)
    choose_start(model, multiples(model, {(part, "lengthscale"): typical[..., columns] for part, columns in parts}))
    with trying():
        adopt_if_better(model, _fitted_in_logarithms(model, run, x))


def _fitted_in_logarithms(model: Any, run: Run, x: Tensor) -> Model:
    """A copy whose scales and unset noise were briefly fitted to a sample, with a step of a lengthscale as a ratio.

    Under GPyTorch's softplus a long lengthscale moves so slowly that the noise is fitted away before the inputs that
    do not matter are switched off.
    """
    trial = model._on_rows(model._rows.sample().thinned(MOST_ROWS))
    own = {part: part.raw_lengthscale_constraint for part, _ in _free_parts(trial.kernel, x)}
    plain = {part: constraint for part, constraint in own.items() if type(constraint) is Positive}
    for part in plain:
        _constrain(part, log_scale().to(part.raw_lengthscale))
    scales = [part.raw_outputscale for part in trial.kernel.modules() if isinstance(part, ScaleKernel)]
    free = {*(part.raw_lengthscale for part in own), *scales, getattr(unset_noise(trial), "raw_noise", None)}
    others = [raw for raw in trial.parameters() if raw not in free]
    run.subrun(_ITERATIONS, tolerance=1.0).minimize(trial, frozen=others, label="start")
    for part, constraint in plain.items():
        _constrain(part, constraint)
    return trial


def _constrain(part: Kernel, constraint: Interval) -> None:
    lengthscale = part.lengthscale.detach()
    part.register_constraint("raw_lengthscale", constraint)
    part.lengthscale = lengthscale
