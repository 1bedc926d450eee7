"""An encoder as a part of a model, and the mark on rows that it has encoded already."""

import zlib
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._arrays import Names
from ..data.units import Units
from .encoder import Encoder, read_training_table
from .encoding import Encoding
from .table import Table
from .target import read_target


@dataclass(frozen=True)
class Encoded:
    """Features, (..., n, d'), for a method of a model that would otherwise take them for a raw table."""

    x: Tensor


def _encoder_with(encoding: Encoding) -> Encoder:
    encoder = Encoder(**encoding.options._asdict())
    encoder._encoding = encoding
    return encoder


class AttachedEncoder(nn.Module):
    """The encoding that a model's rows are in. It stays as it is if the user fits their encoder again.

    Its only state in a ``state_dict`` is a checksum of the features' names, as parameters suit no other features.
    """

    checksum: Tensor

    def __init__(self, encoding: Encoding, encoder: Encoder | None = None) -> None:
        super().__init__()
        self.encoding, self._encoder = encoding, encoder or _encoder_with(encoding)
        self.register_buffer("checksum", torch.tensor(zlib.crc32(repr(self.names).encode()), device="cpu"))

    @classmethod
    def for_training(cls, encoder: Any, x: Any, y: Any) -> tuple[Self, Tensor]:
        """The part for a new model, and its encoded rows. ``encoder`` does not change before :meth:`share_fit`."""
        if not isinstance(encoder, Encoder):
            raise TypeError(f"encoder must be a gpyx.Encoder(), got {encoder!r}.")
        table, encoding = read_training_table(x), encoder._encoding
        if encoding is None:
            encoding = Encoding.fit(encoder._options, table, y)
        else:
            read_target(y)
        return cls(encoding, encoder), encoding.encode(table, training=True).detach()

    def share_fit(self) -> None:
        """Leave the user's encoder fitted, now that nothing was wrong with the model's other arguments."""
        self._encoder._encoding = self.encoding

    @property
    def encoder(self) -> Encoder:
        """The user's encoder while it has this encoding, and otherwise a new one that has."""
        if self._encoder._encoding is not self.encoding:
            self._encoder = _encoder_with(self.encoding)
        return self._encoder

    @property
    def names(self) -> Names:
        return tuple(feature.name for feature in self.encoding.features)

    def forward(self, x: Any) -> Tensor:
        return x.x if isinstance(x, Encoded) else self.encoding.encode(Table(x))

    def widened(self, units: Units) -> Units:
        """The features' means and standard deviations, with a fixed scale for indicators, however rare, and cycles."""
        least = units.scale.new_tensor([output.least_scale for _, output in self.encoding.outputs])
        return Units(units.shift, units.scale.maximum(least))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if int(state_dict.get(f"{prefix}checksum", self.checksum)) != int(self.checksum):
            raise ValueError(
                "The state_dict is of a model whose encoder made other features. Build this model with that encoder, "
                "or use save and gpyx.load."
            )
        super()._load_from_state_dict(state_dict, prefix, *args)
