"""Keeping the intervals of a seldom observed task honest.

A task that was seen in a few runs has about as many loadings as independent observations. Loadings that maximise the
evidence then explain the task's own variation too, its own kernel shrinks, and its intervals between the runs are far
too narrow. Restricted maximum likelihood has the remedy: estimate the variances with the coefficients integrated out.
So such a task takes its own kernel from a GP with a linear term in the other tasks, and the rest is fitted again.
That term has no intercept, so the kernel also carries the doubt about the task's mean.
"""

from contextlib import ExitStack
from typing import Any

import torch

from ..._modules import evaluated
from ..._trials import trying
from ...observation.tasks import entries_of
from ...training import Run
from . import points
from .alone import SAMPLE_ROWS, Tasks

_SCARCE_SHARE = 0.5
"""Of the observations of the task that has most."""
_SMALL_START = 0.01
"""Either the kernel or the linear term can explain a task, so a second fit starts with this much of the kernel."""


def refit_scarce(model: Any, run: Run) -> None:
    """If any task is scarce, give it that kernel, and fit all else but the inducing points. Detached tasks stay so."""
    kernel, counts = model.kernel, entries_of(model._rows).counts
    factors = [covariance.raw_factor for covariance in kernel.covariances]
    attached = torch.cat(factors, -1).ne(0).any(-1, keepdim=True)
    most = min(_SCARCE_SHARE * max(counts), SAMPLE_ROWS)
    scarce = [task for task, count in enumerate(counts) if count <= most and attached[task]]
    changed = scarce and run.checkpointed_step("scarce", lambda: _estimate_own_kernels(Tasks(model, run), scarce))
    if not changed:
        return
    own = [raw for task in changed for raw in kernel.own_kernels[task].parameters()]
    with ExitStack() as hooks:
        for factor in factors:
            hooks.enter_context(factor.register_hook(lambda gradient: gradient * attached))
        run.minimize(model, frozen=[*points.parameters(model), *own])


def _estimate_own_kernels(tasks: Tasks, scarce: list[int]) -> list[int]:
    """Replace these tasks' kernels, and say whose. One that the others explain but for its noise keeps what it has."""
    kernel, changed = tasks.model.kernel, []
    for task in scarce:
        with trying():
            alone = tasks.alone(task, tasks.optimum(task))
            first = tasks.helped(task, alone, latent=True)
            alone.kernel.outputscale = _SMALL_START * alone.kernel.outputscale.detach()
            fits = (first, tasks.helped(task, alone, latent=True))
            helped, found = max(fits, key=lambda fit: fit[0].log_evidence().item())
            matrix = evaluated(found, alone._rows.x.to(alone.dtype))
            noise = helped._rows.per_row["noise"] if helped.likelihood is None else helped.likelihood.noise
            if matrix.diagonal().mean() - matrix.mean() > noise.mean():
                points.exact_kernel(kernel.own_kernels[task]).load_state_dict(found.state_dict())
                changed.append(task)
    points.place_again(tasks.model, [kernel.own_kernels[task] for task in changed])
    return changed
