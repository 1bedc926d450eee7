"""The models that a file can name, and the record of each."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch

from ...data.rows import Rows
from ...io.file import Record
from ...io.matching import MismatchError
from ...io.plain import plain
from ...io.reader import Reader, require_known
from ...io.writer import Writer
from ..additive import TAAG, TAG
from ..base import Model
from ..btg import BTG
from ..gp import GP
from ..inducing import InducingGP
from ..mixture import NetworkMixture
from ..network import MarginalizedNetwork
from ..ssgp import SSGP
from ..sswim import SSWIM
from . import common
from .additions import read_additions, write_additions
from .btg import read_btg, write_btg
from .gp import read_gp, read_inducing, write_gp, write_inducing
from .responses import read_columns


class Family(NamedTuple):
    """How one class of models is stored."""

    cls: type[Model]
    write: Callable[[Any, Writer, str], Record]
    read: Callable[[Any, Record, Reader], None]
    settings: Mapping[str, str]
    """The plain values, by their names in a file, and the attribute that holds each."""
    others: str
    """Its other attributes: those that ``write`` stores, and those that only the constructor reads."""

    @property
    def attributes(self) -> frozenset[str]:
        """All that gpyx gives such a model. Any other attribute is a subclass's."""
        return frozenset([*_OF_ALL.split(), *self.others.split(), *self.settings.values()])


def _write_mixture(model: NetworkMixture, writer: Writer, prefix: str) -> Record:
    return {"members": [write_model(each, writer, f"members.{index}.") for index, each in enumerate(model.members)]}


def _read_mixture(model: NetworkMixture, stored: Record, reader: Reader) -> None:
    model._adopt([read_model(member, model._rows, reader) for member in stored["members"]])


def _write_taag(model: TAAG, writer: Writer, prefix: str) -> Record:
    return write_gp(model, writer, prefix) | {"variance_factor": plain(model.variance_factor)}


def _read_taag(model: TAAG, stored: Record, reader: Reader) -> None:
    read_gp(model, stored, reader)
    model.register_buffer("variance_factor", reader.value(stored["variance_factor"]))


def _settings(*names: str, **renamed: str) -> dict[str, str]:
    return {name: f"_{name}" for name in names} | renamed


_OF_ALL = "_rows _x_names _y_labels _x_units _random _given_seed _cache history"
_OF_GP = "kernel mean likelihood _response _defaults _stored_posterior"
_OF_INDUCING = f"{_OF_GP} _request _search _placed _placement_seed"
_OF_BTG = (
    "kernel likelihood transform _mean _y_names _defaults _trainable _placement _rounding _x_scale _transform_start"
)
_TAG_SETTINGS = _settings("nu", "refine", "shortcut", standardize="_standardizes")

FAMILIES = {
    "GP": Family(GP, write_gp, read_gp, {}, _OF_GP),
    "SSGP": Family(SSGP, write_gp, read_gp, _settings("bound_noise"), f"{_OF_GP} _spectrum"),
    "MarginalizedNetwork": Family(
        MarginalizedNetwork, write_gp, read_gp, _settings("bound_noise", "activation"), f"{_OF_GP} _architecture"
    ),
    "NetworkMixture": Family(
        NetworkMixture, _write_mixture, _read_mixture, _settings(member_options="_batch_options"), "members"
    ),
    "InducingGP": Family(InducingGP, write_inducing, read_inducing, {}, _OF_INDUCING),
    "SSWIM": Family(SSWIM, write_gp, read_gp, _settings("holdout_seed"), f"{_OF_GP} _sizes"),
    "BTG": Family(BTG, write_btg, read_btg, _settings("quadrature", "num_nodes", "drop_weight", "max_bytes"), _OF_BTG),
    "TAG": Family(TAG, write_gp, read_gp, _TAG_SETTINGS, _OF_GP),
    "TAAG": Family(TAAG, _write_taag, _read_taag, _TAG_SETTINGS | _settings("calibrate"), f"{_OF_GP} variance_factor"),
}


def family_name(model: Model) -> str:
    """The name of the model's class, or of the nearest of gpyx's that it derives from."""
    names = {family.cls: name for name, family in FAMILIES.items()}
    for cls in type(model).__mro__:
        if cls in names:
            return names[cls]
    raise TypeError(f"{type(model).__name__} cannot be saved: it derives from none of {', '.join(FAMILIES)}.")


def write_model(model: Model, writer: Writer, prefix: str) -> Record:
    """All of a model but its rows. The names of its parts begin with ``prefix``."""
    name = family_name(model)
    family = FAMILIES[name]
    subclass = type(model) is not family.cls
    return {
        "family": name,
        "subclass": writer.argument("model_class", type(model) if subclass else None),
        "dtype": common.write_dtype(model.dtype),
        "x_columns": writer.argument("x_columns", model._x_names),
        "y_labels": plain(model._y_labels),
        "seed": model._given_seed,
        "x_units": common.write_units(model._x_units),
        "history": common.write_history(model.history),
        "random": common.write_random(model._random),
        "settings": plain({key: getattr(model, attribute) for key, attribute in family.settings.items()}),
        "additions": write_additions(model, family.attributes, writer, prefix, subclass=subclass),
        **family.write(model, writer, prefix),
    }


def read_model(stored: Record, rows: Rows, reader: Reader) -> Any:
    """The model on these rows. Its constructor, which would search for starting values, does not run."""
    family = require_known(stored["family"], FAMILIES)
    cls = reader.argument(stored["subclass"]) or family.cls
    if not isinstance(cls, type) or not issubclass(cls, family.cls):
        raise MismatchError(f"model_class= must be a subclass of gpyx.{stored['family']}, got {cls!r}.")
    model: Any = object.__new__(cls)
    names = read_columns(stored["x_columns"], reader)
    row = torch.zeros(1, 1, dtype=torch.float64, device=reader.device)  # so that no statistics are taken of the rows
    Model.__init__(model, Rows(row, row), names, standardize=False, dtype=reader.dtype, seed=0)
    model._rows, model._y_labels, model._given_seed = rows, stored["y_labels"], stored["seed"]
    model._x_units, model._random = common.read_units(stored["x_units"], reader), common.read_random(stored["random"])
    model.history = common.read_history(stored["history"], reader)
    for key, attribute in family.settings.items():
        setattr(model, attribute, stored["settings"][key])
    read_additions(model, stored["additions"], reader)
    family.read(model, stored, reader)
    return model
