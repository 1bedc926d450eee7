"""Parts that a user brings to a model: what it cannot serve is refused by name when the model is built."""

from collections.abc import Iterator, Sized
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from gpytorch import kernels as stock
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .._modules import TAKING_TURNS, evaluated
from .._warn import warn
from ..kernels import FeatureKernel, InducingFeatureKernel, VecchiaKernel
from ..kernels.columns import check_codes, hides_codes
from ..kernels.covariance import is_vecchia
from ..kernels.flaws import flaw_in_features, is_unchecked
from ..kernels.inducing import has_undrawn_weights
from ..kernels.lowrank import feature_map, has_penalty, is_low_rank, may_be_dense
from ..linalg.memory import require_features_fit

_PROBE_ROWS = 3


def adds_loss_terms(module: nn.Module) -> list[nn.Module]:
    """The parts that have registered a term for GPyTorch's objectives to add."""
    return [part for part in module.modules() if getattr(part, "_added_loss_terms", None)]


@contextmanager
def collecting_loss_terms(parts: list[Any], terms: list[Tensor]) -> Iterator[None]:
    """A block that evaluates these parts in training mode, in which they renew their terms, and lists their values."""
    with TAKING_TURNS:
        resting = [part for part in parts if not part.training]
        try:
            for part in resting:
                part.training = True
            yield
            terms += [term.loss() for part in parts for term in part._added_loss_terms.values() if term is not None]
        finally:
            for part in resting:
                part.training = False
            for part in parts:  # or they would keep this graph, and could not be copied
                part._added_loss_terms.update(dict.fromkeys(part._added_loss_terms))


def refuse_loss_terms(module: nn.Module, where: str) -> None:
    """Raise for a part with an added loss term, which would be dropped ``where`` it is."""
    for part in adds_loss_terms(module):
        raise TypeError(
            f"{type(part).__name__} adds a term to the loss, which is not supported {where}. Use gpyx.GP with a dense "
            "kernel and one column of y. For inducing points, gpyx.InducingGP has the same bound."
        )


def require_kernel_fits(part: nn.Module, members: int, device: torch.device) -> None:
    """Raise if this one kernel has more features than a batch of so many ``members`` has memory for."""
    if isinstance(part, InducingFeatureKernel) and isinstance(part.inducing, Sized):
        require_features_fit("The number of inducing variables", len(part.inducing), members, device)
    elif isinstance(part, FeatureKernel):
        for keyword, each in (("num_frequencies", 2), ("num_units", 1)):
            if isinstance(count := getattr(part, keyword, None), int):
                require_features_fit(keyword, count, members, device, each)


@torch.no_grad()
def check_kernel(kernel: Kernel, x: Tensor) -> None:
    """Raise if a model could not serve this kernel at the standardised rows ``x``, of which it tries a few."""
    few = x[..., :_PROBE_ROWS, :]
    for part in kernel.modules():
        name = type(part).__name__
        if isinstance(part, stock.GridInterpolationKernel) and part.grid_is_dynamic:
            raise TypeError(
                f"{name} without grid_bounds moves its grid at every call, so a prediction would depend on the other "
                "points. Give it grid_bounds that cover the standardised inputs."
            )
        if isinstance(part, stock.MultiDeviceKernel):
            raise TypeError(f"{name} keeps the inputs of its last call. For several devices use process_group=.")
        is_leaf = isinstance(part, Kernel) and not isinstance(part, stock.ScaleKernel | stock.AdditiveKernel)
        if is_leaf and not isinstance(part, stock.ProductKernel) and part.num_outputs_per_input(few, few) != 1:
            raise TypeError(
                f"{name} gives several outputs for each input, which a gpyx model does not take. Use it in GPyTorch's "
                "ExactGP, or give y several columns that share one kernel."
            )
    check_codes(kernel, x)
    if hides_codes(kernel) and not (x == x.round()).all(-2).any():
        warn(
            f"{type(kernel).__name__} holds an IndexKernel, but no column reaches it as whole numbers, so tasks may "
            "merge. Give the model standardize=False, or multiply by IndexKernel(active_dims=[column]) outside it."
        )
    if is_vecchia(kernel):
        features = next(part for part in kernel.modules() if isinstance(part, VecchiaKernel)).global_kernel
        if features is not None and kernel.active_dims is None:
            check_kernel(features, x)
    elif is_low_rank(kernel):
        needs_features = not may_be_dense(kernel) or has_penalty(kernel)
        if needs_features and is_unchecked(kernel, x) and (flaw := flaw_in_features(kernel, feature_map(kernel), x)):
            raise ValueError(flaw)
    elif has_penalty(kernel):
        raise TypeError(
            "VFE is an objective and not a covariance, so an InducingFeatureKernel with approximation='vfe' cannot be "
            "in a product or a sum with a dense kernel. Use approximation='fitc'."
        )
    if has_undrawn_weights(kernel):  # or each copy would draw its own
        (feature_map(kernel) if is_low_rank(kernel) else partial(evaluated, kernel))(few)


@torch.no_grad()
def check_mean(mean: nn.Module, x: Tensor, num_columns: int) -> None:
    """Raise unless the mean gives each of a few standardised rows one value, or one for each column of y."""
    few, was_training = x[..., :_PROBE_ROWS, :], {part: part.training for part in mean.modules()}
    try:
        shape = mean.eval()(few).shape
    finally:
        for part, training in was_training.items():
            part.training = training
    if len(shape) >= few.ndim and shape[-1] not in (1, num_columns):
        raise TypeError(
            f"{type(mean).__name__} gives values of shape {tuple(shape)} for inputs of shape {tuple(few.shape)}, but y "
            f"has {num_columns} for each row. Use a mean with one value for each row, or for each column of y."
        )
