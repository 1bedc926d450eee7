"""Letting a task that the others say nothing about stand alone.

Each of a task's loadings gains about half a nat of evidence by chance, and costs as much on new rows. So after a fit a
task keeps its loadings only if it passes one of two tests. Otherwise it takes the kernel and the noise of a fit to it
alone, and loadings of zero, which leave the joint distribution of the other tasks as it is.

1. On a sample of its rows, a GP of the task gains evidence from a linear term in the other tasks' values, observed or
   predicted without it. The coefficients are integrated out, so chance gains little.
2. On all rows, the joint model gains twice what Akaike's criterion asks for the loadings. That finds a weak relation
   on many rows.

With few observations for each loading, neither test can see much. Such a task is also kept if most of the others pass.
And a relation has two ends, of which a test may see only one: a task is kept if it is closely tied to one that passes.
"""

from typing import Any

import torch

from ..._modules import copy_module
from ..._trials import trying
from ...observation.tasks import entries_of
from ...training import Run
from ..gp import GP
from ..starts import take_start
from .alone import Tasks
from .points import exact_kernel

_LEAST_GAIN = 1.5
"""In the first test. By the χ² rule for a variance, about one unrelated task in twenty-five gains more."""
NATS_FOR_A_LOADING = 2.0
"""The evidence that a freely fitted loading has to gain."""
_FEW_FOR_A_LOADING = 10
_CLOSE_TIE = 0.5
"""The share of its variance that one task explains of another."""


def detach_unrelated(model: Any, run: Run) -> bool:
    """Whether any task was detached."""
    kernel, counts = model.kernel, entries_of(model._rows).counts
    tasks, failed = Tasks(model, run), {}
    for task in range(len(counts)):
        with trying():
            if (alone := _alone_if_unrelated(tasks, task)) is not None:
                failed[task] = alone
    passed, explained = [task for task in range(len(counts)) if task not in failed], model.task_correlation().square()
    if len(counts) > 2 and len(failed) - 1 < (len(counts) - 1) / 2:
        enough = _FEW_FOR_A_LOADING * kernel.num_loadings
        failed = {task: alone for task, alone in failed.items() if counts[task] >= enough}
    failed = {task: alone for task, alone in failed.items() if not (explained[task, passed] > _CLOSE_TIE).any()}
    with torch.no_grad():
        for task, alone in failed.items():
            for covariance in kernel.covariances:
                covariance.raw_factor[task] = 0
            kernel.own_kernels[task].load_state_dict(alone.kernel.state_dict())
            if alone.likelihood is not None:
                model.likelihood.raw_noise[task] = alone.likelihood.raw_noise
    return bool(failed)


def _alone_if_unrelated(tasks: Tasks, task: int) -> GP | None:
    """The fit to all of the task's rows alone, if it fails both tests."""
    model, alone = tasks.model, tasks.alone(task, tasks.optimum(task))
    if tasks.regressed(task, alone).model.log_evidence() - alone.log_evidence() > _LEAST_GAIN:
        return None
    kernel = copy_module(model.kernel.own_kernels[task])
    scaled, base, found = exact_kernel(kernel), exact_kernel(kernel).base_kernel, alone.kernel.base_kernel
    values = {(base, name): getattr(found, name) for name in ("lengthscale", "weights")}
    take_start(kernel, values | {(scaled, "outputscale"): alone.kernel.outputscale})
    alone = tasks.fitted(tasks.rows(task, tasks.observed[task]), kernel, alone.likelihood)
    with torch.no_grad():
        joint, others = (
            each.log_evidence() - each._response.log_jacobian(each._rows) for each in (model, tasks.without(task))
        )
        return None if joint - others - alone.log_evidence() > NATS_FOR_A_LOADING * model.kernel.num_loadings else alone
