"""The record of how y relates to the latent function."""

from typing import Any

import torch

from ..._labels import Labels
from ...inference import EP, Laplace
from ...inference.base import WarmStart
from ...io.file import Record
from ...io.plain import plain
from ...io.reader import Reader, require_known
from ...io.writer import Writer
from ...linalg import NaturalSites
from ...observation.approximate import AdditiveObservation, ApproximateObservation, LabelObservation
from ...observation.gaussian import GaussianObservation
from ...observation.transformed import TransformedObservation, _Sketch
from ..gp import GP
from .common import read_units, write_units

_KINDS: dict[str, type] = {
    "gaussian": GaussianObservation,
    "additive": AdditiveObservation,
    "labels": LabelObservation,
    "link": ApproximateObservation,
}
_METHODS: dict[str, tuple[type, tuple[str, ...]]] = {
    "ep": (EP, ("damping", "tolerance", "max_sweeps")),
    "laplace": (Laplace, ("tolerance", "max_steps")),
}


def untransformed(model: GP) -> Any:
    """The observation of the transformed targets, or of y if there is no transform."""
    observation = model._response
    return observation.inner if isinstance(observation, TransformedObservation) else observation


def write_observation(model: GP, writer: Writer, prefix: str) -> Record:
    observation, sketch = untransformed(model), getattr(model._response, "_sketch", None)
    record: Record = {
        "kind": next(name for name, cls in _KINDS.items() if type(observation) is cls),
        "transform": writer.argument("transform", model.transform, f"{prefix}transform"),
        "order_statistics": sketch and plain({"values": sketch.values, "shares": sketch.shares}),
    }
    if observation.is_additive:
        record |= {"y_units": write_units(observation._y_units), "min_noise": observation._min_noise}
    if isinstance(observation, GaussianObservation):
        record["y_columns"] = writer.argument("y_columns", observation._y_names)
        record["floor_variance"] = (
            torch.tensor(observation._latent_variance) if observation._has_default_floor else None
        )
        return record
    if isinstance(observation, LabelObservation):
        record |= plain({"classes": observation._labels.classes, "first_class_seen": observation._labels.first_seen})
    return record | {"inference": _write_inference(observation._inference, writer), "sites": _write_sites(model)}


def _write_inference(inference: Any, writer: Writer) -> Record:
    for method, (cls, options) in _METHODS.items():
        if type(inference) is cls:
            return {"method": method, "options": plain({name: getattr(inference, name) for name in options})}
    return writer.argument("inference", inference)


def _write_sites(model: GP) -> Record | None:
    """The sites that last converged, in a fit or else for a prediction."""
    sites = untransformed(model)._warm._sites
    if sites is None and (snapshot := model._current_snapshot()) is not None:
        sites = untransformed(snapshot)._warm._sites
    return None if sites is None else plain({"precision": sites.precision, "shift": sites.shift})


def read_observation(stored: Record, likelihood: Any, reader: Reader) -> Any:
    cls = require_known(stored["kind"], _KINDS)
    observation = (
        _read_gaussian(stored, reader) if cls is GaussianObservation else _read_other(cls, stored, likelihood, reader)
    )
    if observation.is_additive:
        observation._y_units = read_units(stored["y_units"], reader)
    transform, statistics = reader.argument(stored["transform"]), reader.value(stored["order_statistics"])
    if transform is None:
        return observation
    observation = TransformedObservation(observation, transform)
    observation._sketch = None
    if statistics is not None:
        observation._sketch = sketch = _Sketch(statistics["values"])
        sketch.values, sketch.shares = statistics["values"], statistics["shares"]
    return observation


def _read_gaussian(stored: Record, reader: Reader) -> GaussianObservation:
    observation = GaussianObservation(None, noise=None, min_noise=stored["min_noise"])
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
