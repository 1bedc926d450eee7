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
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean

from ..._modules import copy_module
from ..._parameters import log_scale
from ..._trials import trying
from ...data.rows import Rows
from ...data.spacing import thinned
from ...observation.noise import has_noise_floor, set_noise_floor
from ...observation.tasks import entries_of
from ...training import Run
from ..gp import GP
from .points import exact_kernel
from .start import SAMPLE_ROWS, start_alone

_ITERATIONS = 40
_TOLERANCE = 0.2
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
    failed = {}
    for task in range(len(counts)):
        with trying():
            if (alone := _Trial(model, run, task).alone_if_unrelated()) is not None:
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


class _Trial:
    """The tests of one task, on standardised rows from which the model's mean has been taken."""

    @torch.no_grad()
    def __init__(self, model: Any, run: Run, task: int) -> None:
        self._model, self._run, self._task = model, run, task
        rows, evaluation, likelihood = model._rows, model._evaluation(), model.likelihood
        self._values, noise = (table.expand_as(rows.y).double() for table in evaluation.sites())
        is_learned = has_noise_floor(likelihood) and likelihood.raw_noise.requires_grad and likelihood.noise.ndim == 2
        known = {} if is_learned else {"noise": noise[:, task, None]}
        self._rows = Rows(evaluation.inputs[0].double(), self._values[:, task, None], known)
        self._own = entries_of(rows).rows[task]
        self._sample = thinned(self._own[:, None], SAMPLE_ROWS)[:, 0]
        hidden = rows.y.clone()
        hidden[:, task] = torch.nan
        self._rest = model._on_rows(Rows(rows.x, hidden, rows.per_row))

    def alone_if_unrelated(self) -> GP | None:
        """The fit to the task alone, if it fails both tests."""
        model, few = self._model, self._rows.take(self._sample)
        kernel, likelihood = copy_module(model.kernel.own_kernels[self._task]), None
        noise = start_alone(exact_kernel(kernel), few.x, few.y, model.dtype)
        if not few.per_row:
            likelihood = GaussianLikelihood().to(model.device, model.dtype)
            floors = model.likelihood.noise_covar.raw_noise_constraint.lower_bound.expand(len(model.tasks), 1)
            set_noise_floor(likelihood, floors[self._task], noise)
        alone = self._fitted(few, exact_kernel(kernel), likelihood)
        if self._helped(alone, few).log_evidence() - alone.log_evidence() > _LEAST_GAIN:
            return None
        if len(few) < len(self._own) or kernel is not alone.kernel:
            alone = self._fitted(self._rows.take(self._own), kernel, alone.likelihood)
        with torch.no_grad():
            joint, rest = (
                each.log_evidence() - each._response.log_jacobian(each._rows) for each in (model, self._rest)
            )
            return None if joint - rest - alone.log_evidence() > 2 * _loadings(model) else alone

    def _fitted(self, rows: Rows, kernel: Kernel, likelihood: Any) -> GP:
        noise: Any = rows.per_row or {"likelihood": copy_module(likelihood)}
        model = GP(rows.x, rows.y, kernel, mean=ZeroMean(), **noise, standardize=False, dtype=self._model.dtype, seed=0)
        sample = model._on_rows(model._rows.sample(), shared=True)
        self._run.subrun(_ITERATIONS, tolerance=_TOLERANCE).minimize(sample, label="alone")
        return model

    def _helped(self, alone: GP, few: Rows) -> GP:
        """The GP of the first test, which starts from the one ``alone``."""
        with torch.no_grad():
            predicted = self._rest._snapshot()._posterior.marginals(few.x.to(alone.dtype)).mean
        others = self._values[self._sample].where(~self._rest._rows.y[self._sample].isnan(), predicted)
        others, width = torch.cat([others[:, : self._task], others[:, self._task + 1 :]], -1), few.x.shape[-1]
        x = torch.cat([few.x, (others - others.mean(0)) / others.shape[-1] ** 0.5], -1)
        own, columns = AdditiveKernel(copy_module(alone.kernel)), torch.arange(x.shape[-1], device=x.device)
        own.active_dims = columns[:width]
        line = LinearKernel(active_dims=columns[width:], variance_constraint=log_scale())
        return self._fitted(Rows(x, few.y, few.per_row), AdditiveKernel(own, line), alone.likelihood)
