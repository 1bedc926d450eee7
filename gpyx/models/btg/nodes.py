"""Placing BTG's quadrature nodes, and keeping them in the model's state.

Nodes are placed in the coordinates u of :mod:`.priors`. The paper's rules spread them over the prior. The adaptive rule
follows the posterior, which is usually so much narrower that one node from the prior would take nearly all the weight.
"""

import math
from collections.abc import Callable, Collection
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn

from ..._modules import Float64Buffers
from ..._random import RandomStream
from ...exceptions import NumericalError
from ...quadrature.adaptive import adapted_rule
from ...quadrature.rules import Rule, monte_carlo, quasi_monte_carlo, sparse_grid, sparse_grid_size
from ...training.values import flatten
from .blocks import Block, Raws, TrainingSet, in_order
from .priors import Space

DEFAULT_NUM_NODES = {"adaptive": 64, "sparse-grid": 1024, "qmc": 1024, "mc": 1024}
_FROM_PRIOR: dict[str, Callable[[int, int, RandomStream], Rule]] = {
    "sparse-grid": lambda num_nodes, num_dims, _: sparse_grid(num_nodes, num_dims),
    "qmc": quasi_monte_carlo,
    "mc": monte_carlo,
}


def log_evidences(training: TrainingSet, raws: Raws, count: int, *, stacked: bool) -> Tensor:
    """The log evidence at each of ``count`` nodes, (count, *batch), without gradients."""
    with torch.no_grad():
        layout = training.layout(raws, count, stacked=stacked)
        return in_order(layout, (Block(training, raws, index, stacked=stacked).log_evidence() for index in layout))


class _Posterior:
    """The unnormalised log posterior of u, as the adapted rule asks for it."""

    def __init__(self, training: TrainingSet, space: Space, stacked: bool) -> None:
        self._training, self._space, self._stacked = training, space, stacked

    def __call__(self, u: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        training, stacked = self._training, self._stacked
        with torch.set_grad_enabled(gradient):
            u = u.detach().nan_to_num(0.0).requires_grad_(gradient)
            raws, prior = self._space.at(u)
            if not gradient:
                values = prior + log_evidences(training, raws, len(u), stacked=stacked)
                return values.nan_to_num(-math.inf, -math.inf, -math.inf), torch.zeros_like(u)
            leaves = {name: raw.detach().requires_grad_() for name, raw in raws.items()}
            parts = []
            for index in training.layout(leaves, len(u), stacked=stacked, share=False):
                evidence = Block(training, leaves, index, stacked=stacked).log_evidence()
                evidence.sum().backward(inputs=list(leaves.values()))  # block by block, to free each graph
                parts.append(evidence.detach())
            linear = sum((raws[name] * leaf.grad).sum() for name, leaf in leaves.items() if leaf.grad is not None)
            (gradients,) = torch.autograd.grad(prior.sum() + linear, u)
        values = prior.detach() + torch.cat(parts)
        valid = values.isfinite() & gradients.isfinite().all(-1)
        return values.where(valid, -math.inf), gradients.where(valid.unsqueeze(-1), 0)


class NodeSet(Float64Buffers):
    """Nodes, with Σ ``signs`` · exp(``log_sizes``) · f(node) ≈ the prior expectation of f, and the mode they are for.

    The weights hold no evidence, so the same nodes serve other rows. The buffers are empty until :meth:`place`, and
    take the size of whatever state is loaded.
    """

    raws: Tensor
    log_sizes: Tensor
    signs: Tensor
    placed_at: Tensor
    is_integrated: Tensor
    seed: Tensor
    _float64_buffers = ("log_sizes",)  # which cancels against an evidence

    def __init__(self, seed: int) -> None:
        super().__init__()
        for name in ("raws", "log_sizes", "signs", "placed_at"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))
        self.register_buffer("is_integrated", torch.zeros(0, dtype=torch.bool))
        self.register_buffer("seed", torch.tensor(seed))

    def serves(self, model: nn.Module) -> bool:
        """Whether nodes were placed for the model's parameters as they are now."""
        now = flatten(model.parameters())
        return len(self.signs) > 0 and now.shape == self.placed_at.shape and torch.equal(now, self.placed_at.to(now))

    def integrated(self, model: nn.Module) -> Collection[str]:
        """The names of the parameters that the nodes set."""
        return list(compress(dict(model.named_parameters()), self.is_integrated.tolist()))

    def nodes(self, space: Space) -> dict[str, Tensor]:
        """The raw parameters at the nodes."""
        parts = zip(space.parts, self.raws.split([part.own.numel() for part in space.parts], -1), strict=False)
        return {part.name: raw.reshape(raw.shape[:-1] + part.own).to(space.raw_of(part)) for part, raw in parts}

    @torch.no_grad()
    def place(self, training: TrainingSet, space: Space, quadrature: str, num_nodes: int) -> None:
        """Place the nodes of a rule. A single node, which is no rule, lies at the model's parameters."""
        random, start = RandomStream(int(self.seed)), space.current()
        if space.size == 0 or num_nodes == 1:
            raws = {part.name: space.raw_of(part)[None] for part in space.parts}
            log_sizes = start.new_zeros(1, *start.shape[:-1])
            signs = torch.ones_like(log_sizes)
        elif quadrature == "adaptive":
            start = start.where(start.isfinite(), 0)
            stacked = training.broadcasts(space.at(start[None])[0])
            u, log_weights, log_densities = adapted_rule(_Posterior(training, space, stacked), start, num_nodes, random)
            raws, prior = space.at(u)
            log_sizes = log_weights - (log_densities - prior)
            signs = torch.ones_like(log_sizes)
        elif quadrature == "sparse-grid" and num_nodes < (least := sparse_grid_size(1, space.size)):
            raise ValueError(
                f"num_nodes must be at least {least} for a sparse grid over {space.size} parameters, got {num_nodes}. "
                'Raise it, or use quadrature="adaptive".'
            )
        else:
            points, weights = (
                start.new_tensor(part) for part in _FROM_PRIOR[quadrature](num_nodes, space.size, random)
            )
            u = points.view(len(points), *[1] * (start.ndim - 1), -1).expand(-1, *start.shape)
            weights = weights.view(-1, *[1] * (start.ndim - 1)).expand(u.shape[:-1])
            raws, prior = space.at(u)
            log_sizes = weights.abs().log() + prior + (u.square() + math.log(2 * math.pi)).sum(-1) / 2
            signs = weights.sign()
        log_sizes = log_sizes.where(log_sizes.isfinite(), -math.inf)
        used = log_sizes.isfinite().reshape(len(signs), -1).any(-1)
        if not used.any():
            raise NumericalError("No node has a finite evidence. Check the kernel, the transform and their priors.")
        raws = {name: raw[used] for name, raw in raws.items()}
        self.keep(training.model, space, raws, log_sizes[used], signs[used])

    def keep(self, model: nn.Module, space: Space, raws: Raws, log_sizes: Tensor, signs: Tensor) -> None:
        """Hold these nodes and weights, as the ones for the model's present parameters."""
        flat = [raws[part.name].reshape(*signs.shape, -1) for part in space.parts]
        self.raws = torch.cat([signs.new_zeros(*signs.shape, 0), *flat], -1)
        self.log_sizes, self.signs, self.placed_at = log_sizes, signs, flatten(model.parameters()).double()
        self.is_integrated = self.is_integrated.new_tensor([name in raws for name, _ in model.named_parameters()])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        for name, buffer in self.named_buffers():
            if prefix + name in state_dict:
                setattr(self, name, buffer.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
