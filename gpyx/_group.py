"""The processes that share a model's rows, and the few things that they tell each other.

All ranks run the same program on the same parameters. A value is either a rank's own or the same on all of them, and
:meth:`Group.sum` makes the second kind from the first. A backward pass gives each rank the gradient through its own
rows, and :meth:`Group.sharing` adds those up at the parameters.

Every exchange begins with one of a fixed size, in which a rank that has failed says so. That is how an error on one
rank is raised on all, wherever the others are waiting. Short sums travel in that first one, and need no second.
"""

import functools
import pickle
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor, nn

from ._modules import Slots
from .exceptions import NumericalError

if dist.is_available() and not dist.is_initialized():
    # This module's functions have the world's group as a default argument, and PyTorch loads it with the first
    # optimiser. Loaded then, it would keep that group and its threads beyond destroy_process_group, and a thread that
    # frees a tensor while the interpreter exits aborts the process. Loaded now, its defaults are None.
    import torch.distributed.nn

Value = TypeVar("Value")
Class = TypeVar("Class", bound=type)

NO_ANSWER = (NumericalError, torch.linalg.LinAlgError, NanError, NotPSDError)
"""The errors for which a fit rejects a step."""
_SHARED_ERRORS = (*NO_ANSWER, torch.OutOfMemoryError, ValueError, TypeError, MemoryError, OSError)
"""Those that keep their type on the other ranks, so that a handler runs on all or on none."""
_OBJECTS, _NOTHING = -1, -2
_SHORT = 125
_SIZES = 1_000_003
"""Sizes are compared modulo this, so that sums of their squares are exact in float64."""
_CPU = torch.device("cpu")
_BACKENDS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
"""Each group's CPU backend, kept until just after the group has gone. Whichever goes last waits for gloo's threads,
which need the GIL to free a tensor. A backend releases it meanwhile, but PyTorch 2.6's group does not, and hangs."""


@dataclass(frozen=True)
class Group:
    """The ranks of a ``torch.distributed`` process group. Without one, every method is trivial."""

    reference: weakref.ref[Any] | None = None
    """Weak, so that ``destroy_process_group`` ends the group's threads, which could abort the interpreter's exit."""
    counts: bool = True
    """Whether this rank's values count in sums. One without rows works on copies of others', and adds nothing."""
    leads: bool = True
    """Whether this is the first rank that counts."""
    device: torch.device = _CPU
    """Where the backend wants its tensors."""

    @classmethod
    def of(cls, process_group: Any) -> "Group":
        """The group of a user's ``process_group=``."""
        if process_group is None:
            return ALONE
        if not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be a torch.distributed group that this process belongs to, such as "
                f"torch.distributed.group.WORLD after init_process_group, got {process_group!r}."
            )
        leads, device = dist.get_rank(process_group) == 0, _exchange_device(process_group)
        if _CPU in process_group._device_types:
            _BACKENDS[process_group] = process_group._get_backend(_CPU)
        return cls(weakref.ref(process_group), leads=leads, device=device)

    def holding(self, sizes: Sequence[int]) -> "Group":
        """The same processes, when each has that many rows."""
        first = next(rank for rank, size in enumerate(sizes) if size)
        return replace(self, counts=sizes[self.rank] > 0, leads=first == self.rank)

    @property
    def alone(self) -> bool:
        return self.reference is None

    @property
    def handle(self) -> Any:
        """The process group itself."""
        if self.reference is None:
            return None
        if (handle := self.reference()) is None or not dist.is_initialized():
            message = "This needs the other processes, but their group has been destroyed. Do it before that."
            raise _on_all_ranks(RuntimeError(message))
        return handle

    @property
    def rank(self) -> int:
        return 0 if self.alone else dist.get_rank(self.handle)

    @property
    def size(self) -> int:
        return 1 if self.alone else dist.get_world_size(self.handle)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of the ranks' tensors. Its gradient goes to this rank's."""
        return tensor if self.alone else self.sums([tensor])[0]

    def sums(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Several sums in one exchange."""
        return tensors if self.alone else _Sum.apply(self, *tensors)

    def once(self, tensor: Tensor) -> Tensor:
        """A value that all ranks have, with its gradient on one of them."""
        return tensor if self.leads else tensor.detach()

    def settled(self, tensor: Tensor) -> Tensor:
        """A value that all ranks have up to rounding, made the same to the last bit, so that they decide alike."""
        if self.alone:
            return tensor
        return self._reduce([tensor.detach()], self.leads)[0] + (tensor - tensor.detach())

    def any(self, flag: bool) -> bool:
        """Whether any rank's flag is set."""
        return flag if self.alone else bool(self._reduce([torch.tensor(float(flag), device=_CPU)], True)[0])

    def all(self, flag: bool) -> bool:
        """Whether every rank's flag is set."""
        return not self.any(not flag)

    def gather(self, value: Value) -> list[Value]:
        """Each rank's small object. Tensors in it should be on the CPU."""
        if self.alone:
            return [value]
        message = pickle.dumps(value)  # first, so that an object that cannot travel is an error like any other
        self._meet(_OBJECTS)
        return [pickle.loads(part) for part in self._gather(message)]

    def broadcast(self, value: Value) -> Value:
        """Rank 0's object."""
        first: Any = self.gather(value if self.rank == 0 else None)[0]
        return value if self.rank == 0 else first

    @torch.no_grad()
    def synchronize(self, tensors: Sequence[Tensor]) -> None:
        """Give these tensors rank 0's values."""
        if self.alone or not tensors:
            return
        if all(tensor.is_floating_point() for tensor in tensors):
            values = self._reduce(tensors, self.rank == 0)
        else:  # which a sum in float64 could round
            values = self.broadcast([tensor.to(_CPU, copy=True) for tensor in tensors])
        for tensor, value in zip(tensors, values, strict=True):
            if not torch.equal(tensor, value := value.to(tensor.device)):
                tensor.data = value.clone()

    def agreement(self) -> AbstractContextManager[None]:
        """A block that all ranks leave together: all as usual, or all with the error of the first that had one."""
        return nullcontext() if self.alone else self._agreement()

    def sharing(self, module: nn.Module) -> AbstractContextManager[None]:
        """A block in which the gradients that reach the module's parameters are summed over the ranks."""
        if self.alone or not torch.is_grad_enabled():
            return nullcontext()
        slots = Slots(module).trainable()
        return slots.holding(_Shared.apply(self, *slots.tensors())) if slots.tensors() else nullcontext()

    @contextmanager
    def _agreement(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not hasattr(error, "_on_all_ranks"):
                self._meet(_NOTHING, error)
            raise
        self._meet(_NOTHING)

    def _meet(self, size: int, error: Exception | None = None, short: Tensor | None = None) -> Tensor:
        """Tell the others what comes next, or the ``error``, and raise if any rank has failed or is elsewhere.

        Returns the sum of the ranks' ``short`` vectors, padded with zeros.
        """
        size %= _SIZES
        header = [error is not None, size, size**2, *[0] * _SHORT]
        message = torch.tensor(header, dtype=torch.float64, device=self.device)
        if short is not None:
            message[3 : 3 + len(short)] = short
        self._call(dist.all_reduce, message)
        failed, total, squares = message[:3].tolist()
        if failed:
            kind = next((i for i, known in enumerate(_SHARED_ERRORS) if isinstance(error, known)), None)
            text = str(error) if kind is not None else f"{type(error).__name__}: {error}"
            reports = self._gather(None if error is None else (kind, text))
            rank, (kind, text) = next((rank, report) for rank, report in enumerate(reports) if report is not None)
            if error is None or reports[self.rank] != (kind, text):
                cause, error = error, (RuntimeError if kind is None else _SHARED_ERRORS[kind])(f"Rank {rank}: {text}")
                error.__cause__ = cause
            raise _on_all_ranks(error)
        if (total, squares) != (self.size * size, self.size * size**2):  # only equal sizes have no variance
            raise _on_all_ranks(
                RuntimeError(
                    "The processes are out of step. Every rank must build the same model, and make the same calls of "
                    "fit, loss, log_evidence, loo and condition_on, and of predict after the model has changed."
                )
            )
        return message[3:]

    def _reduce(self, tensors: Sequence[Tensor], counts: bool) -> list[Tensor]:
        """The sums, in float64, over the ranks whose value ``counts``."""
        sizes = [tensor.numel() for tensor in tensors]
        flat = torch.cat([tensor.detach().reshape(-1).to(self.device, torch.float64) for tensor in tensors])
        if not counts:
            flat.zero_()
        if len(flat) <= _SHORT:
            flat = self._meet(len(flat), short=flat)[: len(flat)]
        else:
            self._meet(len(flat))
            self._call(dist.all_reduce, flat)
        return [part.view(like.shape).to(like) for part, like in zip(flat.split(sizes), tensors, strict=True)]

    def _gather(self, value: Any) -> list[Any]:
        values = [None] * self.size
        # Objects travel from the current GPU, whichever the group is bound to.
        with torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext():
            self._call(dist.all_gather_object, values, value)
        return values

    def _call(self, collective: Callable[..., Any], *arguments: Any) -> None:
        handle = self.handle
        try:
            collective(*arguments, group=handle)
        except RuntimeError as error:
            cause = "lost another process, which has ended or did not answer in time"
            if self.device.type == "cuda":
                cause += f", or shares {self.device} with one, for want of torch.cuda.set_device"
            message = f"Rank {self.rank} {cause}: {error}"
            raise _on_all_ranks(RuntimeError(message)) from error

    def __deepcopy__(self, memo: dict[int, Any]) -> "Group":
        return self

    def __reduce__(self) -> Any:
        if self.alone:
            return Group, ()
        raise TypeError("A model in a process group holds a part of its rows, and cannot be pickled. Use its save.")


ALONE = Group()


def built_together(cls: Class) -> Class:
    """Make an error anywhere in this model's constructor one on all ranks of its ``process_group=``."""
    init = cls.__init__  # type: ignore[misc]

    @functools.wraps(init)
    def together(self: Any, *args: Any, **options: Any) -> None:
        with Group.of(options.get("process_group")).agreement():
            init(self, *args, **options)

    cls.__init__ = together  # type: ignore[misc]
    return cls


def _exchange_device(handle: Any) -> torch.device:
    # Not get_backend, which says "undefined" if init_process_group was left to choose, as it does NCCL beside a GPU.
    backends = dict(pair.split(":") for pair in dist.get_backend_config(handle).split(","))
    if "cpu" in backends and backends.get("cuda") != "nccl":
        return _CPU
    kind = "cuda" if "cuda" in backends else next(iter(backends))
    return handle.bound_device_id or torch.device(kind, torch.get_device_module(kind).current_device())


def _on_all_ranks(error: Exception) -> Exception:
    vars(error)["_on_all_ranks"] = True
    return error


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Group, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(total.clone() for total in group._reduce(tensors, group.counts))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *gradients


class _Shared(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Group, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.group = group
        return tuple(tensor.clone() for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("The evidence of several processes has no second derivative. Drop create_graph.")
        return None, *ctx.group._reduce(gradients, ctx.group.counts)
