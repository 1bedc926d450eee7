"""The low-rank evidence and its hand-derived backward pass, a chunk of rows at a time.

A chunk needs only its own features and the m × m results, so the backward pass computes the features again and hands
their gradient to autograd. The two passes take about nm² and 2nm² flops.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivatives import Fused
from .autograd import as_leaves, differentiable_backward, pull_back
from .backward import Backward, PreconditionedBackward
from .chunks import broadcast_shapes, take_rows
from .features import FeatureFunction, Features, Inputs, State
from .folded import Fold, FoldedBackward
from .interface import Terms
from .lazy import LazyTable
from .sites import LazyObservations, Sites, rebuilder, sites_at
from .solve import Layout, solve_system
from .sums import System


class _Chunk(NamedTuple):
    rows: slice
    inputs: Inputs
    features: Features


@dataclass(frozen=True)
class _Plan:
    """All that an evaluation needs besides its tensors, which autograd wants as one flat list."""

    function: FeatureFunction
    num_state: int
    num_inputs: int
    lazy_inputs: Inputs
    make_sites: Callable[..., Sites]
    layout: Layout
    keep_graphs: bool
    """Whether the backward pass uses the forward pass's features instead of computing them again."""
    one_weight: bool
    """Whether all rows, on all ranks, have the same weight w."""
    fold: Fold | None
    solved: System | None
    """The system, if it is known already."""

    def split(self, tensors: Sequence[Tensor]) -> tuple[State, Inputs, Sites]:
        end = self.num_state + self.num_inputs
        inputs = self.lazy_inputs or tuple(tensors[self.num_state : end])
        return tuple(tensors[: self.num_state]), inputs, self.make_sites(*tensors[end:])

    @property
    def chunk_function(self) -> FeatureFunction:
        """What the hand-written passes take of a chunk."""
        return self.function if self.fold is None else self.fold.function.unwhitened

    def solve(self, *tensors: Tensor, kept: Sequence[_Chunk] = ()) -> System:
        state, inputs, sites = self.split(tensors)
        at_hand = {chunk.rows.indices(chunk.rows.stop): chunk.features for chunk in kept}

        def features(rows: slice) -> Features:
            return at_hand.get(rows.indices(rows.stop)) or self.chunk_function(state, take_rows(inputs, rows))

        if self.fold is None:
            return solve_system(features, sites, self.layout)
        return self.fold.solve(state[0], features, sites, self.layout)

    def backward(self, system: System, arrived: Sequence[Tensor], state: State) -> Backward:
        if self.fold is not None:
            return FoldedBackward(system, arrived, self.layout, state[0], self.fold.function.role)
        kind = PreconditionedBackward if system.preconditioned else Backward
        return kind(system, arrived, self.layout.num_rows, self.one_weight)

    def recorded(self, state: State, inputs: Inputs, rows: slice) -> _Chunk:
        """A chunk whose graph runs from ``state`` and from its own rows of the inputs to its features."""
        with torch.enable_grad():
            leaves = as_leaves(take_rows(inputs, rows))
            return _Chunk(rows, leaves, self.chunk_function(state, leaves))


class _StreamedTerms(Fused):
    @staticmethod
    def plain(plan: _Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        return _broadcast_terms(replace(plan, fold=None).solve(*tensors))

    @staticmethod
    def forward(ctx: Any, plan: _Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.plan = plan
        ctx.save_for_backward(*tensors)
        state, inputs, _ = plan.split(tensors)
        ctx.state = as_leaves(state)
        kept = plan.layout.slices if plan.keep_graphs else []
        ctx.kept = [plan.recorded(ctx.state, inputs, rows) for rows in kept]
        ctx.system = plan.solved or plan.solve(*tensors, kept=ctx.kept)
        return _broadcast_terms(ctx.system)

    @staticmethod
    def backward(ctx: Any, *arrived: Tensor) -> tuple[Tensor | None, ...]:
        plan: _Plan = ctx.plan
        tensors = ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, *differentiable_backward(partial(_StreamedTerms.plain, plan), tensors, arrived)
        state, inputs, sites = plan.split(tensors)
        kept, ctx.kept = ctx.kept, []
        totals: list[Tensor | None] = [None] * len(tensors)
        backward = plan.backward(ctx.system, arrived, state)
        lazy = isinstance(sites, LazyObservations)
        sites = plan.make_sites(*as_leaves(tuple(sites))) if lazy else sites
        per_row = range(plan.num_state, plan.num_state + plan.num_inputs if lazy else len(tensors))
        for index, rows in enumerate(plan.layout.slices):
            chunk = kept[index] if kept else plan.recorded(ctx.state, inputs, rows)
            with torch.set_grad_enabled(lazy):
                own_sites = sites_at(sites, rows)
            of_features, of_sites = backward(chunk.features, own_sites)
            parts = pull_back(chunk.features, of_features, (*ctx.state, *chunk.inputs[: plan.num_inputs]))
            parts += pull_back(tuple(own_sites), of_sites, tuple(sites)) if lazy else of_sites
            del chunk, of_features  # so that the next chunk reuses this memory while it is still in the cache
            for position, (tensor, part) in enumerate(zip(tensors, parts, strict=True)):
                if part is not None and tensor.requires_grad:
                    total = totals[position]
                    total = totals[position] = torch.zeros_like(tensor) if total is None else total
                    target = take_rows([total], rows)[0] if position in per_row else total
                    target += part.sum_to_size(target.shape)
        if isinstance(backward, FoldedBackward):
            totals[0] = backward.of_whitening()
        return None, *totals


def _broadcast_terms(system: System) -> tuple[Tensor, ...]:
    """The terms with one batch shape, so that the gradients that come back have it too."""
    quadratic, logdet, penalty = system.terms()
    batch = broadcast_shapes(quadratic.shape[:-1], logdet.shape, penalty.shape)
    return quadratic.expand(*batch, -1).clone(), logdet.expand(batch).clone(), penalty.expand(batch).clone()


def streamed_terms(
    function: FeatureFunction,
    state: State,
    inputs: Inputs,
    sites: Sites,
    layout: Layout,
    *,
    keep_graphs: bool,
    one_weight: bool,
    solved: System | None,
) -> Terms:
    """The parts of the evidence for the features ``function(state, inputs)`` and float64 ``sites``.

    They are those of all ranks' rows, and their gradients those through this rank's. A ``solved`` system spares
    the forward pass its sums.
    """
    differentiated = torch.is_grad_enabled()
    fold, keep_graphs = Fold.of(function, state, sites, layout, differentiated), keep_graphs and differentiated
    held, lazy = ((), inputs) if isinstance(inputs[0], LazyTable) else (inputs, ())
    plan = _Plan(function, len(state), len(held), lazy, rebuilder(sites), layout, keep_graphs, one_weight, fold, solved)
    return Terms(*_StreamedTerms.apply(plan, *state, *held, *sites))
