"""A kernel as the summary shows it: as a formula, and as the innermost parts whose parameters have known units.

Only exact classes count as known, since a subclass may mean anything by a parameter's name.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpytorch import kernels as stock

from .. import kernels as own
from ..inducing import Points
from ..kernels.tasks import TaskKernel

_STOCK_OF_UNIT_VARIANCE = (
    *(stock.RBFKernel, stock.MaternKernel, stock.RQKernel, stock.PeriodicKernel, stock.CosineKernel, stock.RFFKernel),
    stock.PiecewisePolynomialKernel,
)
_SIZES = ("num_frequencies", "num_units", "num_features", "num_steps", "projection_dims", "nu")
_JOINS = {stock.AdditiveKernel: " + ", own.FeatureSum: " + ", stock.ProductKernel: " * ", own.FeatureProduct: " * "}


class Part(NamedTuple):
    """An innermost ``kernel``, and the ``columns`` of x that it sees."""

    kernel: Any
    columns: list[int]
    scale: Any
    """The ``ScaleKernel`` of a whole term of the model's kernel, if this is the term's first part."""


def parts_of(kernel: Any, columns: list[int], *, is_term: bool = True, scale: Any = None) -> Iterator[Part]:
    active = getattr(kernel, "active_dims", None)
    seen = columns if active is None else [columns[index] for index in active.tolist()]
    if type(kernel) is stock.ScaleKernel:  # whose active_dims are those of its base, and apply once
        columns = seen if kernel.base_kernel.active_dims is None else columns
        yield from parts_of(kernel.base_kernel, columns, is_term=False, scale=kernel if is_term else scale)
    elif type(kernel) is own.InducingFeatureKernel:
        yield from parts_of(kernel.base_kernel, seen, is_term=is_term, scale=scale)
    elif type(kernel) is own.VecchiaKernel:
        for part in filter(None, (kernel.local_kernel, kernel.global_kernel)):
            yield from parts_of(part, seen, is_term=is_term)
    elif type(kernel) is TaskKernel:
        for part in kernel.kernels:
            yield from parts_of(part, seen, is_term=False)
    elif type(kernel) in _JOINS:
        is_term = is_term and not isinstance(kernel, stock.ProductKernel)
        for index, part in enumerate(kernel.kernels):
            yield from parts_of(part, seen, is_term=is_term, scale=None if index else scale)
    else:
        yield Part(kernel, seen, scale)


def has_unit_variance(kernel: Any) -> bool | None:
    """Whether k(x, x) = 1, or ``None`` for a class whose formula is unknown, and so the units of its lengthscales.

    gpyx's kernels declare it as ``_has_unit_variance``. A subclass does not inherit that.
    """
    if type(kernel) in (stock.ProductKernel, own.FeatureProduct):
        return all(map(has_unit_variance, kernel.kernels))
    return type(kernel) in _STOCK_OF_UNIT_VARIANCE or vars(type(kernel)).get("_has_unit_variance")


def formula(kernel: Any) -> str:
    """Its classes and sizes, without the scales."""
    if type(kernel) is stock.ScaleKernel:
        return formula(kernel.base_kernel)
    if type(kernel) in _JOINS:
        join, terms = _JOINS[type(kernel)], map(formula, kernel.kernels)
        return join.join(f"({part})" if join == " * " and " + " in part else part for part in terms)
    if type(kernel) is own.VecchiaKernel:
        parts = {"local": kernel.local_kernel, "global": kernel.global_kernel}
        return " + ".join(f"{name} {formula(part)}" for name, part in parts.items() if part is not None)
    if type(kernel) is TaskKernel:
        pairs = zip(kernel.kernels, kernel.covariances, strict=True)
        shared = [f"({formula(part)}) * tasks of rank {covariance.rank}" for part, covariance in pairs]
        return " + ".join([*shared, *(f"each task's own {formula(part)}" for part in kernel.own_kernels[:1])])
    if type(kernel) is own.InducingFeatureKernel:
        inducing = kernel.inducing
        count = f"{len(inducing)} " if hasattr(inducing, "__len__") else ""
        kind = "points" if type(inducing) is Points else f"{type(inducing).__name__} features"
        return f"{formula(kernel.base_kernel)} through {count}{kind} ({kernel.approximation})"
    sizes = {name: getattr(kernel, name, None) for name in _SIZES}
    if type(kernel) is own.WarpedSpectrumKernel:
        sizes["depth"] = len(kernel.warp.layers)
    known = [f"{name}={size:g}" for name, size in sizes.items() if isinstance(size, int | float) and size < math.inf]
    return type(kernel).__name__ + (f"({', '.join(known)})" if known else "")
