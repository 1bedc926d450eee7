"""What the checks share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .._modules import AnyModule, copy_module


def ensure(holds: object, message: str | None) -> None:
    if not holds:
        raise AssertionError(message)


def ensure_close(actual: Tensor, expected: Tensor, message: str, tolerance: float = 1e-8) -> None:
    ensure(actual.shape == expected.shape, f"{message} The shapes are {(*actual.shape,)} and {(*expected.shape,)}.")
    error = (actual - expected).detach().where(actual != expected, 0.0).abs()
    holds = (error <= tolerance * (1 + expected.detach().abs())).all()
    ensure(holds, f"{message} The largest difference is {float(error.max()) if error.numel() else 0:.3g}.")


@contextmanager
def attempt(what: str) -> Iterator[None]:
    """A block in which any error is a broken contract."""
    try:
        yield
    except AssertionError:
        raise
    except Exception as error:
        raise AssertionError(f"{what}, but raised {type(error).__name__}: {error}") from error


def noise_like(like: Tensor, seed: int = 0) -> Tensor:
    """Normal draws that leave the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, generator=generator, dtype=torch.float64, device="cpu").to(like)


@torch.no_grad()
def moved(module: AnyModule, size: float = 0.05) -> AnyModule:
    """A copy in float64 with each trainable parameter off its value, where a symmetry could hide a mistake."""
    with attempt(f"{type(module).__name__} must be copied by copy.deepcopy"):
        module = copy_module(module).double()
    for seed, parameter in enumerate(module.parameters()):
        parameter.add_(size * parameter.requires_grad * noise_like(parameter, seed))
    return module


def ensure_gradients(module: nn.Module, function: Callable[[], Tensor], what: str, tolerance: float = 1e-4) -> None:
    """Compare autograd with a central difference along a random direction, for each trainable parameter."""
    named = {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}
    value = function()
    weights, step = noise_like(value), 1e-6
    total = (weights * value).sum()
    found = torch.autograd.grad(total, [*named.values()], allow_unused=True) if total.requires_grad and named else None
    for place, (name, parameter) in enumerate(named.items()):
        direction, start, ends = noise_like(parameter, place), parameter.data, []
        for change in (step * direction, -step * direction):
            parameter.data = start + change
            ends.append((weights * function()).sum().detach())
        parameter.data = start
        gradient = None if found is None else found[place]
        ensure_close(
            0 * ends[0] if gradient is None else (gradient * direction).sum(),
            (ends[0] - ends[1]) / (2 * step),
            f"The gradient of {what} in {name} must equal finite differences. Look for detach, item, NumPy or no_grad.",
            tolerance,
        )
