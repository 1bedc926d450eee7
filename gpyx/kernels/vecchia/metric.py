"""The distance in which a kernel's nearest rows are its most correlated ones, as far as its lengthscales tell."""

from collections.abc import Iterator

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, PeriodicKernel, ProductKernel, ScaleKernel
from torch import Tensor

from ..inducing import InducingFeatureKernel
from ..tasks import TaskKernel


def _leaves(kernel: Kernel, path: tuple[Tensor, ...] = (), *, selected: bool = False) -> Iterator[tuple[Kernel, tuple]]:
    """The innermost kernels, each with the selections of columns that lead to it."""
    if not selected and kernel.active_dims is not None:
        path = (*path, kernel.active_dims)
    if isinstance(kernel, ScaleKernel):  # which takes over the active_dims of its base
        yield from _leaves(kernel.base_kernel, path, selected=True)
    elif isinstance(kernel, InducingFeatureKernel):
        yield from _leaves(kernel.base_kernel, path)
    elif hasattr(kernel, "local_kernel"):
        yield from _leaves(kernel.local_kernel, path)
    elif isinstance(kernel, AdditiveKernel | ProductKernel | TaskKernel):
        for part in kernel.kernels:
            yield from _leaves(part, path)
    else:
        yield kernel, path


def _is_distance(kernel: Kernel) -> bool:
    """Whether it has a lengthscale that is a distance along x. That of a periodic kernel is not."""
    return kernel.has_lengthscale and not isinstance(kernel, PeriodicKernel)


def _columns(path: tuple[Tensor, ...], x: Tensor) -> Tensor:
    columns = torch.arange(x.shape[-1], device=x.device)
    for selection in path:
        columns = columns[selection.reshape(-1)]
    return columns


def distance_parts(kernel: Kernel, x: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
    """The parts of the kernel whose lengthscales divide columns of ``x``, each with the indices of those."""
    for leaf, path in _leaves(kernel):
        columns = _columns(path, x)
        if _is_distance(leaf) and leaf.lengthscale.shape[-1] in (1, len(columns)):
            yield leaf, columns


def lengthscales_of(kernel: Kernel) -> Tensor:
    """The lengthscales of all parts of the kernel in one vector, which may be empty."""
    found = [leaf.lengthscale.detach().flatten() for leaf, _ in _leaves(kernel) if _is_distance(leaf)]
    return torch.cat(found) if found else torch.empty(0, device=kernel.device, dtype=kernel.dtype)


def column_rates(kernel: Kernel, lengthscales: Tensor, x: Tensor) -> Tensor:
    """What to multiply the columns of ``x`` by, (d,), if the kernel had these values of :func:`lengthscales_of`.

    A column counts with its shortest lengthscale. It counts with one if none of the parts that see it has any, and not
    at all if no part sees it. Only ratios matter to a search, so the largest rate is one.
    """
    rates, seen = (x.new_zeros(x.shape[-1], dtype=torch.float64) for _ in range(2))
    for leaf, path in _leaves(kernel):
        columns = _columns(path, x)
        seen = seen.index_fill(0, columns, 1.0)
        if _is_distance(leaf):
            own, lengthscales = lengthscales.tensor_split([leaf.lengthscale.numel()])
            if len(own) in (1, len(columns)):  # or else they are for inputs of the kernel's own making
                rates = rates.scatter_reduce(0, columns, own.double().reciprocal().expand(len(columns)), "amax")
    rates = rates.where(rates > 0, seen)
    return rates / rates.max()
