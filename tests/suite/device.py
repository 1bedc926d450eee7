"""A simulated accelerator, which fails where a GPU would and counts what a GPU would pay for.

    with simulated() as device:                 # or the fixture ``accelerator``
        model = gpyx.SSGP(x, y, device=device)
        with counting() as work:
            model.loss().backward()
    work.waits, work.launches, work.flops[torch.float64], work.waited.most_common(3)

The device borrows the name ``lazy:0``, a backend that every build of PyTorch knows and has no kernels for. Its tensors
are ordinary ones that carry that label over host memory. A dispatch mode takes the label off an operation's arguments,
lets the CPU compute, and puts it on the results. So the numbers are the CPU's, and autograd, ``Module.to`` and a
default device work as they do anywhere. Nothing stays installed after the block, and the device's tensors cannot be
computed with there: take results out with ``.cpu()``.

It refuses operands on two devices, conversion to NumPy, and a generator of the other device. It has no streams, pinned
memory or memory limit, serves only the thread that entered the block, and does not reach code that asks for CUDA by
name. Sparse tensors stay on the host, and may meet any other.
"""

import functools
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE, HOST = torch.device("lazy", 0), torch.device("cpu")

aten = torch.ops.aten
_HOST_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_set_storage = aten.set_.source_Storage_storage_offset.redispatch
_HostGenerator = torch.Generator
# Every view comes down to one of these. They touch no memory, so the CPU's kernels serve the device too.
_RESTRIDING = [
    getattr(aten, name).default
    for name in ("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex")
] + [aten.set_.source_Storage, aten.set_.source_Storage_storage_offset]

# Operations whose result, or its size, or whose solver's status, the host has to read before it can go on.
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "_linalg_check_errors"),
    *("nonzero", "masked_select", "bincount", "repeat_interleave"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_lstsq", "linalg_pinv", "linalg_matrix_exp"),
}
_IDLE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_local_scalar_dense", "resize_"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_FILLING = {"fill", "fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_", "where"}

# Flops for each element of the result, from the arguments.
_FLOPS = {
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], lambda args: 2 * args[0].shape[-1]),
    **dict.fromkeys(["addmm", "addmm_", "baddbmm", "baddbmm_", "addmv", "addmv_"], lambda args: 2 * args[1].shape[-1]),
    "linalg_cholesky_ex": lambda args: args[0].shape[-1] / 3,
    "linalg_solve_triangular": lambda args: args[0].shape[-1],
    "cholesky_solve": lambda args: 2 * args[1].shape[-1],
    "cholesky_inverse": lambda args: 2 * args[0].shape[-1],
}


@dataclass
class Work:
    """What the device did within a :func:`counting` block."""

    waited: Counter = field(default_factory=Counter)
    """The waits at each ``"module:line"``, which is that of the nearest caller outside PyTorch."""
    launches: int = 0
    """Operations that compute or move something on the device. Views and allocations do not."""
    uploads: int = 0
    """Copies from the host."""
    flops: Counter = field(default_factory=Counter)
    """Those of matrix products, Cholesky factors and solves with them, for each dtype."""

    @property
    def waits(self):
        """How often the host stood still for a value: ``item``, ``bool``, a copy to it, a mask, a solver's status."""
        return self.waited.total()


_counters = []


@contextmanager
def counting():
    """Gives a :class:`Work` that grows until the block ends. Blocks may be nested."""
    _counters.append(Work())
    try:
        yield _counters[-1]
    finally:
        _counters.pop()


@contextmanager
def simulated():
    """Gives the device, which exists until the block ends."""
    with ExitStack() as stack:
        library = stack.enter_context(torch.library._scoped_library("aten", "IMPL"))
        # torch.tensor and repr switch dispatch modes off while they copy.
        library.impl("_to_copy", lambda *args, **kwargs: _run(aten._to_copy.default, args, kwargs), "Lazy")
        for op in _RESTRIDING:
            library.impl(op, functools.partial(op.redispatch, _HOST_KERNELS), "Lazy")
        # As between the CPU and CUDA, a move changes a parameter's data and keeps the object.
        for key in ("Lazy", "AutogradLazy"):
            library.impl("_has_compatible_shallow_copy_type", lambda old, new: True, key)
        for owner, name, value in [
            (torch, "Generator", _Generator),
            (torch, DEVICE.type, _MODULE),
            (torch.random, "_seed_custom_device", _global_generator.manual_seed),
            (Tensor, "_reduce_ex_internal", _pickled),
        ]:
            stack.enter_context(mock.patch.object(owner, name, value, create=True))
        stack.enter_context(mock.patch.object(torch.serialization, "_package_registry", _LOCATIONS))
        stack.callback(_generators.clear)
        _global_generator.manual_seed(torch.initial_seed())
        stack.enter_context(_Mode())
        yield DEVICE


class _Mode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # which would import the compiler

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        traits = _traits(func)
        if traits.composite:  # only inference mode lets these through whole
            with self:
                return func.decompose(*args, **(kwargs or {}))
        return func(*args, **(kwargs or {})) if traits.view else _run(func, args, kwargs or {})


@functools.cache
def _traits(op):
    name, arguments = op.overloadpacket.__name__, op._schema.arguments
    return SimpleNamespace(
        name=name,
        keys=[argument.name for argument in arguments],
        written=[argument.name for argument in arguments if argument.is_write],
        composite=op.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd),
        view=op.is_view or name in ("_unsafe_view", "set_"),
        random=torch.Tag.nondeterministic_seeded in op.tags,
        takes_numbers=torch.Tag.pointwise in op.tags or name in _FILLING | _INDEXING or name.startswith("_foreach"),
    )


def _run(op, args, kwargs):
    """Run one operation, wherever its arguments are."""
    traits, twins, strangers = _traits(op), [], []

    def unlabeled(value):
        if isinstance(value, Tensor):
            if value.is_cpu:
                strangers.append(value)
                return value
            twins.append((value, _host_twin(value)))
            return twins[-1][1]
        return [unlabeled(item) for item in value] if isinstance(value, list | tuple) else value

    host_args, host_kwargs = unlabeled(args), {key: unlabeled(value) for key, value in kwargs.items()}
    destination = kwargs.get("device")
    stays = bool(twins) if destination is None else destination.type == DEVICE.type
    if traits.random:
        _check_generator(host_kwargs.get("generator") or _named(traits, args, kwargs).get("generator"), stays)
    if not twins and not stays:
        return op(*args, **kwargs)
    if twins and strangers:
        _check_operands(op, _named(traits, args, kwargs))
    if destination is not None and stays:
        host_kwargs["device"] = HOST
    if traits.random:
        with _drawing_on_device():
            result = op(*host_args, **host_kwargs)
    else:
        result = op(*host_args, **host_kwargs)
    if _counters:
        _count(traits, args, kwargs, result, stays)

    def labeled(value):
        if not isinstance(value, Tensor):
            return type(value)(map(labeled, value)) if isinstance(value, list | tuple) else value
        for tensor, twin in twins if traits.written else ():
            if value is twin:  # written in place, and perhaps reshaped or resized
                return tensor if _layout(tensor) == _layout(twin) else _point(tensor, twin, _relabeled(twin))
        if not stays or traits.written or value.is_sparse:
            return value
        return _point(_blank(value.dtype, torch.is_inference_mode_enabled()).data, value, _relabeled(value))

    return labeled(result)


def _named(traits, args, kwargs):
    return {**dict(zip(traits.keys, args, strict=False)), **kwargs}


def _check_operands(op, named):
    """The host may give a copy's other end, indices, and single numbers to elementwise operations. Nothing else."""
    traits = _traits(op)
    for key, values in named.items():
        if traits.name == "copy_" or (key == "indices" and traits.name in _INDEXING and not named["self"].is_cpu):
            continue
        for value in values if isinstance(values, list | tuple) else [values]:
            if isinstance(value, Tensor) and value.is_cpu and not value.is_sparse:
                is_number = value.ndim == 0 and traits.takes_numbers and key not in traits.written
                if not is_number:
                    raise RuntimeError(f"{op} got tensors on two devices: {key} is on {value.device}.")


def _count(traits, args, kwargs, result, stays):
    name, waits, uploads, flops = traits.name, 0, 0, {}
    if name in ("copy_", "_to_copy"):
        source, arrives = (args[1], not args[0].is_cpu) if name == "copy_" else (args[0], stays)
        waits, uploads = not arrives, source.is_cpu
    elif name in _INDEXING:
        indices = [index for index in args[1] if index is not None]
        is_fill = name != "index" and len(indices) == 1 and args[2].numel() == 1  # which needs no count of the mask
        waits = 0 if is_fill else sum(index.dtype == torch.bool and not index.is_cpu for index in indices)
        uploads = sum(index.is_cpu for index in indices)
    elif name in _WAITING:
        waits = kwargs.get("output_size") is None
    elif name in _FLOPS:
        first = result[0] if isinstance(result, tuple) else result
        flops = {first.dtype: round(_FLOPS[name](args) * first.numel())}
    crosses = name in ("copy_", "_to_copy") and (waits or uploads)
    for work in _counters:
        work.launches += not (name in _IDLE or crosses)
        work.uploads += uploads
        work.flops.update(flops)
        if waits:
            work.waited[_caller()] += int(waits)


def _caller():
    frame = sys._getframe()
    while (name := frame.f_globals.get("__name__", "")) == __name__ or name.split(".")[0] == "torch":
        frame = frame.f_back
    return f"{name}:{frame.f_lineno}"


# Memory. A storage of the device has the address of a tensor of the host, which it keeps alive as its ``owner``.


def _relabeled(host):
    memory = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), DEVICE, memory.nbytes())
    storage.owner = host
    return storage


def _layout(tensor):
    return tensor.data_ptr(), tensor.shape, tensor.stride()


def _point(tensor, like, storage):
    """Make ``tensor`` the view of ``storage`` that ``like`` is of its own."""
    _set_storage(_HOST_KERNELS, tensor, storage, like.storage_offset(), like.shape, like.stride())
    return tensor


def _host_twin(tensor):
    owner = getattr(tensor.untyped_storage(), "owner", None)
    if owner is None:  # autograd's zeros, or a new tensor that is yet to be given a storage
        return torch.zeros(tensor.shape, dtype=tensor.dtype, device=HOST)
    if owner.dtype == tensor.dtype and not owner.is_complex():
        return owner.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    twin = _point(owner.new_empty(0, dtype=tensor.dtype), tensor, owner.untyped_storage())
    return twin.conj() if tensor.is_conj() else twin._neg_view() if tensor.is_neg() else twin


class _Label(Tensor):
    """Only a subclass can be made on a device without kernels. It hands its label on to a plain tensor."""

    __torch_dispatch__ = classmethod(lambda *args: True)  # it is only ever asked whether it may


@functools.cache
def _blank(dtype, for_inference):
    tensor = torch.empty(0, dtype=dtype, device=HOST)
    tensor.data = Tensor._make_wrapper_subclass(_Label, (0,), dtype=dtype, device=DEVICE)
    return tensor


def _restored(storage, location):
    """For ``map_location``."""
    if location.startswith(DEVICE.type):
        return torch.empty(0, dtype=torch.uint8, device=HOST).set_(storage).to(DEVICE).untyped_storage()
    return None


_LOCATIONS = [(0, lambda storage: None, _restored), *torch.serialization._package_registry]


def _pickled(tensor, protocol, plain=Tensor._reduce_ex_internal):
    """A pickle holds the values and the device's name, which ``map_location`` can replace."""
    if tensor.device != DEVICE:
        return plain(tensor, protocol)
    stored = tensor.detach().cpu(), tensor.dtype, str(DEVICE), tensor.requires_grad
    return torch._utils._rebuild_device_tensor_from_cpu_tensor, stored


# Random numbers. The device has generators of its own, and a global one that is not the host's.

_global_generator, _generators = _HostGenerator(), {}
_MODULE = SimpleNamespace(
    is_available=lambda: True,
    device_count=lambda: 1,
    current_device=lambda: 0,
    synchronize=lambda device=None: None,
    get_rng_state=lambda device=None: _global_generator.get_state(),
    set_rng_state=lambda state, device=None: _global_generator.set_state(state),
)


class _Generator(_HostGenerator):
    device = DEVICE

    def __new__(cls, device=HOST):
        if torch.device(device).type != DEVICE.type:
            return _HostGenerator(device)
        generator = super().__new__(cls)
        return _generators.setdefault(generator._cdata, generator)


def _check_generator(generator, on_device):
    if generator is not None and (generator._cdata in _generators) != on_device:
        raise RuntimeError(f"A draw on {DEVICE if on_device else HOST} got a generator of the other device.")


@contextmanager
def _drawing_on_device():
    """The CPU's kernels draw from the host's global generator, so the device's takes its place meanwhile."""
    host = torch.get_rng_state()
    torch.set_rng_state(_global_generator.get_state())
    try:
        yield
    finally:
        _global_generator.set_state(torch.get_rng_state())
        torch.set_rng_state(host)
