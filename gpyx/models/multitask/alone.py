"""A GP of one task alone. A :class:`gpyx.MultitaskGP` starts from such fits, and falls back on them."""

from typing import Any, NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from torch import Tensor

from ..._modules import copy_module
from ..._parameters import log_scale
from ...data.rows import Rows
from ...data.spacing import spread, thinned
from ...kernels import MaternMixtureKernel
from ...observation.noise import has_noise_floor, set_noise_floor
from ...observation.tasks import entries_of
from ...training import Run
from ..gp import GP
from ..initialization import Initializer
from ..optima import FEW_INPUTS, best_optima

MOST_ROWS_ALONE = 256
_ITERATIONS, _TOLERANCE = 40, 0.2
_LEAST_NOISE = 1e-3
"""At the start, as a share of the task's variance."""
_NEARLY_SMOOTH = (0.01, 0.2, 1.0)
"""The starting weights of the rough, the middling and the smooth part of a default kernel."""


def default_kernel(initializer: Initializer) -> ScaleKernel:
    """A scaled kernel that learns its smoothness."""
    kernel = initializer.scaled(MaternMixtureKernel(**initializer.kernel_options()))
    kernel.base_kernel.weights, kernel.base_kernel.rates = _NEARLY_SMOOTH, (1.0, 1.0)
    kernel.base_kernel.raw_rates.requires_grad_(False)  # which would trade against the lengthscales, and slow a fit
    return kernel


class Optimum(NamedTuple):
    """The lengthscales, (1, d), and the signal and noise variances, (1,), of an RBF kernel."""

    lengthscale: Tensor
    signal: Tensor
    noise: Tensor


class TaskRegression(NamedTuple):
    """A GP of one task with a linear term in the k − 1 others, which are its last inputs, less their ``centre``."""

    model: GP
    centre: Tensor

    @property
    def own(self) -> Any:
        """The task's own kernel, which sees x and not the other tasks."""
        return self.model.kernel.kernels[1].kernels[0]

    def noise(self) -> Tensor:
        """The noise variance, for all rows or for each."""
        likelihood: Any = self.model.likelihood
        return self.model._rows.per_row["noise"] if likelihood is None else likelihood.noise

    def slopes(self) -> Tensor:
        """The posterior mean of the linear term's coefficients, (k − 1,)."""
        count, first = len(self.centre), self.model._rows.x[:1]
        steps = torch.eye(count, dtype=first.dtype, device=first.device) / count**0.5
        moved = first + torch.nn.functional.pad(steps, (first.shape[-1] - count, 0, 1, 0))
        means = self.model.predict(moved, latent=True).mean
        return means[1:] - means[0]


class Tasks:
    """The model's standardised rows less its mean, from which one task at a time can be fitted."""

    @torch.no_grad()
    def __init__(self, model: Any, run: Run) -> None:
        self.model, self._run = model, run
        evaluation, likelihood = model._evaluation(), model.likelihood
        self.x = evaluation.inputs[0].double()
        self.values, self._noise = (table.expand_as(model._rows.y).double() for table in evaluation.sites())
        self._floors = None
        if has_noise_floor(likelihood) and likelihood.raw_noise.requires_grad and likelihood.noise.ndim == 2:
            self._floors = likelihood.noise_covar.raw_noise_constraint.lower_bound.expand_as(likelihood.noise)
        self.observed = entries_of(model._rows).rows
        """The numbers of each task's rows."""
        self.samples = [thinned(rows[:, None], MOST_ROWS_ALONE)[:, 0] for rows in self.observed]

    def rows(self, task: int, chosen: Tensor) -> Rows:
        """With their noise, unless the model learns one for each task."""
        known = {} if self._floors is not None else {"noise": self._noise[chosen, task, None]}
        return Rows(self.x[chosen], self.values[chosen, task, None], known)

    def fitted(self, rows: Rows, kernel: Kernel, likelihood: Any) -> GP:
        """A GP with this kernel and a copy of the likelihood, after a short fit."""
        noise: Any = rows.per_row or {"likelihood": copy_module(likelihood)}
        model = GP(rows.x, rows.y, kernel, mean=ZeroMean(), **noise, standardize=False, dtype=self.model.dtype, seed=0)
        sample = model._on_rows(model._rows.sample(), shared=True)
        self._run.subrun(_ITERATIONS, tolerance=_TOLERANCE).minimize(sample, label="alone")
        return model

    def optimum(self, task: int) -> Optimum:
        """The best optimum of an RBF kernel on a sample of the task's rows."""
        rows = self.rows(task, self.samples[task])
        unit, variance = spread(rows.x), rows.y.var(0, correction=0)
        if len(rows) < 3 or not variance > 0:
            variance = variance + _LEAST_NOISE**2
            return Optimum(unit, variance, variance)
        by_chance = min(rows.x.shape[-1] / len(rows), 1.0) / 4 if rows.x.shape[-1] > FEW_INPUTS else 0.0
        least, most = variance.new_tensor([[max(_LEAST_NOISE, by_chance)], [2.0]])
        optima = best_optima(rows.x / unit, rows.y / variance.sqrt(), least, most, self.model.dtype, shared=False)
        lengthscale, signal, noise, _ = next(optima)
        return Optimum(unit * lengthscale, signal * variance, noise * variance)

    def alone(self, task: int, start: Optimum) -> GP:
        """The exact GP of that sample, under a kernel that learns its smoothness."""
        model, rows, likelihood = self.model, self.rows(task, self.samples[task]), None
        kernel = default_kernel(Initializer(rows.x, rows.y, model.dtype, model._random))
        kernel.base_kernel.lengthscale = start.lengthscale.to(model.dtype)
        kernel.outputscale = start.signal[0].to(model.dtype)
        if self._floors is not None:
            likelihood = GaussianLikelihood().to(model.device, model.dtype)
            set_noise_floor(likelihood, self._floors[task], start.noise)
        return self.fitted(rows, kernel, likelihood)

    def without(self, task: int) -> Any:
        """The joint model, which has not seen this task."""
        rows, hidden = self.model._rows, self.model._rows.y.clone()
        hidden[:, task] = torch.nan
        return self.model._on_rows(Rows(rows.x, hidden, rows.per_row))

    def regressed(self, task: int, alone: GP, *, latent: bool = False) -> TaskRegression:
        """The GP ``alone`` with a linear term in the other tasks.

        The others are predicted without this task: in their gaps, or if ``latent`` at every row, to take out noise.
        """
        sample, few, rest = self.samples[task], self.rows(task, self.samples[task]), self.without(task)
        with torch.no_grad():
            predicted = rest._snapshot()._posterior.marginals(few.x.to(alone.dtype)).mean
        others = predicted.double() if latent else self.values[sample].where(~rest._rows.y[sample].isnan(), predicted)
        others, width = torch.cat([others[:, :task], others[:, task + 1 :]], -1), few.x.shape[-1]
        x = torch.cat([few.x, (others - others.mean(0)) / others.shape[-1] ** 0.5], -1)
        own, columns = AdditiveKernel(copy_module(alone.kernel)), torch.arange(x.shape[-1], device=x.device)
        own.active_dims = columns[:width]
        line = LinearKernel(active_dims=columns[width:], variance_constraint=log_scale())
        # With the line second, GPyTorch would factorise the other term to add it.
        regression = self.fitted(Rows(x, few.y, few.per_row), AdditiveKernel(line, own), alone.likelihood)
        return TaskRegression(regression, others.mean(0))
