"""The processes that share a model's rows, and the few things that they tell each other.

All ranks run the same program on the same parameters. A value is either a rank's own or the same on all of them, and
:meth:`Group.sum` makes the second kind from the first. A backward pass gives each rank the gradient through its own
rows, and :meth:`Group.sharing` adds those up at the parameters.

Every exchange begins with one of a fixed size, in which a rank that has failed says so. That is how an error on one
rank is raised on all, wherever the others are waiting.
"""

import functools
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ._modules import Slots
from .exceptions import NumericalError

Value = TypeVar("Value")
Class = TypeVar("Class", bound=type)

_SHARED_ERRORS = (NumericalError, torch.linalg.LinAlgError, ValueError, TypeError, MemoryError, OSError)
_OBJECTS, _NOTHING = -1, -2


@dataclass(frozen=True)
class Group:
    """The ranks of ``handle``, a ``torch.distributed`` process group. Without one, every method is trivial."""

    handle: Any = None
    counts: bool = True
    """Whether this rank's values count in sums. One without rows works on copies of others', and adds nothing."""
    leads: bool = True
    """Whether this is the first rank that counts."""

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
        return cls(process_group, leads=dist.get_rank(process_group) == 0)

    def holding(self, sizes: Sequence[int]) -> "Group":
        """The same processes, when each has that many rows."""
        first = next(rank for rank, size in enumerate(sizes) if size)
        return replace(self, counts=sizes[self.rank] > 0, leads=first == self.rank)

    @property
    def alone(self) -> bool:
        return self.handle is None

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
        return flag if self.alone else bool(self._reduce([torch.tensor(float(flag))], True)[0])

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
        if not self.alone and tensors:
            for tensor, value in zip(tensors, self._reduce(tensors, self.rank == 0), strict=True):
                if not torch.equal(tensor, value):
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

    def _meet(self, size: int, error: Exception | None = None) -> None:
        """Tell the others what comes next, or the ``error``, and raise if any rank has failed or is elsewhere."""
        header = torch.tensor([error is not None, size, -size], device=self._device())
        self._call(dist.all_reduce, header, dist.ReduceOp.MAX)
        failed, most, least = header.tolist()
        if failed:
            kind = next((i for i, known in enumerate(_SHARED_ERRORS) if isinstance(error, known)), None)
            text = str(error) if kind is not None else f"{type(error).__name__}: {error}"
            reports = self._gather(None if error is None else (kind, text))
            rank, (kind, text) = next((rank, report) for rank, report in enumerate(reports) if report is not None)
            if error is None or reports[self.rank] != (kind, text):
                cause, error = error, (RuntimeError if kind is None else _SHARED_ERRORS[kind])(f"Rank {rank}: {text}")
                error.__cause__ = cause
            raise _on_all_ranks(error)
        if most != -least:
            raise _on_all_ranks(
                RuntimeError(
                    "The processes are out of step. Every rank must build the same model, and make the same calls of "
                    "fit, loss, log_evidence, loo and condition_on, and of predict after the model has changed."
                )
            )

    def _reduce(self, tensors: Sequence[Tensor], counts: bool) -> list[Tensor]:
        """The sums, in float64, over the ranks whose value ``counts``."""
        device, sizes = self._device(), [tensor.numel() for tensor in tensors]
        flat = torch.cat([tensor.detach().reshape(-1).to(device, torch.float64) for tensor in tensors])
        if not counts:
            flat.zero_()
        self._meet(len(flat))
        self._call(dist.all_reduce, flat)
        return [part.view(like.shape).to(like) for part, like in zip(flat.split(sizes), tensors, strict=True)]

    def _gather(self, value: Any) -> list[Any]:
        values = [None] * self.size
        self._call(dist.all_gather_object, values, value)
        return values

    def _call(self, collective: Callable[..., Any], *arguments: Any) -> None:
        try:
            collective(*arguments, group=self.handle)
        except RuntimeError as error:
            message = f"Rank {self.rank} lost another process, which has ended or did not answer in time: {error}"
            raise _on_all_ranks(RuntimeError(message)) from error

    def _device(self) -> torch.device:
        """Where the backend wants its tensors."""
        if "nccl" in str(dist.get_backend(self.handle)):
            return torch.device("cuda", torch.cuda.current_device())
        return torch.device("cpu")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Group":
        return self

    def __reduce__(self) -> Any:
        if self.alone:
            return "ALONE"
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
