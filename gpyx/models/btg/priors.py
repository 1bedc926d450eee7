"""Which parameters are integrated, under which priors, and in which coordinates.

Each parameter is mapped from its bounds onto the real line, and there centred and scaled by its prior. In these
coordinates u a default prior is standard normal, and a user's prior nearly so, which is what the rules are made for.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from ..._modules import swapped
from ...priors import HierarchicalLengthscalePrior

_SUMMED_PRIORS = gpytorch.priors.HorseshoePrior, HierarchicalLengthscalePrior
"""They have no event shape, yet are no plain density of each entry."""
NOISE_MEDIAN = 0.05
_NOISE_SPREAD = 2.5
_LENGTHSCALE_SPREAD = 0.7
_COMMON_LENGTHSCALE_SPREAD = 1.0
_TRANSFORM_SPREAD = 1.0
_GRID_POINTS = 801
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class _Link(NamedTuple):
    """A map of the real line onto the values between two bounds, either of which may be ``None``."""

    lower: Tensor | None
    upper: Tensor | None

    def narrowed(self, bounds: Any, like: Tensor) -> "_Link":
        """The link within those of a constraint or a support too."""
        ends = []
        for own, name, tighter in zip(
            self, ("lower_bound", "upper_bound"), (torch.maximum, torch.minimum), strict=True
        ):
            end = torch.as_tensor(getattr(bounds, name, math.inf), dtype=torch.float64, device=like.device)
            ends.append(own if not end.isfinite().all() else end if own is None else tighter(own, end))
        return _Link(*ends)

    def value(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the logarithm of its derivative."""
        lower, upper = self
        if lower is not None and upper is not None:
            share = torch.special.ndtr(free).clamp(1e-12, 1 - 1e-12)
            return lower + (upper - lower) * share, (upper - lower).log() - free.square() / 2 - _LOG_ROOT_TWO_PI
        if lower is not None:
            return lower + free.clamp(-80, 80).exp(), free.where(free < 80, -math.inf)
        if upper is not None:
            return upper - free.clamp(-80, 80).exp(), free.where(free < 80, -math.inf)
        return free, torch.zeros_like(free)

    def free(self, value: Tensor) -> Tensor:
        lower, upper = self
        if lower is not None and upper is not None:
            return torch.special.ndtri((value - lower) / (upper - lower))
        return (value - lower).log() if lower is not None else value if upper is None else (upper - value).log()


@dataclass(frozen=True)
class Coordinates:
    """One parameter, whose free value is centre + spread · u + common · mean(u). Tensors are (..., *batch, *own)."""

    name: str
    own: torch.Size
    constraint: Any
    link: _Link
    centre: Tensor | float = 0.0
    spread: Tensor | float = 1.0
    common: float = 0.0
    prior: Any = None
    """The user's prior, if it is on each entry of the value."""
    default: bool = True

    def constrained(self, raw: Tensor) -> Tensor:
        return raw if self.constraint is None else self.constraint.transform(raw)

    def raw(self, value: Tensor) -> Tensor:
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def _sum(self, tensor: Tensor) -> Tensor:
        return tensor.flatten(-len(self.own)).sum(-1) if self.own else tensor

    def _mean(self, tensor: Tensor) -> Tensor:
        return self._sum(tensor)[(..., *[None] * len(self.own))] / self.own.numel()

    def value(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the log density of u, but for priors that :class:`Space` evaluates."""
        value, log_slope = self.link.value(self.centre + self.spread * u + self.common * self._mean(u))
        if self.default:
            return value, self._sum(-u.square() / 2 - _LOG_ROOT_TWO_PI)
        density = self._sum(log_slope + (self.spread + torch.zeros_like(u)).log())
        return value, density if self.prior is None else density + self._sum(self.prior.log_prob(value))

    def of(self, raw: Tensor) -> Tensor:
        """The coordinates u of a raw parameter value."""
        offset = self.link.free(self.constrained(raw).double()) - self.centre
        return (offset - self.common / (self.spread + self.common) * self._mean(offset)) / self.spread

    @torch.no_grad()
    def under(self, prior: Any, like: Tensor) -> "Coordinates":
        """The coordinates in which a prior on each entry has mean 0 and variance 1, found on ever finer grids."""
        link = self.link.narrowed(prior.support, like)
        axis = torch.linspace(-1, 1, _GRID_POINTS, dtype=torch.float64, device=like.device).view(-1, *[1] * like.ndim)
        grid = (15 * axis).sinh().expand(-1, *like.shape)
        for _ in range(3):
            value, log_slope = link.value(grid)
            cells = torch.gradient(grid, dim=0)[0]
            shares = (prior.log_prob(value) + log_slope + cells.log()).nan_to_num(-math.inf, -math.inf).softmax(0)
            centre = (shares * grid).sum(0)
            spread = (shares * ((grid - centre).square() + cells.square() / 12)).sum(0).sqrt()
            grid = centre + 12 * spread * axis
        return replace(self, link=link, centre=centre, spread=spread, common=0.0, prior=prior, default=False)


class _Factor(NamedTuple):
    name: str
    module: gpytorch.Module
    prior: Any
    closure: Callable[[Any], Tensor]
    reads: list[str]


def _factors(model: gpytorch.Module, trainable: Mapping[str, Tensor]) -> list[_Factor]:
    """The user's priors that depend on a trainable parameter."""
    found = []
    for name, module, prior, closure, _ in model.named_priors():
        with torch.inference_mode(False), torch.enable_grad():
            leaves = {key: parameter.detach().clone().requires_grad_() for key, parameter in trainable.items()}
            with swapped(model, leaves):
                total = closure(module).sum()
            if total.requires_grad:
                gradients = torch.autograd.grad(total, list(leaves.values()), allow_unused=True)
                reads = [key for key, gradient in zip(leaves, gradients, strict=True) if gradient is not None]
                found += [_Factor(name, module, prior, closure, reads)] if reads else []
    return found


def _is_on_each_entry(factor: _Factor, value: Tensor) -> bool:
    given = factor.closure(factor.module)
    plain = len(factor.reads) == 1 and given.shape == value.shape and torch.equal(given, value)
    return plain and not factor.prior.event_shape and not isinstance(factor.prior, _SUMMED_PRIORS)


class Space:
    """The integrated parameters of a model, as one vector u of shape (..., *batch, size), with the kernel's first.

    They are the ``trainable`` ones that have a prior. Without the user's, the transform's parameters have one around
    their ``starts``, and so have the noise, and each constrained number or vector of the kernel.
    """

    def __init__(
        self,
        model: gpytorch.Module,
        trainable: Collection[str],
        batch: torch.Size,
        starts: Mapping[str, Tensor],
        x_scale: Tensor,
    ) -> None:
        self._model, self._batch, self._x_scale = model, batch, x_scale
        parameters = {name: value for name, value in model.named_parameters() if name in trainable}
        self._factors = _factors(model, parameters)
        self.parts: list[Coordinates] = []
        for name in sorted(parameters, key=is_of_transform):
            part = self._default(name, parameters[name], starts.get(name))
            value, given = part.constrained(parameters[name]), [f for f in self._factors if name in f.reads]
            if len(given) == 1 and _is_on_each_entry(given[0], value):
                self._factors = [factor for factor in self._factors if factor is not given[0]]
                self.parts.append(part.under(given[0].prior, value))
            elif given:
                self.parts.append(replace(part, common=0.0, default=False))
            elif is_of_transform(name) or (
                part.constraint is not None and part.own.numel() == max(part.own, default=1)
            ):
                self.parts.append(part)
        self.size = sum(part.own.numel() for part in self.parts)

    def _default(self, name: str, parameter: Tensor, start: Tensor | None) -> Coordinates:
        path, _, key = name.rpartition(".")
        owner = self._model.get_submodule(path)
        constraint = getattr(owner, "_constraints", {}).get(f"{key}_constraint")
        is_noise = name.startswith("likelihood.")
        batch_dims = len(getattr(owner, "_batch_shape", getattr(owner, "batch_shape", ())))
        if isinstance(owner, gpytorch.kernels.ScaleKernel):  # whose scale has the batch of its base too
            batch_dims = len(owner.batch_shape)
        own = parameter.shape[-1:] if is_noise else parameter.shape[batch_dims:]
        part = Coordinates(name, own, constraint, _Link(None, None).narrowed(constraint, parameter))
        if start is not None:
            return replace(part, centre=part.link.free(part.constrained(start).double()), spread=_TRANSFORM_SPREAD)
        if part.link.upper is not None or part.link.lower is None:
            return part
        if is_noise:
            return replace(part, centre=math.log(NOISE_MEDIAN), spread=_NOISE_SPREAD)
        if key != "raw_lengthscale":
            return part
        seen = owner.ard_num_dims or (self._x_scale.shape[-1] if owner.active_dims is None else len(owner.active_dims))
        centre = (seen * self._x_scale.double().square().mean(-1, keepdim=True)).log() / 2
        along = math.hypot(_LENGTHSCALE_SPREAD, _COMMON_LENGTHSCALE_SPREAD * math.sqrt(own.numel()))
        return replace(part, centre=centre, spread=_LENGTHSCALE_SPREAD, common=along - _LENGTHSCALE_SPREAD)

    def current(self) -> Tensor:
        """The u of the model's parameters, (*batch, size). It is not finite outside a prior's support."""
        parts = [part.of(self.raw_of(part)) for part in self.parts]
        flat = [u.reshape(*self._batch, -1) for u in parts]
        return torch.cat([self._x_scale.new_zeros(*self._batch, 0, dtype=torch.float64), *flat], -1)

    @torch.no_grad()
    def enter_support(self) -> None:
        """Move each parameter that lies outside the support of its prior to the middle of that prior."""
        for part in self.parts:
            raw = attrgetter(part.name)(self._model)
            if part.prior is not None:
                middle = part.raw(part.value(torch.zeros_like(raw, dtype=torch.float64))[0])
                raw.copy_(raw.where(part.of(raw).isfinite(), middle))

    def raw_of(self, part: Coordinates) -> Tensor:
        """The model's raw value of one parameter, (*batch, *own)."""
        return attrgetter(part.name)(self._model).expand((*self._batch, *part.own))

    def at(self, u: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The raw parameters at points u, (nodes, *batch, size), and the log prior density of u."""
        raws, density = {}, u.new_zeros(u.shape[:-1])
        for part, own in zip(self.parts, u.split([part.own.numel() for part in self.parts], -1), strict=False):
            value, log_density = part.value(own.reshape(u.shape[:-1] + part.own))
            raws[part.name], density = part.raw(value).to(self.raw_of(part).dtype), density + log_density
        for name, module, prior, closure, _ in self._factors:
            with swapped(self._model, raws):  # as a prior's closure may hold the model itself
                terms = prior.log_prob(closure(module))
                if isinstance(prior, HierarchicalLengthscalePrior):  # whose density is of the logarithms
                    terms = terms - closure(module).log().sum(-1)
            if terms.shape[: density.ndim] != density.shape:
                raise ValueError(f"The prior {name} must keep leading batch dimensions of the parameters apart.")
            density = density + terms.reshape(*density.shape, -1).sum(-1)
        return raws, density


def is_of_transform(name: str) -> bool:
    """Whether the parameter of this name leaves the covariance alone."""
    return name.startswith("transform.")
