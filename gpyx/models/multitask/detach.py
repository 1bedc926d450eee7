"""Letting a task that the others say nothing about stand alone.

Each of a task's loadings gains about half a nat of evidence by chance, and costs as much on new rows. So after a fit a
task keeps its loadings only if it passes one of two tests. Otherwise it takes the kernel and the noise of a fit to it
alone, and loadings of zero, which leave the joint distribution of the other tasks as it is.

1. On a sample of its rows, a GP of the task gains evidence from a linear term in the other tasks' values, observed or
   predicted without it. The coefficients are integrated out, so chance gains little.
2. On all rows, the joint model gains twice what Akaike's criterion asks for the loadings. That finds a weak relation
   on many rows.

With few observations for each loading, neither test can see much. Such a task is also kept if most of the others pass.
"""

from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, LinearKernel

from ..._modules import copy_module
from ..._parameters import log_scale
from ..._trials import trying
from ...data.rows import Rows
from ...observation.tasks import entries_of
from ...training import Run
from ..gp import GP
from ..starts import take_start
from .alone import Tasks
from .points import exact_kernel

_LEAST_GAIN = 1.5
"""In the first test. By the χ² rule for a variance, about one unrelated task in twenty-five gains more."""
_FEW_FOR_A_LOADING = 10


def detach_unrelated(model: Any, run: Run) -> bool:
    """Whether any task was detached. It applies to the default kernel, if all of that is trainable."""
    kernel, counts = model.kernel, entries_of(model._rows).counts
    if not len(kernel.own_kernels) or not all(
        raw.requires_grad or name.endswith("rates") for name, raw in kernel.named_parameters()
    ):
        return False
    tasks, failed = Tasks(model, run), {}
    for task in range(len(counts)):
        with trying():
            if (alone := _alone_if_unrelated(tasks, task)) is not None:
                failed[task] = alone
    if len(counts) > 2 and len(failed) - 1 < (len(counts) - 1) / 2:
        failed = {
            task: alone for task, alone in failed.items() if counts[task] >= _FEW_FOR_A_LOADING * _loadings(model)
        }
    with torch.no_grad():
        for task, alone in failed.items():
            for covariance in kernel.covariances:
                covariance.raw_factor[task] = 0
            kernel.own_kernels[task].load_state_dict(alone.kernel.state_dict())
            if alone.likelihood is not None:
                model.likelihood.raw_noise[task] = alone.likelihood.raw_noise
    return bool(failed)


def _loadings(model: Any) -> int:
    return sum(covariance.rank for covariance in model.kernel.covariances)


def _alone_if_unrelated(tasks: Tasks, task: int) -> GP | None:
    """The fit to all of the task's rows alone, if it fails both tests."""
    model, hidden = tasks.model, tasks.model._rows.y.clone()
    hidden[:, task] = torch.nan
    rest, alone = (
        model._on_rows(Rows(model._rows.x, hidden, model._rows.per_row)),
        tasks.alone(task, tasks.optimum(task)),
    )
    if _helped(tasks, task, alone, rest).log_evidence() - alone.log_evidence() > _LEAST_GAIN:
        return None
    kernel = copy_module(model.kernel.own_kernels[task])
    scaled, base, found = exact_kernel(kernel), exact_kernel(kernel).base_kernel, alone.kernel.base_kernel
    values = {(base, name): getattr(found, name) for name in ("lengthscale", "weights")}
    take_start(kernel, values | {(scaled, "outputscale"): alone.kernel.outputscale})
    alone = tasks.fitted(tasks.rows(task, tasks.observed[task]), kernel, alone.likelihood)
    with torch.no_grad():
        joint, others = (each.log_evidence() - each._response.log_jacobian(each._rows) for each in (model, rest))
        return None if joint - others - alone.log_evidence() > 2 * _loadings(model) else alone


def _helped(tasks: Tasks, task: int, alone: GP, rest: Any) -> GP:
    """The GP of the first test, which starts from the one ``alone``. The model ``rest`` has not seen the task."""
    sample, few = tasks.samples[task], tasks.rows(task, tasks.samples[task])
    with torch.no_grad():
        predicted = rest._snapshot()._posterior.marginals(few.x.to(alone.dtype)).mean
    others = tasks.values[sample].where(~rest._rows.y[sample].isnan(), predicted)
    others, width = torch.cat([others[:, :task], others[:, task + 1 :]], -1), few.x.shape[-1]
    x = torch.cat([few.x, (others - others.mean(0)) / others.shape[-1] ** 0.5], -1)
    own, columns = AdditiveKernel(copy_module(alone.kernel)), torch.arange(x.shape[-1], device=x.device)
    own.active_dims = columns[:width]
    line = LinearKernel(active_dims=columns[width:], variance_constraint=log_scale())
    # With the line second, GPyTorch would factorise the other term to add it.
    return tasks.fitted(Rows(x, few.y, few.per_row), AdditiveKernel(line, own), alone.likelihood)
