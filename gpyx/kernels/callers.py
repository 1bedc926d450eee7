"""Two facts about a kernel's inputs that GPyTorch does not pass on, read from the calls that are in progress.

FITC adds its diagonal only between rows and themselves, and DTC gives new rows more variance than training rows. But a
kernel inside a sum or a scale is handed two tensors and nothing else, and ``active_dims`` has made copies of both.
docs/gpytorch.md states the rules that result.
"""

import sys
from collections.abc import Iterator
from enum import Enum, auto
from types import FrameType
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.variational import VariationalStrategy
from torch import Tensor

from .._modes import is_transformed

_PREDICTING = ExactGP._get_test_prior_mean_and_covariances.__code__
_VARIATIONAL = VariationalStrategy.forward.__code__
_OBJECTIVE = ExactMarginalLogLikelihood.forward.__code__


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def enclosing_calls() -> Iterator[tuple[Kernel, Tensor, Tensor]]:
    """Each kernel that is being evaluated, from the innermost, with the two sides that it was given."""
    for frame in _frames():
        if frame.f_code.co_name in ("forward", "__call__") and "x1" in frame.f_code.co_varnames:
            kernel, x1, x2 = (frame.f_locals.get(name) for name in ("self", "x1", "x2"))
            if isinstance(kernel, Kernel) and isinstance(x1, Tensor):
                yield kernel, x1, x2 if isinstance(x2, Tensor) else x1


def _are_views_of_one(x1: Tensor, x2: Tensor) -> bool:
    """Whether both read the same memory, and send any gradient to the same place."""
    if x1.requires_grad or x2.requires_grad or is_transformed():
        return (x1 if x1._base is None else x1._base) is (x2 if x2._base is None else x2._base)
    return x1.untyped_storage()._cdata == x2.untyped_storage()._cdata


def is_one_view(x1: Tensor, x2: Tensor) -> bool:
    """Whether both are the same part of one tensor. Equal values are not enough: new rows may repeat training rows."""
    if x1 is x2:
        return True
    first, second = ((x.shape, x.stride(), x.storage_offset()) for x in (x1, x2))
    return first == second and _are_views_of_one(x1, x2)


class Sides(Enum):
    """How the two sides of a call relate."""

    SAME = auto()
    COPIES = auto()
    """The same rows, but each side has its own gradient."""
    OTHER = auto()


def relate(x1: Tensor, x2: Tensor) -> Sides:
    """Equal values are the same rows if an enclosing kernel was given the same rows, or GPyTorch made the copies."""
    if is_one_view(x1, x2):
        return Sides.SAME
    if x1.shape != x2.shape or not torch.equal(x1, x2):
        return Sides.OTHER
    for _, first, second in enclosing_calls():
        if first is second or _are_views_of_one(first, second):
            return Sides.SAME if is_one_view(first, second) else Sides.OTHER
    if any(selects or _is_expanded(lazy) for lazy, selects in _lazy_matrices()):
        return Sides.COPIES if x1.requires_grad or x2.requires_grad else Sides.SAME
    return Sides.OTHER


def _lazy_matrices() -> Iterator[tuple[LazyEvaluatedKernelTensor, bool]]:
    """Those that are being evaluated, and whether their kernel selected columns from each side when it made them."""
    for frame in _frames():
        if frame.f_code.co_name in ("evaluate_kernel", "_diagonal"):
            names: dict[str, Any] = frame.f_locals
            lazy: Any = names.get("self")
            if type(lazy) is LazyEvaluatedKernelTensor:
                yield lazy, names.get("temp_active_dims", lazy.kernel.active_dims) is not None


def _is_expanded(lazy: LazyEvaluatedKernelTensor) -> bool:
    """Whether its rows were copied along a batch dimension, as GPyTorch does to each side to expand it."""
    x = lazy.x1
    is_repeated = any(x.stride(axis) and bool((x == x.narrow(axis, 0, 1)).all()) for axis in range(x.ndim - 2))
    return is_repeated and not is_one_view(x, lazy.x2)


def is_in_fantasy() -> bool:
    """Whether rows are being added to a model's training rows."""
    return any(frame.f_code.co_name == "get_fantasy_strategy" for frame in _frames())


def is_in_exact_objective() -> bool:
    """Whether GPyTorch's own objective is asking."""
    return any(frame.f_code is _OBJECTIVE for frame in _frames())


def first_new_row(num_rows: int) -> int | None:
    """For a model in evaluation mode that asks for the covariance of so many rows: where the new ones begin, if any."""
    if settings.prior_mode.on():
        return 0
    if is_in_fantasy():
        return None
    for _, x1, x2 in enclosing_calls():
        if x1 is not x2 and is_one_view(x1, x2):  # a block of a lazy matrix, in which the known rows come first
            return 0 if x1.storage_offset() else None
    for frame in _frames():
        if frame.f_globals.get("__name__") == DefaultPredictionStrategy.__module__:  # which has the new rows' already
            return None
        if frame.f_code is _PREDICTING:
            known, new = (frame.f_locals[name][0] for name in ("train_inputs", "test_inputs"))
        elif frame.f_code is _VARIATIONAL:
            known, new = (frame.f_locals[name] for name in ("inducing_points", "x"))
        else:
            continue
        return {new.shape[-2]: 0, known.shape[-2] + new.shape[-2]: known.shape[-2]}.get(num_rows)
    # A variational model of several outputs expands its last block, and returns it unevaluated.
    return 0 if any(_is_expanded(lazy) for lazy, _ in _lazy_matrices()) else None
