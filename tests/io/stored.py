"""Writes the files that every later release must open: ``python -m tests.io.stored``.

It adds what the present format version lacks to ``files/v<version>``, and never replaces a file or its figures. That
folder has saved models, ``state_dicts`` of the same cases, saved models of raw ``tables``, and saved ``subclasses``.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import torch

import gpyx
from gpyx.io.file import VERSION

from . import subclasses
from .cases import CASES, NEW_ROWS, NEW_TABLES, TABLES
from .tools import NEW_X, summary

FOLDER = Path(__file__).parent / "files"
FOR_PREDICTION = ("ssgp", "mixture_warped", "inducing_labels", "sswim", "taag_features", "tasks_inducing")


def figures(model, name):
    """What a model must still give. The first are predictions, and the others need the rows."""
    x = NEW_TABLES.get(name, NEW_X)
    found = {"predict": summary(model.predict(x, **NEW_ROWS.get(name, {})))}
    found["latent"] = model.predict(x, latent=True).mean
    if len(model._rows):
        found |= {"loss": model.loss(), "loo": model.loo(latent=True).mean[..., :3]}
    return {key: value.detach().flatten().tolist() for key, value in found.items()}


def save_model(model, stem):
    model.save(f"{stem}.gpyx")
    if stem.name in FOR_PREDICTION:
        model.save(f"{stem}.prediction.gpyx", prediction_only=True)


def save_state_dict(model, stem):
    torch.save(model.state_dict(), f"{stem}.pt")


def add_missing(folder, builders, save):
    """Fit and ``save`` each model that the folder's ``expected.json`` lacks, and add its figures there."""
    folder.mkdir(parents=True, exist_ok=True)
    index = folder / "expected.json"
    expected = json.loads(index.read_text("utf-8")) if index.exists() else {}
    for name, build in builders.items():
        if name in expected:
            continue
        torch.manual_seed(0)
        model = build().fit(max_iter=5)
        for layer in model._layers if isinstance(model, gpyx.SSWIM) else []:
            layer.pseudo_targets = 0.3 * torch.randn_like(layer.pseudo_targets)  # so few rows leave the warp unused
        save(model, folder / name)
        expected[name] = figures(model, name)
    lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(values)}" for name, values in expected.items())
    index.write_text(f"{{\n{lines}\n}}\n", "utf-8")


def main():
    warnings.simplefilter("ignore", gpyx.ConvergenceWarning)
    warnings.filterwarnings("ignore", ".* will not load on its own")
    folder, cases = FOLDER / f"v{VERSION}", {name: partial(build, 20) for name, build in CASES.items()}
    add_missing(folder, cases, save_model)
    add_missing(folder / "state_dicts", cases, save_state_dict)
    add_missing(folder / "tables", TABLES, save_model)
    own = {name: partial(subclasses.build, name) for name in subclasses.SUBCLASSES}
    add_missing(folder / "subclasses", own, save_model)


if __name__ == "__main__":
    main()
