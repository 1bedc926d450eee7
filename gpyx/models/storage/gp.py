"""The records of :class:`GP` and of what :class:`InducingGP` adds to it."""

from typing import Any

from ...io.file import Record
from ...io.plain import plain
from ...io.reader import Reader
from ...io.writer import Writer, own_obstacles
from ...knots import KnotSearch
from ..gp import GP
from ..inducing import InducingGP, _Request
from .common import read_unset, write_unset
from .prediction import read_posterior, write_posterior
from .responses import read_observation, write_observation

_SEARCH_OPTIONS = ("max_knots", "tol", "patience", "num_candidates", "num_starting", "refine")


def write_gp(model: GP, writer: Writer, prefix: str) -> Record:
    kernel, path = model.kernel, f"{prefix}kernel"
    if isinstance(model, InducingGP) and not any(own_obstacles(kernel)):  # its keywords are those of its constructor
        writer.argument("kernel", kernel.base_kernel, f"{path}.base_kernel")
        writer.argument("features", kernel.inducing, f"{path}.inducing")
        record: Record = {"kernel": {"part": writer.part(kernel, path)}}
    else:
        record = {"kernel": writer.argument("kernel", kernel, path)}
    record |= {name: writer.argument(name, getattr(model, name), prefix + name) for name in ("mean", "likelihood")}
    record |= {
        "response": write_observation(model, writer, prefix),
        "unset": write_unset(model._defaults, model, writer),
    }
    return record | {"posterior": write_posterior(model)}


def read_gp(model: GP, stored: Record, reader: Reader) -> None:
    for name in ("kernel", "mean", "likelihood"):
        setattr(model, name, reader.argument(stored[name]))
    model._response = read_observation(stored["response"], model.likelihood, reader)
    model._defaults = read_unset(stored["unset"], reader)
    if stored["posterior"] is not None:
        model._stored_posterior = read_posterior(stored["posterior"], model)


def write_inducing(model: InducingGP, writer: Writer, prefix: str) -> Record:
    request, search = model._request, model._search
    record = write_gp(model, writer, prefix)
    record |= {"placement": None, "search": None, "gaussian_noise": request.gaussian}
    if isinstance(request.features, str):
        record["placement"] = {
            "features": request.features,
            "method": request.placement,
            "seed": model._placement_seed,
            "unset": write_unset(model._placed, model, writer),
        }
    if search is not None:
        options = plain({name: getattr(search, name) for name in _SEARCH_OPTIONS})
        record["search"] = {"proposal": writer.argument("proposal", search.proposal), "options": options}
    return record


def read_inducing(model: InducingGP, stored: Record, reader: Reader) -> None:
    read_gp(model, stored, reader)
    search = stored["search"]
    model._search = search and KnotSearch(proposal=reader.argument(search["proposal"]), **search["options"])
    given: dict[str, Any] = {"features": model.kernel.inducing, "method": "kmeans", "seed": 0, "unset": []}
    placement = stored["placement"] or given
    features, method = placement["features"], placement["method"]
    model._request = _Request(features, None, method, model.approximation, stored["gaussian_noise"])
    model._placement_seed, model._placed = placement["seed"], read_unset(placement["unset"], reader)
