"""PyTorch's modes, in which gpyx gives what it gives outside them: autocast, inference, tracing and ``torch.func``."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def is_transformed() -> bool:
    """Whether a tracer, ``torch.func`` or forward-mode differentiation is following the operations."""
    return torch._C._are_functorch_transforms_active() or torch.jit.is_tracing() or forward_ad._current_level >= 0


def without_autocast(function: Function) -> Function:
    """Let a function compute in the precision of its tensors. A GP's algebra does not survive 16 bits."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        if not torch._C._is_any_autocast_enabled():
            return function(*args, **options)
        with torch._C._DisableAutocast():
            return function(*args, **options)

    return cast(Function, wrapped)


@contextmanager
def ordinary_tensors() -> Iterator[None]:
    """A block whose tensors may outlive the present modes, as a new model's or a cache's do."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if torch._C._is_any_autocast_enabled():
            stack.enter_context(torch._C._DisableAutocast())
        if torch._C._are_functorch_transforms_active():
            stack.enter_context(temporarily_clear_interpreter_stack())
        if torch.jit.is_tracing():
            set_state = torch._C._set_tracing_state  # type: ignore[attr-defined]
            stack.callback(set_state, torch._C._get_tracing_state())
            set_state(None)
        yield


def on_host(tensor: Tensor) -> np.ndarray:
    """Its values for NumPy, also where ``torch.func`` has wrapped it."""
    while torch._C._functorch.is_gradtrackingtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    with ordinary_tensors():
        return tensor.detach().cpu().numpy()


def leave_inference_mode(module: nn.Module) -> None:
    """Let a module that was built under ``torch.inference_mode`` be trained. Its parameters stay the same objects."""
    for tensor in (*module.parameters(), *module.buffers()):
        if not nn.parameter.is_lazy(tensor) and tensor.is_inference():
            ordinary: Tensor = tensor.detach().clone()
            is_parameter = isinstance(tensor, nn.Parameter)
            torch.utils.swap_tensors(tensor, nn.Parameter(ordinary, tensor.requires_grad) if is_parameter else ordinary)
