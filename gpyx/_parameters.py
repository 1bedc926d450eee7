"""Parameters in GPyTorch's manner, written once: a raw tensor with a constraint, a prior and a property that sets it.

It also remembers which parameters still have the starting value that a model gave them, and may be started better.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import GreaterThan, Interval, Positive
from gpytorch.priors import HalfCauchyPrior, HalfNormalPrior, LogNormalPrior, Prior, UniformPrior
from torch import Tensor

from .exceptions import NumericalError

_VALIDATING = (HalfCauchyPrior, HalfNormalPrior, LogNormalPrior, UniformPrior)
"""GPyTorch's priors that check their argument by default."""


class Constrained:
    """A class attribute ``name`` that reads and writes ``raw_name`` through its constraint. See :func:`register`."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._raw = f"raw_{name}"

    def __get__(self, module: gpytorch.Module, owner: type | None = None) -> Tensor:
        if module is None:
            return self  # type: ignore[return-value]
        raw, constraint = getattr(module, self._raw), module.constraint_for_parameter_name(self._raw)
        return raw if constraint is None else constraint.transform(raw)

    def __set__(self, module: gpytorch.Module, value: Any) -> None:
        raw, constraint = getattr(module, self._raw), module.constraint_for_parameter_name(self._raw)
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        module.initialize(**{self._raw: value if constraint is None else constraint.inverse_transform(value)})


def register(
    module: gpytorch.Module,
    name: str,
    value: Tensor,
    *,
    learn: bool = True,
    prior: Prior | None = None,
    constraint: Interval | None = None,
) -> None:
    """Give ``module`` the tensor behind its :class:`Constrained` attribute ``name``, starting at ``value``.

    It is a buffer unless ``learn``. Values that ``constraint`` excludes start just inside it.
    """
    raw = f"raw_{name}"
    value = value.detach().clone(memory_format=torch.contiguous_format)
    if learn:
        module.register_parameter(raw, torch.nn.Parameter(value))
    else:
        module.register_buffer(raw, value)
    if constraint is not None:
        if not learn:
            raise ValueError(f"A constraint on {name} has no effect unless they are learned. Leave it out.")
        module.register_constraint(raw, constraint.to(value))
        if constraint.initial_value is None:
            setattr(module, name, inside(constraint, value))
    if prior is not None:
        add_prior(module, name, prior)


def add_prior(module: gpytorch.Module, name: str, prior: Prior) -> None:
    """Put ``prior`` on the attribute ``name``. Unlike GPyTorch's way by a name, this leaves the module picklable."""
    if not isinstance(prior, Prior):
        raise TypeError(f"The prior on {name} must be a gpytorch.priors.Prior, got {type(prior).__name__}.")
    module.register_prior(f"{name}_prior", prior, partial(_get, name), partial(_set, name))


def _get(name: str, module: gpytorch.Module) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: gpytorch.Module, value: Tensor) -> None:
    setattr(module, name, value)


def inside(constraint: Any, value: Tensor) -> Tensor:
    """``value``, with the entries on or beyond a bound of ``constraint`` moved a little inside it."""
    lower, upper = constraint.lower_bound, constraint.upper_bound
    low, high = (0.01 * (upper - lower).minimum(end.abs().clamp_min(1)).to(value) for end in (lower, upper))
    return torch.where(value <= lower, lower + low, torch.where(value >= upper, upper - high, value))


class _Floor(GreaterThan):
    def __repr__(self) -> str:  # GPyTorch's own raises for a bound of shape (1,)
        return f"GreaterThan({', '.join(f'{bound:.3E}' for bound in self.lower_bound.flatten().tolist())})"


class Ceiling(Interval):
    """An upper bound that a model has set for the sake of its arithmetic, and so may move. It is not the user's."""


def log_scale(lower_bound: Tensor | None = None) -> Interval:
    """A constraint under which the raw parameter is the logarithm of the value less ``lower_bound``, or of the value.

    Unlike under GPyTorch's softplus, a step is then a ratio at any size, so an unused input's lengthscale grows fast.
    """
    if lower_bound is None:
        return Positive(transform=torch.exp, inv_transform=torch.log)
    constraint = _Floor(0.0, transform=torch.exp, inv_transform=torch.log).to(lower_bound)
    constraint.lower_bound = lower_bound.clone()  # the constructor would round it to float32
    return constraint


def minus_log_priors(loss: Tensor, model: gpytorch.Module, *, own_only: bool = False) -> Tensor:
    """``loss`` less the log density of every prior that is registered anywhere in the model, or on it alone."""
    checks = {}
    for name, module, prior, closure, _ in model.named_priors():
        if own_only and module is not model:
            continue
        try:
            value = closure(module)
            if type(prior) in _VALIDATING and prior._validate_args:  # which would wait for the device once or twice
                checks[name] = prior.support.check(prior.transform(value)).all()
                prior = _without_validation(prior)
            loss = loss - prior.log_prob(value).sum()
        except ValueError as error:
            raise NumericalError(f"A parameter is outside the support of {name}: {error}") from error
    if checks and not torch._is_all_true(torch.stack(list(checks.values()))):
        name = next(name for name, inside in checks.items() if not torch._is_all_true(inside))
        raise NumericalError(f"A parameter is outside the support of {name}.")
    return loss


def _without_validation(distribution: Any) -> Any:
    """A twin that shares its tensors."""
    twin = object.__new__(type(distribution))
    vars(twin).update(vars(distribution), _validate_args=False)
    if "base_dist" in vars(twin):
        vars(twin)["base_dist"] = _without_validation(twin.base_dist)
    return twin


def is_unchanged(value: Tensor, start: Tensor | list[float]) -> bool:
    """Whether ``value`` is still ``start``, apart from the rounding of a cast to float32."""
    start = torch.as_tensor(start, dtype=torch.float64, device="cpu")
    return start.shape == value.shape and torch.allclose(start, value.detach().to(start), 1e-6, 1e-7)


class InitialValues:
    """Remembers the parameters that a model started itself, so that ``fit`` improves no start that a user has set."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._starts = [(parameter, parameter.detach().double().cpu().clone()) for parameter in parameters]

    def keep_only(self, parameters: Iterable[Tensor]) -> None:
        """Forget all but these."""
        present = set(parameters)
        self._starts = [entry for entry in self._starts if entry[0] in present]

    def untouched(self, parameter: Tensor) -> bool:
        """Whether ``parameter`` is one of them, is trainable, and still has its starting value."""
        start = next((value for known, value in self._starts if known is parameter), None)
        return start is not None and parameter.requires_grad and is_unchanged(parameter, start)
