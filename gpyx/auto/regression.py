"""The choice of a model for real targets: BTG on few rows, and otherwise VecchiaGP, each with the parts that help."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from .._warn import warn
from ..kernels.vecchia.kernel import EXACT_ROWS
from ..models import BTG, VecchiaGP
from ..models.base import Model
from ..models.optima import FEW_INPUTS
from ..transforms import SinhArcSinh
from .contest import Candidate, Contest
from .parts import bounded_transform, heteroskedastic, matern, trend, vecchia
from .task import WHY, Task

_FEWEST_ROWS = 4
"""With fewer, BTG's Student-t has no variance."""
_ROWS_FOR_A_TRANSFORM = 15
"""With fewer, it has too few degrees of freedom to keep its variance under a transform."""
_FEW_ROWS = 300
_STRONG_EVIDENCE = 3.0
"""A log Bayes factor (Kass and Raftery, 1995). Without it the rougher kernel is kept, whose errors cost less."""
_CONTEST_ROWS = 20_000
_CONTEST_NEIGHBORS = 10, 30
"""For a training row and for a prediction. They score candidates as the default numbers do, in a third of the time."""
_SKEW = "skewed targets", "SinhArcSinh"

Parts = dict[str, Callable[[], Any]]
"""What makes a new part for each of some keywords of a constructor."""


def regress(task: Task, *, varies: bool) -> Model:
    """The best model for real targets, of which every column ``varies`` or not."""
    if task.num_rows < _FEWEST_ROWS:
        message = f"Fewer than {_FEWEST_ROWS} rows cannot tell the noise, so the intervals are likely to be too narrow."
        warn(message)
    if task.num_rows < _FEWEST_ROWS or not varies:
        task.choices[WHY] = f"y {'is too short' if varies else 'has a constant column'}, so nothing was compared"
        return task.fit(vecchia(task))
    return _on_few_rows(task) if task.num_rows <= _FEW_ROWS else _on_many_rows(task)


def _with_better_encoder(task: Task, build: Callable[..., Model]) -> Candidate:
    """The better fit of what ``build`` makes under each way to draw in long tails. The task keeps that encoder."""
    contest = Contest(task, Candidate.fitted(task, build()))
    if task.gentle_encoder is not None:
        contest.challenge("long tails in x", 'Encoder(tails="gentle")', lambda _: build(encoder=task.gentle_encoder))
        task.encoder = contest.best.model.encoder
    return contest.best


def _on_few_rows(task: Task) -> Model:
    task.choices[WHY] = f"BTG averages over its hyperparameters, which pays up to {_FEW_ROWS} rows"
    smooth = _with_better_encoder(task, partial(task.build, BTG))
    rough = Candidate.fitted(task, task.build(BTG, kernel=matern(smooth.model.kernel.lengthscale)))
    margin = float(smooth.model.nodes.log_evidence - rough.model.nodes.log_evidence)
    better = smooth if margin > _STRONG_EVIDENCE else rough
    task.choices["why this kernel"] = (
        f"RBFKernel gains {margin:+.1f} in log evidence, and needs {_STRONG_EVIDENCE:+.0f}"
    )
    contest = Contest(task, better)
    if task.num_rows >= _ROWS_FOR_A_TRANSFORM:
        kernel = copy.deepcopy(better.model.kernel)
        contest.challenge(*_SKEW, lambda _: task.build(BTG, kernel=kernel, transform=bounded_transform()))
    return contest.best.accept()


def _on_many_rows(task: Task) -> Model:
    """The candidates are cheaper stand-ins, with fewer neighbours and at most so many rows, unless they are exact."""
    task.choices[WHY] = f"VecchiaGP takes linear time, and BTG gains little beyond {_FEW_ROWS} rows"
    is_exact = task.num_rows <= EXACT_ROWS

    def stand_in(model: VecchiaGP) -> VecchiaGP:
        if not is_exact:
            model.kernel.num_neighbors, model.kernel.num_prediction_neighbors = _CONTEST_NEIGHBORS
            model._is_stand_in = True
        return model if task.num_rows <= _CONTEST_ROWS else model._on_rows(model._rows.split(_CONTEST_ROWS, 0)[0])

    def rival(parts: Parts, best: VecchiaGP) -> VecchiaGP:
        return stand_in(_extended(task, best, parts))

    if is_exact or task.gentle_encoder is None:
        plain = _with_better_encoder(task, lambda **encoder: stand_in(vecchia(task, **encoder)))
    else:  # frequencies take longer than all else, so they are tried under one encoder
        local = _with_better_encoder(task, lambda **encoder: stand_in(vecchia(task, global_kernel=None, **encoder)))
        plain = Candidate.fitted(task, rival({"global_kernel": lambda: "auto"}, local.model))
    contest, kept = Contest(task, plain), Parts()
    for label, name, part in _offers(task, contest.best):
        if contest.challenge(label, name, partial(rival, kept | part)):
            kept |= part
    model = contest.best.accept() if is_exact else task.fit(_extended(task, contest.best.model, kept))
    return model.requires_grad_()


def _offers(task: Task, plain: Candidate) -> Iterator[tuple[str, str, Parts]]:
    """The parts to try in turn, each after the label and the name that the summary gives it."""
    if plain.model.global_kernel is not None:
        task.choices["global trend"] = "kept learned frequencies, which raise the evidence"
    elif task.num_dims > FEW_INPUTS:  # along which neighbours are near enough
        yield "global trend", "AdditiveTrendKernel", {"global_kernel": partial(trend, task)}
    yield *_SKEW, {"transform": SinhArcSinh}
    noise = partial(heteroskedastic, plain.model._rows.take(slice(None)).y, plain.scores.error, plain.model.dtype)
    yield "varying noise", "HeteroskedasticLikelihood", {"likelihood": noise}


@torch.no_grad()
def _extended(task: Task, source: VecchiaGP, parts: Parts) -> VecchiaGP:
    """A model of all rows with these parts, whose fit goes on from that of ``source``, and keeps its frequencies."""
    has_frequencies = bool(getattr(source, "auto_frequencies", 0))
    options = {"global_kernel": "auto" if has_frequencies else None} | {key: make() for key, make in parts.items()}
    model = vecchia(task, **options)
    state = {name: value for name, value in source.state_dict().items() if "raw_noise_constraint" not in name}
    model.load_state_dict(state, strict=False)
    model.history = source.history
    if has_frequencies:
        model.kernel.global_kernel.base_kernel.requires_grad_(False)
    return model
