"""The kernel of a new :class:`gpyx.MultitaskGP`, and its starting values from a fit to each task alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import normalize

from ..._arrays import Names
from ..._checks import check_count
from ..._modules import evaluated
from ...data.spacing import thinned
from ...kernels.lowrank import at_new_rows
from ...kernels.tasks import TaskCovariance, TaskKernel
from ...observation.noise import noise_module
from ...training import Run
from ..initialization import Initializer
from ..starts import take_start
from .alone import Tasks, default_kernel
from .points import exact_kernel

_MOST_RANK = 10
_COMPARED_ROWS = 1000
_SHARED_SHARE = 0.7
"""Of each task's signal variance at the start."""
_RATIO = 2.0
"""Of the starting lengthscales of one shared term and the next."""
_ROUGH_SHARE = 0.02
"""Of a task's variance, in the part of its kernel that has no derivative."""
_LEAST_SIGNAL, _MOST_SIGNAL = 0.05, 2.0
"""As a multiple of a task's variance. A nearly straight line can fit any."""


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
        shared = [default_kernel(initializer).base_kernel for _ in range(count)]
        for kernel, factor in zip(shared, _factors(count), strict=True):
            kernel.lengthscale = factor * kernel.lengthscale.detach()
        own = [default_kernel(initializer) for _ in range(num_tasks if num_tasks > 1 else 0)]
    covariances = [TaskCovariance(num_tasks, rank, bool(request.kernels)) for _ in shared]
    built = TaskKernel(shared, covariances, own).to(initializer.x.device, initializer.dtype)
    variances = initializer.latent.var(0, correction=0)
    unrelated = torch.eye(num_tasks, dtype=variances.dtype, device=variances.device) / 2 + 0.5 / num_tasks
    for (module, name), value in _shares(built, unrelated, variances.where(variances > 0, 1.0), [1.0] * count).items():
        setattr(module, name, value.to(initializer.dtype))
    return built


def _factors(num_terms: int) -> list[float]:
    return [_RATIO ** ((num_terms - 1) / 2 - term) for term in range(num_terms)]


def _shares(kernel: TaskKernel, correlation: Tensor, signals: Tensor, sizes: Sequence[Any]) -> dict[Any, Tensor]:
    """Values that divide each task's signal variance among the terms, whose kernels have the variances ``sizes``."""
    start, directions = {}, _pivoted_root(correlation, kernel.covariances[0].rank)
    for covariance, size in zip(kernel.covariances, sizes, strict=True):
        own = signals / (size * len(sizes))
        start[covariance, "factor"] = directions * (_SHARED_SHARE * own).sqrt().unsqueeze(-1)
        if covariance.diagonal:
            start[covariance, "variance"] = (1 - _SHARED_SHARE) * own
    for part, signal in zip(kernel.own_kernels, signals, strict=False):
        start[exact_kernel(part), "outputscale"] = (1 - _SHARED_SHARE) * signal
    return start


def _pivoted_root(correlation: Tensor, rank: int) -> Tensor:
    """The first columns of a pivoted root of a correlation matrix, (k, rank). None is zero, where it would stay."""
    left, columns = correlation + 0.05 * torch.eye(len(correlation)).to(correlation), []
    for _ in range(rank):
        pivot = (left.square().sum(0) / left.diagonal().clamp_min(1e-9)).round(decimals=6).argmax()
        columns.append(left[:, pivot] / left[pivot, pivot].sqrt())
        left = left - columns[-1].outer(columns[-1])
    return torch.stack(columns, -1)


def start_from_tasks_alone(model: Any, run: Run) -> bool:
    """Start whatever the user has neither set nor frozen, and say whether most tasks are rough.

    Each task's own kernel and noise start at the optimum for it alone. The tasks' correlation starts as that of their
    separate fits, which needs no row in common, and the shared lengthscales on either side of the tasks' typical ones.
    """
    tasks, kernel = Tasks(model, run), model.kernel
    optima = [tasks.optimum(task) for task in range(kernel.num_tasks)]
    alone = [tasks.alone(task, optimum) for task, optimum in enumerate(optima)]
    lengthscales, signals, noises = map(torch.stack, zip(*optima, strict=True))
    with torch.no_grad():
        x, shared = thinned(tasks.x, _COMPARED_ROWS), [exact_kernel(part) for part in kernel.kernels]
        directions = normalize(torch.stack([each.predict(x, latent=True).mean.double() for each in alone]), dim=-1)
        variances = torch.stack([each._rows.y.var(0, correction=0) for each in alone]).maximum(noises)
        signals = signals.clamp(_LEAST_SIGNAL * variances, _MOST_SIGNAL * variances)[:, 0]
        sizes = [evaluated(at_new_rows(part), x.to(model.dtype), diag=True).mean().clamp_min(1e-12) for part in shared]
        start = _shares(kernel, (directions @ directions.mT).fill_diagonal_(1.0), signals, sizes)
        for part, factor in zip(shared, _factors(len(shared)), strict=True):
            start[part, "lengthscale"] = factor * lengthscales.log().mean(0).exp()
        for part, lengthscale in zip(kernel.own_kernels, lengthscales, strict=False):
            start[exact_kernel(part).base_kernel, "lengthscale"] = lengthscale
        start[noise_module(model.likelihood), "noise"] = noises
        take_start(model, {key: value for key, value in start.items() if is_unset(model, *key)})
        return bool(torch.stack([each.kernel.base_kernel.weights[0] for each in alone]).median() > _ROUGH_SHARE)


def is_unset(model: Any, module: Any, name: str) -> bool:
    """Whether a parameter is as the model started it. Loadings of zero, which have no gradient, count too."""
    raw: Any = getattr(module, f"raw_{name}", None)
    return model._defaults.untouched(raw) or (name == "factor" and raw.requires_grad and not raw.any())
