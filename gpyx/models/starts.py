"""The search for a better start, before a model's first fit.

The evidence has local optima, and a gradient method ends in whichever is near its start. So a few starts are worth an
evaluation each. They change only what the user has neither set nor frozen, stay within constraints and the supports of
priors, and are judged by the model's own ``loss``.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from .._parameters import inside
from .._trials import trying
from ..data.rows import Rows
from ..data.spacing import spread
from ..kernels.lowrank import under_scales
from ..kernels.vecchia.metric import distance_parts
from ..observation import is_gaussian
from ..observation.noise import default_floor, noise_module
from ..training import Run
from ..training.bounds import Bounds
from .optima import FEW_INPUTS, best_optima

Start = Mapping[tuple[Any, str], Tensor]
"""Values for some parameters, each named by its module and its attribute, as ``(kernel, "lengthscale")``."""

_FACTORS = (1.0, 3.0, 1 / 3, 1 / 10, 1 / 30, 1 / 100)
_LOW_NOISE = 0.01
"""As a share of the signal variance. Under the default of a quarter, detail passes for noise at any lengthscale."""
MOST_ROWS = 1024


def search_starts(model: Any, kernel: Kernel) -> None:
    """Start the lengthscales of ``kernel``, a part of a GP's, with the noise and the signal variance."""
    is_whole = under_scales(model.kernel)[0] is kernel and type(kernel) in (RBFKernel, MaternKernel)
    optima = list(_optima(model, kernel)) if is_whole else []
    has_seen_all = bool(optima) and len(model._rows) <= MOST_ROWS
    choose_start(model, [*optima, *multiples(model, _present(kernel), vary_noise=not has_seen_all)])


def scan_lengthscales(model: Any, kernel: Kernel) -> None:
    """Multiply the kernel's lengthscales by the best common factor from 3 down to 0.01, with much or little noise."""
    choose_start(model, multiples(model, _present(kernel)))


def choose_lengthscales(model: Any, kernel: Kernel, candidates: Iterable[Tensor]) -> None:
    """Give ``kernel`` its present lengthscales or a candidate, whichever has the lowest loss."""
    choose_start(model, ({(kernel, "lengthscale"): candidate} for candidate in candidates))


def is_unfitted(model: Any) -> bool:
    """Whether ``fit`` has yet to take a step on this model, or on the one that it was loaded or copied from."""
    return len(model.history.losses) < 2


@torch.no_grad()
def leave_bounds(model: Any, run: Run) -> None:
    """Lift parameters off a bound where that lowers the loss, as it may after rows were added.

    On a bound they have no gradient left, and a noise that exact rows put on its floor would stay there for good.
    """
    candidates = [Bounds(model).off_the_edges()]
    holder = noise_module(getattr(model, "likelihood", None))
    if not is_unfitted(model) and hasattr(holder, "raw_noise") and holder.raw_noise.requires_grad:
        floor, noise = holder.raw_noise_constraint.lower_bound, holder.noise
        is_stuck = noise < floor + default_floor(model.dtype)
        if is_stuck.any():
            candidates += [_raw_values({(holder, "noise"): noise + is_stuck * rise}) for rise in (1e-4, _LOW_NOISE)]
    if run.max_iter > 0 and any(candidates):
        run.checkpointed_step("bounds", lambda: _choose_raw_values(model, candidates))


def choose_start(model: Any, starts: Iterable[Start]) -> None:
    """Leave the model as it is or at one of ``starts``, whichever has the lowest loss."""
    _choose_raw_values(model, map(_raw_values, starts))


def adopt_if_better(model: Any, trial: Any) -> None:
    """Give the model the trainable parameters of a copy of it, if they lower its loss."""
    pairs = zip(model.parameters(), trial.parameters(), strict=True)
    _choose_raw_values(model, [{raw: found.detach() for raw, found in pairs if raw.requires_grad}])


@torch.no_grad()
def _choose_raw_values(model: Any, candidates: Iterable[Mapping[Tensor, Tensor]]) -> None:
    """Each member of a batch chooses for itself, unless they share one of the parameters."""
    trials = [{}, *candidates]
    bounds, batch = Bounds(model), model._rows.batch_shape
    bounds.enter()
    present = {raw: raw.clone() for trial in trials for raw in trial}
    apart = bool(batch) and all(raw.shape[: len(batch)] == batch for raw in present)
    best, lowest = dict(present), None
    seen: list[list[Tensor]] = []
    try:
        for trial in trials:
            for raw, value in {**present, **trial}.items():
                raw.copy_(value)
            bounds.enter()
            if any(all(map(torch.equal, present, values)) for values in seen):
                continue
            seen.append([raw.clone() for raw in present])
            with trying():
                loss = _loss(model, apart)
                lowest = torch.full_like(loss, math.inf) if lowest is None else lowest
                for raw in present:
                    best[raw] = raw.where((loss < lowest).view(loss.shape + (1,) * (raw.ndim - loss.ndim)), best[raw])
                lowest = lowest.minimum(loss)
    finally:
        for raw, value in best.items():
            raw.copy_(value)


@torch.enable_grad()  # GPyTorch rounds otherwise without, and the fit is to begin at the very loss that was chosen
def _loss(model: Any, apart: bool) -> Tensor:
    """The loss, or for each member minus its log evidence plus all that priors and a subclass add for the batch."""
    loss = model.loss().detach()
    if apart:
        evidence = model.log_evidence().detach()
        loss = loss + evidence.sum() - evidence
    return loss.nan_to_num(math.inf)


@torch.no_grad()
def take_start(model: Any, start: Start) -> None:
    """Give the model these values, or the nearest that its constraints and priors allow."""
    for raw, value in _raw_values(start).items():
        raw.copy_(value)
    Bounds(model).enter()


def _raw_values(start: Start) -> dict[Tensor, Tensor]:
    """Where several inputs or batch members share a parameter, it takes the mean of their values."""
    values = {}
    for (module, name), value in start.items():
        raw, constraint = getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint", None)
        value = value.to(raw) + torch.zeros_like(raw)
        value = value.sum_to_size(raw.shape) * (raw.numel() / value.numel())
        values[raw] = value if constraint is None else constraint.inverse_transform(inside(constraint, value))
    return values


def _present(kernel: Kernel) -> Start:
    return {(kernel, "lengthscale"): kernel.lengthscale.detach().clone()}


def unset_noise(model: Any) -> Any:
    """The module with the variance of Gaussian noise, if that is learned and still gpyx's or GPyTorch's default."""
    holder = noise_module(model.likelihood)
    raw = getattr(holder, "raw_noise", None)
    if raw is None or not is_gaussian(model.likelihood) or not raw.requires_grad:
        return None
    return holder if model._defaults.untouched(raw) or not raw.any() else None


def _has_few_inputs(model: Any) -> bool:
    """Whether a start may have very little noise.

    With more inputs, one factor on all lengthscales cannot tell noise from the function. A fit that starts with too
    little noise then uses its lengthscales to pass through every row, whereas one with too much sheds the excess.
    """
    return model._x_units.scale.shape[-1] <= FEW_INPUTS


def multiples(model: Any, lengthscales: Start, *, vary_noise: bool = True) -> Iterator[Start]:
    """These lengthscales times each factor, with the present noise, and then with little."""
    holder = unset_noise(model) if vary_noise and _has_few_inputs(model) else None
    noises: list[Start] = [{}]
    if holder is not None:
        floor, signal = holder.raw_noise_constraint.lower_bound, _signal_variance(model)
        noises.append({(holder, "noise"): floor + _LOW_NOISE * signal})
    for noise in noises:
        for factor in _FACTORS:
            yield {**{key: factor * value for key, value in lengthscales.items()}, **noise}


def _signal_variance(model: Any) -> Tensor:
    """The prior variance of a typical row, (..., 1)."""
    kernel = getattr(model.kernel, "local_kernel", model.kernel)
    scale = under_scales(kernel)[1]
    return model._anchor.new_ones(1) if scale is None else scale.detach().unsqueeze(-1)


@torch.no_grad()
def _optima(model: Any, kernel: Kernel) -> Iterator[Start]:
    """The best optima of an exact GP with an RBF kernel, for the rough latent values at a sample of the rows.

    Under a likelihood that is not Gaussian, only their lengthscales carry over.
    """
    rows = model._rows.sample().thinned(MOST_ROWS)
    x, y = model._x_units().standardize(rows.x), model._response.initial_latent(rows)
    x = x[..., next(distance_parts(model.kernel, x))[1]]
    unit, variance = spread(x), y.var(-2, correction=0).mean(-1, keepdim=True)
    if len(rows) < 3 or not (variance > 0).all():
        return
    least, most = (end / variance for end in _noise_range(model, rows, variance))
    size, shared = variance.sqrt(), kernel.lengthscale.shape[-1] == 1
    found = best_optima(x / unit, y / size.unsqueeze(-1), least, most, model.dtype, shared=shared)
    holder, means = unset_noise(model), getattr(model.mean, "base_means", [model.mean])
    for lengthscale, signal, noise, levels in found:
        start = {(kernel, "lengthscale"): lengthscale.unsqueeze(-2) * unit}
        if is_gaussian(model.likelihood):
            others = {(model.kernel, "outputscale"): (signal * variance).squeeze(-1)}
            others |= {
                (mean, "constant"): level for mean, level in zip(means, (levels * size).unbind(-1), strict=False)
            }
            start |= {key: value for key, value in others.items() if _is_unset(model, *key)}
        yield start if holder is None else start | {(holder, "noise"): noise * variance}


def _is_unset(model: Any, module: Any, name: str) -> bool:
    return model._defaults.untouched(getattr(module, f"raw_{name}", None))


def _noise_range(model: Any, rows: Rows, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest noise that an optimum may have, where the latent values have this ``variance``."""
    holder, least, most = unset_noise(model), default_floor(model.dtype) * variance, 2 * variance
    if holder is not None:
        constraint = holder.raw_noise_constraint
        least = (1.01 * constraint.lower_bound.to(variance)).maximum(1e-12 * variance)
        most = (0.99 * constraint.upper_bound.to(variance)).minimum(most).maximum(least)
    elif is_gaussian(model.likelihood):  # the user has set the noise, or knows it
        known = model._add_learned_noise(rows.x, rows.per_row)
        noise = model._get_observation()._noise(model.likelihood, known, rows).mean((-2, -1)).unsqueeze(-1)
        least = most = least.maximum(noise)
    if _has_few_inputs(model):
        return least, most
    share = min(rows.x.shape[-1] / len(rows), 1.0)  # of the rows, which as many lengthscales can explain by chance
    return least.maximum(share * variance / 4).minimum(most), most
