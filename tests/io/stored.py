"""Writes the files that every later release must open: ``python -m tests.io.stored``.

It adds what the present format version lacks to ``files/v<version>``, and never replaces a file or its figures.
"""

import json
import warnings
from pathlib import Path

import torch

import gpyx
from gpyx.io.file import VERSION

from .cases import CASES, NEW_ROWS
from .tools import NEW_X, summary

FOLDER = Path(__file__).parent / "files"
FOR_PREDICTION = ("ssgp", "mixture_warped", "inducing_labels", "sswim")


def figures(model, name):
    """What a model must still give. The first are predictions, and the others need the rows."""
    found = {"predict": summary(model.predict(NEW_X, **NEW_ROWS.get(name, {})))}
    found["latent"] = model.predict(NEW_X, latent=True).mean
    if len(model._rows):
        found |= {"loss": model.loss(), "loo": model.loo(latent=True).mean[..., :3]}
    return {key: value.detach().flatten().tolist() for key, value in found.items()}


def main():
    folder = FOLDER / f"v{VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    index = folder / "expected.json"
    expected = json.loads(index.read_text("utf-8")) if index.exists() else {}
    warnings.simplefilter("ignore", gpyx.ConvergenceWarning)
    for name, build in CASES.items():
        if name in expected:
            continue
        torch.manual_seed(0)
        model = build(20).fit(max_iter=5)
        for layer in getattr(model, "_layers", []) if isinstance(model, gpyx.SSWIM) else []:
            layer.pseudo_targets = 0.3 * torch.randn_like(layer.pseudo_targets)  # so few rows leave the warp unused
        model.save(folder / f"{name}.gpyx")
        expected[name] = figures(model, name)
        if name in FOR_PREDICTION:
            model.save(folder / f"{name}.prediction.gpyx", prediction_only=True)
    lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(values)}" for name, values in expected.items())
    index.write_text(f"{{\n{lines}\n}}\n", "utf-8")


if __name__ == "__main__":
    main()
