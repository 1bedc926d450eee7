"""Two facts about a kernel's inputs that GPyTorch does not pass on, read from the calls that are in progress.

FITC adds its diagonal only between rows and themselves, and DTC gives new rows more variance than training rows. But a
kernel inside a sum or a scale is handed two tensors and nothing else, and ``active_dims`` has made copies of both.
docs/gpytorch.md states the rules that result.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from types import FrameType
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.variational import VariationalStrategy
from linear_operator.operators import SumLinearOperator
from torch import Tensor

from .._modes import is_transformed

_PREDICTING = ExactGP._get_test_prior_mean_and_covariances.__code__
_VARIATIONAL = VariationalStrategy.forward.__code__
_ON_KNOWN_ROWS = "get_fantasy_strategy", "_get_train_prior_distribution"
_STRATEGIES = DefaultPredictionStrategy.__module__
_ASKS_FOR_NEW_ROWS = ContextVar("asks for new rows", default=False)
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


def is_in_exact_objective() -> bool:
    """Whether GPyTorch's own objective is asking."""
    return any(frame.f_code is _OBJECTIVE for frame in _frames())


@contextmanager
def asking_for_new_rows() -> Iterator[None]:
    """A block in which a gpyx model evaluates its kernel at new rows, and at no others."""
    token = _ASKS_FOR_NEW_ROWS.set(True)
    try:
        yield
    finally:
        _ASKS_FOR_NEW_ROWS.reset(token)


def is_joining_rows() -> bool:
    """Whether one of GPyTorch's models is working on the covariance of its known rows, followed by new ones."""
    return any(frame.f_code in (_PREDICTING, _VARIATIONAL) for frame in _frames())


def first_new_row(num_rows: int, training: bool) -> int | None:
    """For a kernel that is asked for the covariance of so many rows: where the new ones begin, if there are any."""
    if _ASKS_FOR_NEW_ROWS.get() or (settings.prior_mode.on() and not training):
        return 0
    if training:
        return None
    blocks = (x1 for _, x1, x2 in enclosing_calls() if x1 is not x2 and x1.ndim > 1 and is_one_view(x1, x2))
    is_last_block = next((x.storage_offset() >= x.stride(-2) for x in blocks), None)
    for frame in _frames():
        if frame.f_code is _PREDICTING:
            known, new = (frame.f_locals[name][0].shape[-2] for name in ("train_inputs", "test_inputs"))
        elif frame.f_code is _VARIATIONAL:
            known, new = (frame.f_locals[name].shape[-2] for name in ("inducing_points", "x"))
        elif frame.f_code.co_name in _ON_KNOWN_ROWS or frame.f_globals.get("__name__") == _STRATEGIES:
            return None
        else:
            continue
        return known if num_rows == known + new else 0 if num_rows == new and is_last_block is not False else None
    return 0 if _is_read_later(bool(is_last_block)) else None


def _is_read_later(is_last_block: bool) -> bool:
    """Whether a prior or a variational posterior, which a model has returned unevaluated, is now being read."""
    readers = [frame.f_locals.get("self") for frame in _frames() if frame.f_code.co_varnames[:1] == ("self",)]
    if any(isinstance(reader, MarginalLogLikelihood) for reader in readers):
        return False
    if any(isinstance(reader, MultivariateNormal) for reader in readers):
        return True
    is_a_term = any(isinstance(reader, SumLinearOperator) for reader in readers)
    return is_a_term and (is_last_block or any(_is_expanded(lazy) for lazy, _ in _lazy_matrices()))
