"""A model as a checkpoint sees it: what tells it from other models, and all the state that decides how its fit goes."""

import json
import math
import zlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor, nn

from .._files import on_device
from .._parameters import InitialValues
from .._random import RandomStream
from .._trials import trying
from ..inference.base import WarmStart
from ..linalg import NaturalSites
from .values import alike

_DIGEST_VALUES = 2**20
_DIGEST_ROWS = 2**12


class Resumable:
    """The :class:`gpyx.training.journal.Subject` of any model.

    Beside its ``state_dict``, a model's state is what its modules have as attributes of these kinds: random streams,
    integers whose name ends in ``_seed``, and records of the parameters that it started itself.
    """

    def __init__(self, model: Any) -> None:
        self._model, self.device = model, model.device

    def parameters(self) -> Iterator[Tensor]:
        return self._model.parameters()

    def _attributes(self) -> Iterator[tuple[str, nn.Module, str, Any]]:
        for path, module in self._model.named_modules():
            for name, value in vars(module).items():
                yield f"{path}.{name}".lstrip("."), module, name, value

    def _tensors(self) -> dict[str, Tensor]:
        state = self._model.state_dict(keep_vars=True)
        return {name: value for name, value in state.items() if isinstance(value, Tensor)}

    def _constrained(self) -> dict[str, Tensor]:
        """The hyperparameters. Unlike weights and points, they seldom start at random."""
        return {
            f"{path}.{name}".lstrip("."): parameter
            for path, module in self._model.named_modules()
            for name, parameter in module.named_parameters(recurse=False)
            if isinstance(module, gpytorch.Module) and f"{name}_constraint" in module._constraints
        }

    def data_digest(self) -> int:
        rows = self._model._rows
        count, first = getattr(rows, "local_rows", len(rows)), rows.head().take(slice(0, 1))
        is_large = count > _DIGEST_ROWS and count * (first.x.numel() + first.y.numel()) > _DIGEST_VALUES
        spaced = torch.arange(_DIGEST_ROWS, device="cpu") * (count - 1) // (_DIGEST_ROWS - 1)
        seen = rows.take(spaced if is_large else slice(0, count))
        digest = 0
        for name, table in {"x": seen.x, "y": seen.y, **dict(sorted(seen.per_row.items()))}.items():
            digest = zlib.crc32(repr((name, count, *table.shape)).encode(), digest)
            digest = zlib.crc32(table.detach().cpu().numpy().tobytes(), digest)
        return digest

    def traits(self) -> dict[str, Any]:
        model = self._model
        traits: dict[str, Any] = {path or "the model": type(module).__name__ for path, module in model.named_modules()}
        traits.update({"the dtype": str(model.dtype), "the seed": model._given_seed})
        traits.update((path, value) for path, _, _, value in self._attributes() if type(value) in (float, str))
        for name, tensor in self._tensors().items():
            traits[name] = f"{'trainable' if tensor.requires_grad else 'fixed'} with shape {tuple(tensor.shape)}"
        fixed = {name: value for name, value in self._constrained().items() if not value.requires_grad}
        for path, module in model.named_modules():
            if isinstance(module, Interval | Prior):
                fixed.update(module.named_buffers(path))
        for name, value in fixed.items():  # on a scale where tiny bounds and variances differ by their ratio
            traits[f"the value of {name}"] = (1e6 * value.detach().double()).asinh()
        return traits

    def starting_values(self) -> dict[str, Tensor]:
        tensors = self._constrained() if self._model._given_seed is None else self._tensors()
        return {f"the start of {name}": tensor.detach().clone() for name, tensor in tensors.items()}

    @torch.no_grad()
    def checked_loss(self) -> Tensor:
        warm = [(start, start._sites) for start in self._warm_starts.values()]
        try:
            with trying():
                return self._model.loss().detach()
            return torch.tensor(math.nan, dtype=self._model.dtype)
        finally:
            for start, sites in warm:
                start._sites = sites

    def seeds(self) -> dict[str, Any]:
        seeds: dict[str, Any] = {}
        for path, _, name, value in self._attributes():
            if isinstance(value, RandomStream):
                seeds[path] = json.dumps(value._source.bit_generator.state)
            elif name.endswith("_seed") and type(value) is int:
                seeds[path] = value
        return seeds

    def state(self) -> dict[str, Any]:
        state = {name: tensor.detach().clone() for name, tensor in self._tensors().items()} | self.seeds()
        names = {id(parameter): name for name, parameter in self._model.named_parameters()}
        for path, defaults in self._defaults().items():
            state[path] = {names[id(known)]: start for known, start in defaults._starts if id(known) in names}
        return state

    def load(self, state: dict[str, Any]) -> None:
        present = self._tensors()
        tensors = {name: value for name, value in state.items() if isinstance(value, Tensor)}
        changed = {name: value for name, value in tensors.items() if not alike(value, present.get(name), 0.0)}
        self._model.load_state_dict(changed, strict=False)
        for path, module, name, value in self._attributes():
            if path in state and isinstance(value, RandomStream):
                value._source.bit_generator.state = json.loads(state[path])
            elif path in state and type(value) is int:
                setattr(module, name, state[path])
        for path, defaults in self._defaults().items():
            if path in state:  # by name, as another number of knots is another parameter
                defaults._starts = [(self._model.get_parameter(name), start) for name, start in state[path].items()]

    def row_state(self) -> dict[str, Any]:
        return {path: start._sites and tuple(start._sites) for path, start in self._warm_starts.items()}

    def load_row_state(self, state: dict[str, Any]) -> None:
        for path, sites in state.items():
            self._warm_starts[path]._sites = sites and NaturalSites(*on_device(sites, self.device))

    def _defaults(self) -> dict[str, Any]:
        return {path: value for path, _, _, value in self._attributes() if isinstance(value, InitialValues)}

    @cached_property
    def _warm_starts(self) -> dict[str, WarmStart]:
        return {path: value for path, _, _, value in self._attributes() if isinstance(value, WarmStart)}
