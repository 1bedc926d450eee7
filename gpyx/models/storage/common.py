"""The records that all models have: rows, units, history and random stream."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..._group import ALONE
from ..._parameters import InitialValues
from ..._random import RandomStream
from ...data.rows import Rows
from ...data.streaming import StreamedRows
from ...data.units import StoredUnits, Units
from ...io.file import Record
from ...io.plain import plain
from ...io.reader import Reader
from ...io.writer import Writer
from ...knots.history import KnotHistory, Round
from ...training import History

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def write_dtype(dtype: torch.dtype) -> str:
    name = str(dtype).removeprefix("torch.")
    if name not in DTYPES:
        raise TypeError(f"A model must be in float64 or float32 to be saved, not {name}.")
    return name


def write_rows(rows: Rows) -> Record:
    if not rows.group.alone:
        raise ValueError(
            "This process holds only its share of the model's rows. Save with prediction_only=True: after fit, one "
            "process can do so alone."
        )
    streamed = isinstance(rows, StreamedRows)
    return plain({"x": rows.x, "y": rows.y, "per_row": dict(rows.per_row), "streamed": streamed})


def read_rows(stored: Record, device: torch.device) -> Rows:
    """Rows that were read in chunks stay in the host's memory in their own type, and give float64 chunks again."""
    rows = Rows(stored["x"], stored["y"], stored["per_row"])
    return StreamedRows([rows], device, ALONE) if stored["streamed"] else rows.to(device)


def write_units(units: StoredUnits) -> Record:
    return plain({"shift": units.shift, "scale": units.scale})


def read_units(stored: Record, reader: Reader) -> StoredUnits:
    return StoredUnits(Units(reader.value(stored["shift"]), reader.value(stored["scale"])))


def write_history(history: History) -> Record:
    rounds = None
    if isinstance(history, KnotHistory):
        rounds = [{"knot": knot, "log_evidence": evidence, "kept": kept} for knot, evidence, kept in history.rounds]
    return plain({"losses": history.losses, "stop_reason": history.stop_reason, "rounds": rounds})


def read_history(stored: Record, reader: Reader) -> History:
    history = {"losses": stored["losses"], "stop_reason": stored["stop_reason"]}
    if stored["rounds"] is None:
        return History(**history)
    rounds = [Round(each["knot"], each["log_evidence"], each["kept"]) for each in reader.value(stored["rounds"])]
    return KnotHistory(**history, rounds=rounds)


def write_random(random: RandomStream) -> Record:
    """The state of NumPy's PCG64, with its two 128-bit numbers as text."""
    state = random._source.bit_generator.state
    return {
        "state": hex(state["state"]["state"]),
        "increment": hex(state["state"]["inc"]),
        "spare": int(state["uinteger"]),
        "has_spare": bool(state["has_uint32"]),
    }


def read_random(stored: Record) -> RandomStream:
    random = RandomStream(0)
    random._source.bit_generator.state = {
        "bit_generator": "PCG64",
        "state": {"state": int(stored["state"], 16), "inc": int(stored["increment"], 16)},
        "has_uint32": int(stored["has_spare"]),
        "uinteger": stored["spare"],
    }
    return random


def write_unset(defaults: InitialValues, model: nn.Module, writer: Writer) -> list[str]:
    """The parameters whose starting values ``fit`` may still improve. Their parts must have been written."""
    parameters: Iterable[Tensor] = filter(defaults.untouched, model.parameters())
    return [writer.path_of(parameter) for parameter in parameters]


def read_unset(names: Iterable[str], reader: Reader) -> InitialValues:
    return InitialValues(map(reader.parameter, names))
