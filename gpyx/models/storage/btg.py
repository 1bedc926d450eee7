"""The record of :class:`BTG`. Whatever the model keeps in the order of its parameters is stored by their names."""

import torch

from ...io.file import Record
from ...io.plain import plain
from ...io.reader import Reader
from ...io.writer import Writer
from ...transforms.rounding import Rounding, StoredRounding
from ..btg import BTG
from ..btg.nodes import NodeSet, _flat
from .common import read_unset, write_unset
from .responses import read_columns

_PARTS = ("kernel", "likelihood", "transform")


def write_btg(model: BTG, writer: Writer, prefix: str) -> Record:
    record: Record = {name: writer.argument(name, getattr(model, name), prefix + name) for name in _PARTS}
    own = model._transform_parameters().values()
    starts = model._transform_start.split([parameter.numel() for parameter in own])
    return record | {
        "mean": writer.argument("mean", model._mean[0]),
        "y_columns": writer.argument("y_columns", model._y_names),
        "resolution": plain(model._rounding.step),
        "least_target": plain(model._rounding.least),
        "input_spread": plain(model._x_scale),
        "transform_starts": {writer.path_of(raw): plain(start) for raw, start in zip(own, starts, strict=False)},
        "unset": write_unset(model._defaults, model, writer),
        "node_seed": int(model._placement.seed),
        "nodes": _write_nodes(model, writer),
    }


def _write_nodes(model: BTG, writer: Writer) -> Record | None:
    """Nodes that were placed for other parameters would be placed anew, and are left out."""
    node_set = model._placement
    if not node_set.serves(model):
        return None
    raws = node_set.nodes(model._space(node_set.integrated(model)))
    values = {writer.path_of(model.get_parameter(name)): raw for name, raw in raws.items()}
    return plain({"values": values, "log_sizes": node_set.log_sizes, "signs": node_set.signs})


def read_btg(model: BTG, stored: Record, reader: Reader) -> None:
    for name in _PARTS:
        setattr(model, name, reader.argument(stored[name]))
    model._mean, model._y_names = (reader.argument(stored["mean"]),), read_columns(stored["y_columns"], reader)
    model._defaults, model._trainable = read_unset(stored["unset"], reader), None
    starts = {id(reader.parameter(name)): start for name, start in reader.value(stored["transform_starts"]).items()}
    flat = [starts[id(parameter)] for parameter in model._transform_parameters().values()]
    model._rounding = StoredRounding(Rounding(reader.value(stored["resolution"]), reader.value(stored["least_target"])))
    model.register_buffer("_x_scale", reader.value(stored["input_spread"]))
    model.register_buffer("_transform_start", torch.cat([model._anchor, *flat]))
    model._placement = NodeSet(stored["node_seed"]).to(reader.device, reader.dtype)
    if stored["nodes"] is not None:
        _read_nodes(model, reader.value(stored["nodes"]), reader)


def _read_nodes(model: BTG, stored: Record, reader: Reader) -> None:
    node_set, signs = model._placement, stored["signs"]
    by_id = {id(reader.parameter(name)): raw for name, raw in stored["values"].items()}
    raws = {name: by_id[id(parameter)] for name, parameter in model.named_parameters() if id(parameter) in by_id}
    flat = [raws[part.name].reshape(*signs.shape, -1) for part in model._space(raws).parts]
    node_set.raws = torch.cat([signs.new_zeros(*signs.shape, 0), *flat], -1)
    node_set.log_sizes, node_set.signs, node_set.placed_at = stored["log_sizes"], signs, _flat(model).double()
    node_set.is_integrated = node_set.is_integrated.new_tensor([name in raws for name, _ in model.named_parameters()])
