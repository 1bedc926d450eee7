"""The frequencies of ``global_kernel="auto"``, which are learned on their own, as a sparse spectrum GP.

That costs a fraction of learning them beside the local kernel, and finds better ones: the local kernel would explain
away the very signal that they need in order to move.
"""

import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from ..._parameters import log_scale
from ...data.rows import Rows, choose_rows
from ...kernels import SparseSpectrumKernel
from ...training import Run
from ..gp import GP
from ..initialization import learned_frequencies
from ..starts import choose_lengthscales
from .local import unit_lengthscales

_MOST_ROWS = 20_000
_FEWEST, _FEW = 8, 16
_MOST_PER_INPUT = 25
_FURTHEST = 0.5
"""A few frequencies that are further behind the local kernel, in the loss of a target, hold nothing that it lacks."""
_WINDOW = 5
_FEW_ITERATIONS, _ITERATIONS = 60, 300
_HORIZON = 70
_GAIN_PER_TARGET = 1e-3
_FACTORS = (2, 1 / 2, 1 / 4, 1 / 8, 1 / 16)


def new_spectrum(count: int, num_dims: int, seed: int) -> ScaleKernel:
    """A scaled sparse spectrum kernel with so many frequencies."""
    base = SparseSpectrumKernel(count, num_dims, seed=seed, lengthscale_constraint=log_scale())
    return ScaleKernel(base, outputscale_constraint=log_scale())


def learn_spectrum(model: GP, run: Run, rival: float) -> tuple[ScaleKernel, Tensor] | None:
    """A spectrum that is worth trying beside the local kernel, whose loss is ``rival``, and the noise that it leaves.

    If as many frequencies as the rows can learn beat the local kernel on their own, the function is smooth and they are
    its model. Otherwise a few may still take the trend, and leave the local kernel free for the fine structure.
    """
    rows, sample = model._rows, model._rows.at_hand()
    rows = rows.take(choose_rows(len(rows), min(len(rows), _MOST_ROWS), 0))
    most = min(learned_frequencies(*rows.x.shape), _MOST_PER_INPUT * rows.x.shape[-1])
    if most < _FEWEST:
        return None
    with torch.no_grad():  # for each standardised target
        rival = rival / model._rows.num_targets + float(model._response.log_jacobian(sample)) / sample.num_targets
    alone = _start(model, rows, most)
    if not _reaches(alone, run.subrun(_ITERATIONS), rival - most * rows.x.shape[-1] / rows.num_targets):
        alone = _start(model, rows, min(most, _FEW))
        if not _reaches(alone, run.subrun(_FEW_ITERATIONS), rival + _FURTHEST):
            return None
    return alone.kernel.to(model.dtype), alone.likelihood.noise.detach().to(model.dtype)


def _reaches(alone: GP, run: Run, goal: float) -> bool:
    """Fit a spectrum, and say whether its loss for each target fell to ``goal``.

    It is given up as soon as it would not get there at its present pace in half of the iterations that remain, or
    in 70.
    """
    size, losses = alone._rows.num_targets, run.history.losses
    run.memory, run.tolerance = 100, _GAIN_PER_TARGET * size

    def is_hopeless() -> bool:
        if len(losses) <= 3 * _WINDOW:
            return False
        pace = (losses[-_WINDOW - 1] - losses[-1]) / _WINDOW
        return losses[-1] - pace * min((run.max_iter - len(losses)) / 2, _HORIZON) > goal * size

    return run.minimize(alone, label="frequencies", until=is_hopeless) <= goal * size


@torch.no_grad()
def _start(model: GP, rows: Rows, count: int) -> GP:
    """A sparse spectrum GP on these rows, standardised. float32 is enough to place frequencies."""
    x = model._x_units().standardize(rows.x)
    y = model._response.initial_latent(rows) - model._mean_at(x.to(model.dtype))
    kernel = new_spectrum(count, x.shape[-1], int(model.kernel.order_seed))
    alone = GP(x, y, kernel, standardize=False, dtype=torch.float32, seed=0)
    lengthscale = unit_lengthscales(model.kernel.local_kernel, x).float()  # which knows the inputs that matter
    kernel.outputscale, kernel.base_kernel.lengthscale = y.var(0).mean().clamp_min(1e-9).float(), lengthscale
    choose_lengthscales(alone, kernel.base_kernel, [lengthscale * factor for factor in _FACTORS])
    return alone
