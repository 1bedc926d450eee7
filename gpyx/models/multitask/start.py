"""The kernel of a new :class:`gpyx.MultitaskGP`, and its starting values from a fit to each task alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel, RBFKernel
from torch import Tensor

from ..._arrays import Names
from ..._checks import check_count
from ..._modules import evaluated
from ...data.spacing import spread, thinned
from ...kernels import MaternMixtureKernel
from ...kernels.lowrank import at_new_rows
from ...kernels.tasks import TaskCovariance, TaskKernel
from ...linalg import DenseCovariance, Observations
from ...observation.tasks import entries_of
from ..initialization import Initializer
from ..optima import FEW_INPUTS, best_optima
from ..starts import take_start
from .points import exact_kernel

_MOST_RANK = 10
SAMPLE_ROWS = 256
_COMPARED_ROWS = 1000
_SHARED_SHARE = 0.7
"""Of each task's signal variance at the start."""
_RATIO = 2.0
"""Of the starting lengthscales of one shared term and the next."""
_LEAST_NOISE = 1e-3
_NEARLY_SMOOTH = (0.01, 0.2, 1.0)
"""The starting weights of the rough, the middling and the smooth part of a default kernel."""


class Request(NamedTuple):
    """What the constructor's keywords ask for."""

    kernels: Sequence[Kernel]
    num_terms: int
    rank: int | None
    max_exact: int
    tasks: Names | None

    @classmethod
    def of(cls, kernel: Any, num_terms: Any, rank: Any, max_exact: Any, tasks: Names | None) -> "Request":
        kernels = [] if kernel is None else list(kernel) if isinstance(kernel, list | tuple) else [kernel]
        if kernel is not None and not (kernels and all(isinstance(part, Kernel) for part in kernels)):
            raise TypeError(f"kernel must be a GPyTorch kernel, or a list with one for each term, got {kernel!r}.")
        count = len(kernels) or 2 if num_terms is None else check_count("num_terms", num_terms)
        if kernels and count != len(kernels):
            raise ValueError(f"num_terms is {count}, but kernel has {len(kernels)}. Give a list of that many kernels.")
        rank = None if rank is None else check_count("rank", rank)
        return cls(kernels, count, rank, check_count("max_exact", max_exact, minimum=0), tasks)


def build_kernel(initializer: Initializer, request: Request) -> TaskKernel:
    """With k − 1 columns in W, and a diagonal or kernels of their own, k tasks can have any covariance."""
    num_tasks, count = initializer.latent.shape[-1], request.num_terms
    rank = request.rank or min(max(num_tasks - 1, 1), _MOST_RANK)
    if rank > num_tasks:
        raise ValueError(f"rank must be at most the number of tasks, {num_tasks}, got {rank}.")
    shared, own = list(request.kernels), []
    if not shared:
        shared = [_default_kernel(initializer).base_kernel for _ in range(count)]
        for kernel, factor in zip(shared, _factors(count), strict=True):
            kernel.lengthscale = factor * kernel.lengthscale.detach()
        own = [_default_kernel(initializer) for _ in range(num_tasks if num_tasks > 1 else 0)]
    covariances = [TaskCovariance(num_tasks, rank, bool(request.kernels)) for _ in shared]
    built = TaskKernel(shared, covariances, own).to(initializer.x.device, initializer.dtype)
    variances = initializer.latent.var(0, correction=0)
    unrelated = torch.eye(num_tasks, dtype=variances.dtype, device=variances.device) / 2 + 0.5 / num_tasks
    for (module, name), value in _shares(built, unrelated, variances.where(variances > 0, 1.0), [1.0] * count).items():
        setattr(module, name, value.to(initializer.dtype))
    return built


def _default_kernel(initializer: Initializer) -> Any:
    kernel = initializer.scaled(MaternMixtureKernel(**initializer.kernel_options()))
    kernel.base_kernel.weights, kernel.base_kernel.rates = _NEARLY_SMOOTH, (1.0, 1.0)
    kernel.base_kernel.raw_rates.requires_grad_(False)  # which would trade against the lengthscales, and slow a fit
    return kernel


def _factors(num_terms: int) -> list[float]:
    return [_RATIO ** ((num_terms - 1) / 2 - term) for term in range(num_terms)]


def _shares(kernel: TaskKernel, correlation: Tensor, signals: Tensor, sizes: Sequence[Any]) -> dict[Any, Tensor]:
    """Values that divide each task's signal variance among the terms, whose kernels have the variances ``sizes``."""
    start, directions = {}, _principal_directions(correlation, kernel.covariances[0].rank)
    for covariance, size in zip(kernel.covariances, sizes, strict=True):
        own = signals / (size * len(sizes))
        start[covariance, "factor"] = directions * (_SHARED_SHARE * own).sqrt().unsqueeze(-1)
        if covariance.diagonal:
            start[covariance, "variance"] = (1 - _SHARED_SHARE) * own
    for part, signal in zip(kernel.own_kernels, signals, strict=False):
        start[exact_kernel(part), "outputscale"] = (1 - _SHARED_SHARE) * signal
    return start


def _principal_directions(correlation: Tensor, rank: int) -> Tensor:
    """The first columns of a pivoted root of a correlation matrix, (k, rank). None is zero, where it would stay."""
    left, columns = correlation + 0.05 * torch.eye(len(correlation)).to(correlation), []
    for _ in range(rank):
        pivot = (left.square().sum(0) / left.diagonal().clamp_min(1e-9)).round(decimals=6).argmax()
        columns.append(left[:, pivot] / left[pivot, pivot].sqrt())
        left = left - columns[-1].outer(columns[-1])
    return torch.stack(columns, -1)


class _Alone(NamedTuple):
    """What an exact GP with an RBF kernel finds for one task."""

    lengthscale: Tensor
    signal: Tensor
    noise: Tensor
    fitted: Tensor
    """Its posterior mean, less the level, at rows that are the same for all tasks."""


def _fit_alone(x: Tensor, y: Tensor, compared: Tensor, dtype: torch.dtype) -> _Alone:
    unit, variance = spread(compared), y.var(0, correction=0)
    if len(x) < 3 or not variance > 0:
        variance = variance + _LEAST_NOISE**2
        return _Alone(unit, variance, variance, torch.zeros_like(compared[:, 0]))
    by_chance = min(x.shape[-1] / len(x), 1.0) / 4 if x.shape[-1] > FEW_INPUTS else 0.0
    least, y = torch.full_like(variance, max(_LEAST_NOISE, by_chance)), y / variance.sqrt()
    length, signal, noise, level = next(best_optima(x / unit, y, least, torch.full_like(least, 2), dtype, shared=False))
    prior, length = RBFKernel().to(x).initialize(lengthscale=1.0), unit * length
    posterior = DenseCovariance(prior, x / length).condition(Observations(y - level, (noise / signal)[:, None]))
    fitted = posterior.marginals(compared / length).mean[:, 0]
    return _Alone(length, signal.clamp(0.05, 2) * variance, noise * variance, fitted)


@torch.no_grad()
def start_alone(kernel: Any, x: Tensor, y: Tensor, dtype: torch.dtype) -> Tensor:
    """Start a task's own kernel for a fit to a sample of that task alone. It returns the start of the noise."""
    alone, base = _fit_alone(x, y, x, dtype), kernel.base_kernel
    kernel.outputscale, base.lengthscale = alone.signal[0].to(dtype), alone.lengthscale.to(dtype)
    base.weights = _NEARLY_SMOOTH
    return alone.noise


@torch.no_grad()
def start_from_tasks_alone(model: Any) -> None:
    """Start whatever the user has neither set nor frozen.

    Each task's own kernel and noise start as in a fit to it alone. The tasks' correlation starts as that of those fits,
    which needs no row in common, and the shared lengthscales start on either side of the tasks' typical ones.
    """
    kernel, rows = model.kernel, model._rows
    x, y = model._x_units().standardize(rows.x), model._response.initial_latent(rows)
    compared, samples = (
        thinned(x, _COMPARED_ROWS),
        (thinned(own[:, None], SAMPLE_ROWS)[:, 0] for own in entries_of(rows).rows),
    )
    alone = [_fit_alone(x[own], y[own, task, None], compared, model.dtype) for task, own in enumerate(samples)]
    lengthscales, signals, noises, fitted = map(torch.stack, zip(*alone, strict=True))
    directions = fitted / fitted.norm(dim=-1, keepdim=True).clamp_min(1e-100)
    shared = [exact_kernel(part) for part in kernel.kernels]
    sizes = [
        evaluated(at_new_rows(part), compared.to(model.dtype), diag=True).mean().clamp_min(1e-12) for part in shared
    ]
    start = _shares(kernel, (directions @ directions.mT).fill_diagonal_(1.0), signals[:, 0], sizes)
    for part, factor in zip(shared, _factors(len(shared)), strict=True):
        start[part, "lengthscale"] = factor * lengthscales.log().mean(0).exp()
    for part, lengthscale in zip(kernel.own_kernels, lengthscales, strict=False):
        start[exact_kernel(part).base_kernel, "lengthscale"] = lengthscale
    start[getattr(model.likelihood, "noise_covar", None), "noise"] = noises
    take_start(model, {key: value for key, value in start.items() if is_unset(model, *key)})


def is_unset(model: Any, module: Any, name: str) -> bool:
    """Whether a parameter is as the model started it. Loadings of zero, which have no gradient, count too."""
    raw: Any = getattr(module, f"raw_{name}", None)
    return model._defaults.untouched(raw) or (name == "factor" and raw.requires_grad and not raw.any())
