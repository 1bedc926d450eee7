"""Keeping a seldom observed task from overfitting.

A task that was seen in a few runs has about as many loadings as independent observations. Loadings that maximise the
evidence then follow chance, and explain the task's own variation too, which leaves its intervals far too narrow. So
the task is fitted as βᵀf + g, where f is the other tasks' predictions, g has its own kernel, and β is integrated out
under a Gaussian prior. It takes that kernel, and the mix of the others' loadings that the posterior mean of β gives.
The linear term has no intercept, so the kernel also carries the doubt about the task's mean.
"""

from typing import Any

import torch
from gpytorch.means import ConstantMean

from ..._modules import evaluated
from ..._trials import trying
from ...observation.tasks import entries_of
from ...training import Run
from . import points
from .alone import MOST_ROWS_ALONE, TaskRegression, Tasks
from .detach import NATS_FOR_A_LOADING

_SCARCE_SHARE = 0.5
"""Of the observations of the task that has most."""
_FLAT_START = 30.0
"""Either the kernel or the linear term can explain a task, so a second fit starts this many times as flat."""


def shrink_scarce(model: Any, run: Run) -> bool:
    """Whether any task has changed. It needs a learned constant mean, and detached tasks stay as they are."""
    counts, means = entries_of(model._rows).counts, getattr(model.mean, "base_means", ())
    most, changed = min(_SCARCE_SHARE * max(counts), MOST_ROWS_ALONE), False
    for task, (count, mean) in enumerate(zip(counts, means, strict=False)):
        is_attached = any(covariance.raw_factor[task].any() for covariance in model.kernel.covariances)
        if count <= most and is_attached and type(mean) is ConstantMean and mean.raw_constant.requires_grad:
            with trying():
                changed |= _take_if_supported(model, task, _best_fit(Tasks(model, run), task))
    return changed


def _best_fit(tasks: Tasks, task: int) -> TaskRegression:
    alone = tasks.alone(task, tasks.optimum(task))
    first = tasks.regressed(task, alone, latent=True)
    base = alone.kernel.base_kernel
    base.lengthscale = _FLAT_START * base.lengthscale.detach()
    return max(first, tasks.regressed(task, alone, latent=True), key=lambda fit: fit.model.log_evidence().item())


@torch.no_grad()
def _take_if_supported(model: Any, task: int, fit: TaskRegression) -> bool:
    """Not if the others explain all but the noise, nor if the joint model is much better, as on one scale of two."""
    own = evaluated(fit.own, fit.model._rows.x[:, : -len(fit.centre)].to(model.dtype))
    if own.diagonal().mean() - own.mean() < fit.noise().mean():
        return False
    kernel, state = model.kernel, {name: value.clone() for name, value in model.state_dict().items()}
    most, slopes = model.loss() + NATS_FOR_A_LOADING * kernel.num_loadings, fit.slopes().to(model.dtype)
    is_supported = False
    try:
        for covariance in kernel.covariances:
            factor = covariance.raw_factor
            factor[task] = slopes @ torch.cat([factor[:task], factor[task + 1 :]])
        mean = model.mean.base_means[task]
        mean.constant = mean.constant - slopes @ fit.centre.to(model.dtype)
        points.exact_kernel(kernel.own_kernels[task]).load_state_dict(fit.own.state_dict())
        points.place_again(model, kernel.own_kernels[task])
        is_supported = bool(model.loss() <= most)
    finally:
        if not is_supported:
            model.load_state_dict(state)
    return is_supported
