"""Running the experiment that a config describes."""

import os
import statistics
import time
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._group import ALONE, Group
from .config import Config, DataConfig, ModelConfig
from .launch import can_share, own_share
from .scores import score
from .splits import Arrays, Split
from .tables import ConfigError
from .text import existing_spelling


@dataclass(frozen=True)
class Result:
    """One model fitted with one seed."""

    model: str
    seed: int
    scores: dict[str, float]
    seconds: float
    stop_reason: str


def load_arrays(name: str, directory: Path | None) -> Arrays:
    """The arrays of ``name``.npz in ``directory``, or else in ``$GPYX_DATA``."""
    folder = directory or os.environ.get("GPYX_DATA")
    file_name = name if name.endswith(".npz") else f"{name}.npz"
    if not folder:
        raise ConfigError(f"This config needs {file_name}. Give its folder with --data DIR, or set GPYX_DATA.")
    path = existing_spelling(Path(folder) / file_name)
    if not path.is_file():
        raise ConfigError(f"The data file {path} does not exist. Give its folder with --data DIR, or set GPYX_DATA.")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ConfigError(f"{path} is not an .npz file of plain arrays: {error}") from None


def make_split(data: DataConfig, stored: Arrays, seed: int) -> Split:
    """The rows of one seed. ``stored`` is the data file's content, if the data is not generated."""
    random = np.random.default_rng(seed)
    arrays = stored if data.generate is None else data.generate(random)
    for step in data.before_split:
        arrays = step(arrays, random)
    split = data.split(arrays, random)
    for step in data.after_split:
        split = step(split, random)
    return split


def run_config(
    config: Config, directory: Path | None = None, device: str = "cpu", group: Group = ALONE
) -> Iterator[Result]:
    """Fit and score each model with each seed. The reference model, if there is one, comes first.

    The ranks of ``group`` share a low-rank model's training rows. Each fits any other model whole.
    """
    stored = load_arrays(config.data.name, directory) if config.data.generate is None else {}
    for seed in config.seeds:
        split = make_split(config.data, stored, seed)
        compared: dict[str, Any] = {}
        for label in sorted(config.models, key=lambda label: label != config.reference):
            model, seconds = _fit(config.models[label], split, seed, device, group)
            prediction = model.predict(split.x_test, **split.test_keywords)
            latent = None if config.reference is None else model.predict(split.x_test, latent=True)
            if label == config.reference:
                compared = {"reference": prediction, "reference_latent": latent}
            known = {"model": model, "prediction": prediction, "latent": latent, "y": split.y_test, **compared}
            scores = {name: score(name, y_train=split.y_train, **known) for name in config.scores}
            yield Result(label, seed, scores, seconds, model.history.stop_reason)


def _fit(config: ModelConfig, split: Split, seed: int, device: str, group: Group) -> tuple[Any, float]:
    start, data = time.perf_counter(), {"x": split.x_train, "y": split.y_train, **split.train_keywords}
    if not group.alone and can_share(config.recipe):
        data = own_share(data, group)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)  # for the parts that the config builds itself
        model = config.recipe.build(seed=seed, device=device, **data, **(config.fit if config.recipe.is_auto else {}))
    if not config.recipe.is_auto and model.fit(**config.fit).history.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return model, time.perf_counter() - start


def summarize(config: Config, results: list[Result]) -> dict[str, dict[str, float]]:
    """Each model's mean or median, over the seeds, of each score and of the seconds that fitting took."""
    average = statistics.median if config.summary == "median" else statistics.fmean
    summary = {}
    for label in config.models:
        rows = [{**result.scores, "seconds": result.seconds} for result in results if result.model == label]
        summary[label] = {name: average([row[name] for row in rows]) for name in rows[0]}
    return summary
