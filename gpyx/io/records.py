"""The records that models share: rows, units, history, random stream, starting values and observation model.

Each ``write_`` function gives plain values for a file, and its ``read_`` twin builds the object again.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._files import plain
from .._group import ALONE
from .._labels import Labels
from .._parameters import InitialValues
from .._random import RandomStream
from ..data.rows import Rows
from ..data.streaming import StreamedRows
from ..data.units import StoredUnits, Units
from ..encoding.classes import Classes
from ..inference import EP, Laplace
from ..inference.base import WarmStart
from ..knots.history import KnotHistory, Round
from ..linalg import NaturalSites
from ..observation import ObservationModel
from ..observation.approximate import AdditiveObservation, ApproximateObservation, LabelObservation
from ..observation.classes import ClassObservation
from ..observation.gaussian import GaussianObservation
from ..observation.tasks import TaskObservation
from ..observation.transformed import TransformedObservation, _Sketch
from ..observation.transformed_tasks import TransformedTasks
from ..training import History
from .file import Record
from .reader import Reader, require_known
from .writer import Writer

DTYPES = {"float32": torch.float32, "float64": torch.float64}
_KINDS: dict[str, type] = {
    "gaussian": GaussianObservation,
    "additive": AdditiveObservation,
    "labels": LabelObservation,
    "classes": ClassObservation,
    "tasks": TaskObservation,
    "link": ApproximateObservation,
}
_METHODS: dict[str, tuple[type, tuple[str, ...]]] = {
    "ep": (EP, ("damping", "tolerance", "max_sweeps")),
    "laplace": (Laplace, ("tolerance", "max_steps")),
}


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


def write_observation(
    observation: ObservationModel, in_snapshot: ObservationModel | None, writer: Writer, prefix: str
) -> Record:
    """The record of an observation model. Its copy ``in_snapshot`` may have found sites where no fit has."""
    inner: Any = observation.untransformed
    transform, sketch = (getattr(observation, name, None) for name in ("transform", "_sketch"))
    record: Record = {
        "kind": next(name for name, cls in _KINDS.items() if type(inner) is cls),
        "transform": writer.argument("transform", transform, f"{prefix}transform"),
        "order_statistics": sketch and plain({"values": sketch.values, "shares": sketch.shares}),
    }
    if isinstance(inner, ClassObservation):
        return record | {"y_units": write_units(inner._y_units), "classes": plain(inner.classes.classes)}
    if inner.is_additive:
        record |= {"y_units": write_units(inner._y_units), "min_noise": inner._min_noise}
    if isinstance(inner, GaussianObservation):
        record["y_columns"] = writer.argument("y_columns", inner._y_names)
        record["floor_variance"] = torch.tensor(inner._latent_variance) if inner._has_default_floor else None
        return record
    if isinstance(inner, LabelObservation):
        record |= plain({"classes": inner._labels.classes, "first_class_seen": inner._labels.first_seen})
    sites = inner._warm._sites or (in_snapshot and in_snapshot.untransformed._warm._sites)
    record["inference"] = _write_inference(inner._inference, writer)
    return record | {"sites": sites and plain({"precision": sites.precision, "shift": sites.shift})}


def _write_inference(inference: Any, writer: Writer) -> Record:
    for method, (cls, options) in _METHODS.items():
        if type(inference) is cls:
            return {"method": method, "options": plain({name: getattr(inference, name) for name in options})}
    return writer.argument("inference", inference)


def read_observation(stored: Record, likelihood: Any, reader: Reader) -> Any:
    cls = require_known(stored["kind"], _KINDS)
    if cls is ClassObservation:
        observation = cls()
        observation.classes, observation._y_units = Classes(stored["classes"]), read_units(stored["y_units"], reader)
        return observation
    is_gaussian = issubclass(cls, GaussianObservation)
    observation = _read_gaussian(cls, stored, reader) if is_gaussian else _read_other(cls, stored, likelihood, reader)
    if observation.is_additive:
        observation._y_units = read_units(stored["y_units"], reader)
    transform, statistics = reader.argument(stored["transform"]), reader.value(stored["order_statistics"])
    if transform is None:
        return observation
    observation = (TransformedTasks if cls is TaskObservation else TransformedObservation)(observation, transform)
    observation._sketch = None
    if statistics is not None:
        observation._sketch = sketch = _Sketch(statistics["values"])
        sketch.values, sketch.shares = statistics["values"], statistics["shares"]
    return observation


def _read_gaussian(cls: type[GaussianObservation], stored: Record, reader: Reader) -> GaussianObservation:
    observation = cls(None, noise=None, min_noise=stored["min_noise"])
    observation._y_names = read_columns(stored["y_columns"], reader)
    observation._has_default_floor = stored["floor_variance"] is not None
    if observation._has_default_floor:
        observation._latent_variance = stored["floor_variance"].numpy()
    return observation


def _read_other(cls: type, stored: Record, likelihood: Any, reader: Reader) -> Any:
    choice, sites = stored["inference"], reader.value(stored["sites"])
    if "method" in choice:
        inference = require_known(choice["method"], _METHODS)[0](**choice["options"])
    else:
        inference = reader.argument(choice)
    observation = cls(likelihood, inference, *([stored["min_noise"]] if cls is AdditiveObservation else []))
    if cls is LabelObservation:
        observation._labels = Labels(stored["classes"], stored["first_class_seen"])
    if sites is not None:
        observation._warm = WarmStart(NaturalSites(sites["precision"], sites["shift"]))
    return observation


def read_columns(stored: Record, reader: Reader) -> tuple[Any, ...] | None:
    """Column names. Those that a file cannot hold are passed in, as any sequence."""
    names = reader.argument(stored)
    return None if names is None else tuple(names)
