"""The scores that a config may name: all of ``gpyx.metrics``, and figures of the fitted model."""

from collections.abc import Callable
from typing import Any

import torch

from .. import metrics
from .._keywords import keywords


@torch.no_grad()
def _log_evidence(model: Any) -> float:
    return float(model.log_evidence().sum())


def _num_inducing(model: Any) -> float:
    """The number of inducing variables, which for an exact GP is that of its rows."""
    return float(getattr(model, "num_inducing", len(model._rows)))


def _latent_aukl(latent: Any, reference_latent: Any) -> float:
    return metrics.aukl(latent, reference_latent)


SCORES: dict[str, Callable[..., float]] = {name: getattr(metrics, name) for name in metrics.__all__}
SCORES["latent_aukl"] = _latent_aukl
SCORES["log_evidence"] = _log_evidence
SCORES["num_inducing"] = _num_inducing


def score(name: str, **available: Any) -> float:
    """A score, given those of the ``available`` values that its parameters name."""
    function = SCORES[name]
    return function(**{key: available[key] for key in keywords(function) if key in available})
