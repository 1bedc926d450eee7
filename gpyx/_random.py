"""Random numbers that are repeatable, and that leave the global generators of PyTorch and NumPy alone."""

import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import torch
from torch import Tensor

from ._checks import check_count
from ._modes import on_host


def forked_generators(device: torch.device) -> AbstractContextManager[None]:
    """A block after which the global generators of the host and of ``device`` are as they were before it."""
    if device.type == "cpu":
        return torch.random.fork_rng(devices=[])
    return torch.random.fork_rng(devices=[device], device_type=device.type)


class RandomStream:
    """A private, repeatable source of seeds.

    Without a ``seed`` it starts from the state of PyTorch's global generator, which it reads and does not advance, so
    ``torch.manual_seed`` makes a program repeatable.
    """

    def __init__(self, seed: int | None = None) -> None:
        if seed is None:
            seed = zlib.crc32(on_host(torch.get_rng_state()).tobytes())
        self._source = np.random.default_rng(check_count("seed", seed, minimum=0))

    def seed(self) -> int:
        """The next seed."""
        return int(self._source.integers(2**31))

    def numpy(self) -> np.random.Generator:
        """A new NumPy generator. Starting values use it, so that they are the same on every device."""
        return np.random.default_rng(self.seed())

    def generator(self, device: torch.device) -> torch.Generator:
        """A new PyTorch generator on ``device``."""
        return torch.Generator(device).manual_seed(self.seed())

    @contextmanager
    def as_global(self, device: torch.device) -> Iterator[None]:
        """A block in which the global generator of ``device`` follows this stream. Distributions take no other."""
        state = self.generator(device).get_state()
        with forked_generators(device):
            if device.type == "cpu":
                torch.set_rng_state(state)
            else:
                torch.get_device_module(device).set_rng_state(state, device)
            yield

    def unless(self, seed: int | None) -> "RandomStream":
        """This stream, or a new one if the caller gave a ``seed``."""
        return self if seed is None else RandomStream(seed)

    def normal(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """Standard normal draws with the dtype and device of ``like``."""
        return torch.randn(shape, generator=self.generator(like.device), dtype=like.dtype, device=like.device)
