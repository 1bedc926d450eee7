"""The table of what ``gpyx benchmark`` runs. A family joins it with one entry."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...likelihoods import PoissonLikelihood, ProbitLikelihood
from ...models import (
    BTG,
    GP,
    SSGP,
    SSWIM,
    TAAG,
    TAG,
    InducingGP,
    LeastSquaresClassifier,
    MarginalizedNetwork,
    MultitaskGP,
    NetworkMixture,
    VecchiaGP,
)
from ...models.base import Model
from .timing import Task
from .yardsticks import exact_step, inducing_points_step, random_features_step


class Size(NamedTuple):
    """The rows of a timed step on a CPU and on an accelerator, its m if it has one, and the rows of the checks."""

    cpu_rows: int
    accelerator_rows: int
    features: int = 0
    checked_rows: int = 400


class Family(NamedTuple):
    """A kind of model, and what its step is timed against."""

    name: str
    model: Callable[..., Model]
    size: Size
    options: Callable[[int], dict[str, Any]] = lambda m: {}
    """The model's keywords for m basis functions."""
    targets: Callable[[Tensor], Tensor] = lambda y: y
    """Its targets, from real ones of shape (n,)."""
    floor: Callable[[int, int], float] | None = None
    """The fewest flops that a step on n rows with m basis functions needs."""
    rival: Callable[[Tensor, Tensor, int], Task] | None = None
    """GPyTorch's step for the same model."""


def _low_rank(n: int, m: int) -> float:
    """The Gram matrix and its gradient."""
    return 3 * n * m**2


def _dense(n: int, m: int) -> float:
    """A Cholesky factor and the inverse."""
    return n**3


def _frequencies(m: int) -> dict[str, Any]:
    return {"num_frequencies": m // 2}


def _units(m: int) -> dict[str, Any]:
    return {"num_units": m, "learn_weights": True}


def _points(m: int, likelihood: Callable[[], Any] | None = None) -> dict[str, Any]:
    return {"num_inducing": m, "likelihood": likelihood and likelihood()}


def _counts(y: Tensor) -> Tensor:
    return (2 * y.exp()).round()


def _two_tasks(y: Tensor) -> Tensor:
    return torch.stack([y, y.exp()], -1)


def _thirds(y: Tensor) -> Tensor:
    return (y > -0.4).long() + (y > 0.4).long()


_LARGE, _MEDIUM = Size(20_000, 100_000, 500), Size(10_000, 100_000, 200)
_DENSE, _FEW = Size(2000, 5000), Size(500, 2000, checked_rows=80)
_SSGP, _FITC = partial(SSGP, learn_frequencies=True), partial(InducingGP, approximation="fitc")

FAMILIES = [
    Family("SSGP", _SSGP, _LARGE, _frequencies, floor=_low_rank, rival=random_features_step),
    Family("MarginalizedNetwork", MarginalizedNetwork, _LARGE, _units, floor=_low_rank),
    Family("NetworkMixture", partial(NetworkMixture, num_networks=2), _MEDIUM, _units),
    Family("InducingGP, VFE", InducingGP, _LARGE, _points, floor=_low_rank, rival=inducing_points_step),
    Family("InducingGP, FITC", _FITC, _LARGE, _points, floor=_low_rank),
    Family("InducingGP, EP", _FITC, _MEDIUM, partial(_points, likelihood=ProbitLikelihood), lambda y: y > 0),
    Family("InducingGP, Laplace", _FITC, _MEDIUM, partial(_points, likelihood=PoissonLikelihood), _counts),
    Family("SSWIM", SSWIM, _MEDIUM, _frequencies),
    Family("GP", GP, _DENSE, floor=_dense, rival=exact_step),
    Family("MultitaskGP", MultitaskGP, Size(1000, 2500), targets=_two_tasks),
    Family("VecchiaGP", VecchiaGP, Size(5000, 20_000)),
    Family("LeastSquaresClassifier", LeastSquaresClassifier, _DENSE, targets=_thirds),
    Family("TAG", TAG, _FEW),
    Family("TAAG", partial(TAAG, nugget=True), _FEW),
    Family("BTG", BTG, _FEW, targets=Tensor.exp),
]
