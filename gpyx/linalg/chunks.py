"""Cutting per-row tensors into chunks of rows, so that the n × m features are never held at once."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from .._checks import check_count, check_positive
from .memory import device_memory

# Elements in one chunk's widest matrix: a few megabytes stay in a CPU's cache, while a GPU needs far more to be busy.
_CPU_ELEMENTS = 3 * 2**19
_ACCELERATOR_ELEMENTS = 2**27
_MIN_ROWS = 512
_ROW_MULTIPLE = 48
_KEPT_CHUNKS = 2
_BYTES_PER_ELEMENT = 32
"""The work on a chunk holds about four such matrices in float64."""
_DEVICE_SHARE = 1 / 16
"""A GPU with more memory is also faster, so it needs larger chunks to hide the same launches."""
_ASSUMED_MEMORY = 2**34
"""That of an accelerator that does not tell."""


class set_chunk_size:
    """Set how many rows a sparse model works on at once, which trades memory for speed. No result depends on it.

    It applies to all models, from now on or for the length of a ``with`` block. Without arguments it restores the
    default, which is 48 MiB on a CPU, and a sixteenth of the memory on a GPU, up to 4 GiB.

    Args:
        rows: The most rows in a chunk.
        memory: In place of ``rows``, about how many bytes the work on a chunk may take. A model with more features then
            gets fewer rows.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 1000)
        >>> model = gpyx.SSGP(x, torch.sin(x), num_frequencies=10)
        >>> with gpyx.set_chunk_size(rows=100):
        ...     loss = model.loss()
        >>> torch.allclose(loss, model.loss())
        True
    """

    _rows: ClassVar[int | None] = None
    _elements: ClassVar[int | None] = None

    def __init__(self, rows: int | None = None, *, memory: float | None = None) -> None:
        if rows is not None and memory is not None:
            raise ValueError("rows and memory both set the size of a chunk. Give one of them.")
        rows = None if rows is None else check_count("rows", rows)
        elements = None if memory is None else math.ceil(check_positive("memory", memory) / _BYTES_PER_ELEMENT)
        self._before = self._rows, self._elements
        set_chunk_size._rows, set_chunk_size._elements = rows, elements

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        set_chunk_size._rows, set_chunk_size._elements = self._before


def _chosen_rows(width: int) -> int | None:
    """The most rows in a chunk, if the user has set that."""
    elements = set_chunk_size._elements
    return set_chunk_size._rows if elements is None else max(1, elements // max(width, 1))


@cache
def _budget(device: torch.device) -> int:
    if device.type != "cpu":
        memory = device_memory(device) or _ASSUMED_MEMORY
        return int(min(_ACCELERATOR_ELEMENTS, _DEVICE_SHARE * memory / _BYTES_PER_ELEMENT))
    # glibc returns free memory to the system beyond twice the largest block, up to 32 MiB, that it has seen freed.
    # Freeing such a block once, untouched, spares every chunk the page faults of getting its temporaries anew.
    torch.empty(31 * 2**20, dtype=torch.uint8, device=device)
    return _CPU_ELEMENTS


def even_slices(length: int, size: int, multiple: int) -> list[slice]:
    """Equal slices of up to about ``size`` that cover ``length``. They start at multiples that suit vector units."""
    count = max(1, math.ceil(length / size))
    step = multiple * max(1, math.ceil(length / count / multiple))
    return [slice(start, min(start + step, length)) for start in range(0, max(length, 1), step)]


def row_slices(num_rows: int, width: int, device: torch.device, *, fewest: int | None = None) -> list[slice]:
    """Chunks that cover the rows, for work that takes ``width`` elements a row.

    Products with a shared matrix need hundreds of rows at once to be fast. Other work names its ``fewest``.
    """
    if (chosen := _chosen_rows(width)) is not None:
        return even_slices(num_rows, chosen, 1)
    if fewest is not None:
        return even_slices(num_rows, max(min(fewest, _MIN_ROWS), _budget(device) // max(width, 1)), 1)
    return even_slices(num_rows, max(_MIN_ROWS, _budget(device) // max(width, 1)), _ROW_MULTIPLE)


def worth_keeping(num_rows: int, width: int, device: torch.device, *, chunks: int = _KEPT_CHUNKS) -> bool:
    """Whether all rows fill so few ``chunks`` that storing their features beats computing them again."""
    if (chosen := _chosen_rows(width)) is not None:
        return num_rows <= chosen
    return num_rows * width <= chunks * _budget(device)


def broadcast_shapes(*shapes: tuple[int, ...]) -> torch.Size:
    """``torch.broadcast_shapes``, but many times as fast, which shows in small problems."""
    longest = max(shapes, key=len, default=())
    result = list(longest)
    for shape in shapes:
        for axis, size in enumerate(shape, len(result) - len(shape)):
            if result[axis] == 1:
                result[axis] = size
            elif size not in (1, result[axis]):
                return torch.broadcast_shapes(*shapes)  # which raises
    return torch.Size(result)


def take_rows(tensors: Iterable[Tensor], rows: slice) -> tuple[Tensor, ...]:
    """A range of the rows of each tensor. A tensor with one row is shared by all rows, and passes whole."""
    return tuple(tensor if tensor.shape[-2] == 1 else tensor[..., rows, :] for tensor in tensors)


def sum_rows(tensor: Tensor, num_rows: int) -> Tensor:
    """The sum over ``num_rows`` rows, of a tensor that may hold one shared row: (..., n or 1, c) to (..., c)."""
    return tensor.squeeze(-2) * num_rows if tensor.shape[-2] == 1 else tensor.sum(-2)


def map_rows(function: Callable[[slice], Sequence[Tensor]], slices: Sequence[slice]) -> tuple[Tensor, ...]:
    """Join the per-row results of ``function`` over the slices."""
    first = function(slices[0])
    if len(slices) == 1:
        return tuple(first)
    if any(part.requires_grad for part in first):
        return tuple(torch.cat(parts, -2) for parts in zip(first, *map(function, slices[1:]), strict=True))
    # Small results that outlive each chunk's large temporaries would fragment the heap, so they are copied out at once.
    joined = tuple(part.new_empty(*part.shape[:-2], slices[-1].stop, part.shape[-1]) for part in first)
    for index, rows in enumerate(slices):
        for whole, part in zip(joined, function(rows) if index else first, strict=True):
            whole[..., rows, :] = part
    return joined
