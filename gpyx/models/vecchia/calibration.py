"""Two ways in which the best evidence gives intervals that are too narrow, and their mends at the end of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..._parameters import Ceiling
from ..._trials import trying
from ...linalg.vecchia import VecchiaCovariance
from ...observation.noise import noise_module
from .local import is_default
from .stages import trainable
from .terms import on_terms, searched

_TERMS = 4000
_NEIGHBORS = 20
_FEWEST_REPEATS = 48
"""So that a few repeats, which hardly move the evidence, cannot raise the noise above 2% of the typical variance."""
_REPEAT_DISTANCE = 1e-4
"""Rows are repeats if they are nearer than this share of the typical reach of a row's neighbours."""
_MOST_OPTIMISM = 2.0
"""Akaike's factor is derived for far fewer parameters than targets, and is not trusted beyond this."""
_PROBED_TERMS = 32


def _may_grow(module: Any, name: str) -> bool:
    """Whether this parameter is learned, and has no upper bound of the user's."""
    raw = getattr(module, f"raw_{name}", None)
    if raw is None or not raw.requires_grad:
        return False
    constraint = getattr(module, f"raw_{name}_constraint")
    return isinstance(constraint, Ceiling) or bool(constraint.upper_bound.isinf().all())


def has_free_noise(model: Any) -> bool:
    """Whether the noise is learned, and may grow."""
    return _may_grow(noise_module(model.likelihood), "noise")


@torch.no_grad()
def _beyond_evidence(model: Any) -> Tensor:
    """What priors, or the ``loss`` of a subclass, add to minus the log evidence. NaN outside a prior's support."""
    with on_terms(model, _PROBED_TERMS), trying():
        return model.loss() + model.log_evidence().sum()
    return torch.tensor(torch.nan, dtype=model.dtype, device=model.device)


@contextmanager
def unless_the_user_minds(model: Any) -> Iterator[None]:
    """Take back the changes of a ``with`` block if a prior, or the ``loss`` of a subclass, has a view on them."""
    state, before = {name: value.clone() for name, value in model.state_dict().items()}, _beyond_evidence(model)
    yield
    if not torch.isclose(_beyond_evidence(model), before, rtol=0, atol=1e-3):
        model.load_state_dict(state)


@torch.no_grad()
def allow_for_repeats(model: Any) -> None:
    """Raise a noise that repeated rows have driven to nothing.

    Records that occur twice agree exactly, and the evidence then grows without limit as the noise shrinks. A new row
    at a known input would get no variance at all. But after r repeats that agree, the next has a chance of 1/(r + 2)
    not to, and then errs as an ordinary row does. That share of the typical conditional variance is the least noise.
    """
    if len(model._rows) < 3 or not has_free_noise(model):
        return
    covariance = searched(model)
    x = covariance.basis.x
    terms = covariance.search.conditioning(min(_NEIGHBORS, len(x) - 1), _TERMS)
    neighbors, rows = terms.index[:, :-1], terms.index[:, -1:]
    distances = (x[neighbors] - x[rows]).norm(dim=-1)
    repeated = ((distances <= _REPEAT_DISTANCE * distances.amax(-1).median()) & (neighbors != rows)).any(-1)
    if not repeated.any() or repeated.all():
        return
    typical = covariance.with_terms(terms).conditional_variances(model._evaluation().sites())[~repeated].median()
    repeats = float(repeated.double().mean()) * len(x)
    least = typical / (max(repeats, _FEWEST_REPEATS) + 2)
    if model.likelihood.noise < least:
        with unless_the_user_minds(model):
            model.likelihood.noise = least.to(model.dtype)


@torch.no_grad()
def widen(model: Any) -> None:
    """Scale the variances of the model's own parts up to the errors that it is likely to make.

    The evidence matches them to the errors of rows that have a few earlier neighbours. A prediction has more and nearer
    ones, and unless the kernel is right they lower its variance by more than its error. So the squared errors are
    measured, in variances, on rows that are predicted from their nearest others. Fitting p parameters to n targets has
    made them too small by (n − p)/(n + p) (Akaike, 1970). A common factor on all variances changes no mean.
    """
    scales = [model.local_kernel, *([model.global_kernel] if getattr(model, "auto_frequencies", 0) else [])]
    is_free = is_default(model) and all(_may_grow(scale, "outputscale") for scale in scales)
    if not (is_free and has_free_noise(model)):
        return
    evaluation, size = model._evaluation(), model._rows.num_targets
    covariance = evaluation.covariance
    if isinstance(covariance, VecchiaCovariance):
        covariance = covariance.with_terms(covariance.search.left_out(covariance.num_prediction_neighbors, _TERMS))
    squared_error = float(covariance.terms(evaluation.sites()).quadratic.sum()) / size
    # The model's own frequencies were fitted to these rows, even if they are held fixed now.
    fitted = {*trainable(model.parameters()), *(raw for scale in scales[1:] for raw in scale.parameters())}
    count = sum(parameter.numel() for parameter in fitted)
    factor = squared_error * min((size + count) / max(size - count, 1), _MOST_OPTIMISM)
    if factor > 1:
        with unless_the_user_minds(model):
            model.likelihood.noise = factor * model.likelihood.noise
            for scale in scales:
                value = factor * scale.outputscale
                scale.raw_outputscale_constraint.upper_bound *= factor  # the model's own, or infinite
                scale.outputscale = value
