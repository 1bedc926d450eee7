"""Fitting the independent members of a mixture: one after another, or as one batch."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch.optim import Optimizer

from ..training import History, Run
from ..training.run import held_constant
from .network import MarginalizedNetwork
from .pilot import fit_pilot

# Below this many rows times units, a member's step is mostly overhead, which a batch pays once.
_BATCH_ELEMENTS = 2**15


def fit_members(members: Sequence[MarginalizedNetwork], run: Run, batch_options: Mapping[str, Any] | None) -> None:
    """Fit each member, and record the mean of their losses. ``batch_options`` build a batch of them, if any can."""
    unstarted = [member for member in members if member._unset_lengthscales() is not None]
    if unstarted and run.max_iter > 0:
        run.checkpointed_step("start", lambda: _start(unstarted, run))
    batch = None if batch_options is None or isinstance(run.optimizer, Optimizer) else _batch(members, batch_options)
    if batch is None:
        _fit_in_turn(members, run)
        return
    try:
        with _recorded(run, 0.0, len(members)) as own:
            batch._optimize(own)
    finally:
        state = batch.state_dict()
        for index, member in enumerate(members):
            shapes = {name: value.shape for name, value in member.state_dict().items()}
            member.load_state_dict(
                {name: value if value.shape == shapes[name] else value[index] for name, value in state.items()}
            )


def _start(members: Sequence[MarginalizedNetwork], run: Run) -> None:
    pilot = fit_pilot(members[0], run)
    for member in members:
        member._start_from(pilot)


def _fit_in_turn(members: Sequence[MarginalizedNetwork], run: Run) -> None:
    with torch.no_grad():
        losses = [float(member.loss()) for member in members]
    transform, reasons = members[0].transform, []
    for index, member in enumerate(members):
        shared = transform.parameters() if index and transform is not None else ()
        with held_constant(shared), _recorded(run, sum(losses) - losses[index], len(members)) as own:
            member._optimize(own)
        reasons.append(own.history.stop_reason)
        with torch.no_grad():
            for changed in range(len(members)) if transform is not None and not index else [index]:
                losses[changed] = float(members[changed].loss())
    run.history.stop_reason = min(reasons, key=["failed", "max_iter", "converged"].index)


@contextmanager
def _recorded(run: Run, others: float, count: int) -> Iterator[Run]:
    """A run whose losses join the history of ``run`` as the mean over ``count`` members, however it ends."""
    own = replace(run, history=History())
    try:
        yield own
    finally:
        run.history.losses += [(loss + others) / count for loss in own.history.losses]
        run.history.stop_reason = own.history.stop_reason


@torch.no_grad()
def _batch(members: Sequence[MarginalizedNetwork], options: Mapping[str, Any]) -> MarginalizedNetwork | None:
    """One batched model equal to the members, if they are small and nothing about them was changed by hand."""
    first = members[0]
    rows = first._rows
    if len(members) == 1 or rows.at_hand() is not rows or rows.x.shape[:-1].numel() * first.num_units > _BATCH_ELEMENTS:
        return None
    x, y = (table.expand(len(members), *table.shape) for table in (rows.x, rows.y))
    batch = MarginalizedNetwork(x, y, dtype=first.dtype, seed=0, **options)
    state, states = batch.state_dict(), [member.state_dict() for member in members]
    if any(_layout(member) != _layout(batch) for member in members):
        return None
    for name, value in state.items():
        stacked = torch.stack([own[name] for own in states])
        if value.shape not in (stacked.shape, stacked.shape[1:]):
            return None
        value.copy_(stacked if value.shape == stacked.shape else stacked[0])
    same = torch.allclose(batch.loss(), torch.stack([member.loss() for member in members]).sum(), 1e-5, 1e-5)
    return batch if same else None


def _layout(model: MarginalizedNetwork) -> list[tuple[str, bool]]:
    return sorted((name, value.requires_grad) for name, value in model.state_dict(keep_vars=True).items())
