"""BTG's posterior over its quadrature nodes, and the predictions that are averaged over it.

A node's posterior weight is its weight in the rule times the evidence there. At each node g(y) is Student-t, so a
prediction is a weighted mixture of transformed Student-t distributions (Zhu et al., 2023, equation 8).
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._modules import copy_module, substituted
from ..._random import RandomStream
from ..._warn import warn
from ...data.units import Units
from ...distributions.joint import StudentJoint
from ...distributions.node_transform import NodeTransform
from ...distributions.student_mixture import StudentMixture
from ...exceptions import ConvergenceWarning, NumericalError
from ...quadrature.weights import effective_number, normalize, sparsify
from ...transforms import Transform
from .blocks import PREDICTED_ROWS, Block, TrainingSet, in_order
from .nodes import NodeSet, log_evidences
from .priors import Space, is_of_transform

_FEW_NODES = 10.0
_HEAVIEST_SIGNED = 0.5
_ADVICE = 'Raise num_nodes, or use quadrature="adaptive". After condition_on, call fit to place the nodes anew.'


@dataclass(frozen=True)
class Nodes:
    """The K quadrature nodes that a :class:`gpyx.BTG` averages over, the heaviest first."""

    weights: Tensor = field(repr=False)
    """The posterior weights, shape (K, ...) for a batch (...). They sum to 1, and a sparse grid's may be negative."""
    values: dict[str, Tensor] = field(repr=False)
    """Each integrated parameter at the nodes, by a name such as ``"kernel.lengthscale"``: (K, ..., *its shape)."""
    effective_number: Tensor
    """The effective number of nodes, (Σ |w|)² / Σ w², before any is dropped. A small one means too coarse a rule."""
    log_evidence: Tensor
    """The rule's estimate of the log evidence with all of these parameters integrated out, shape (...)."""
    cdf_error: Tensor
    """A bound on how far dropping the lightest nodes has moved any predictive CDF, shape (...)."""


def _weights(log_sizes: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
    weights, log_total = normalize(log_sizes, signs)
    if not log_total.isfinite().all():
        raise NumericalError(f"The weights of the nodes have no positive sum, so the rule is too coarse. {_ADVICE}")
    return weights, log_total


def _warn_if_coarse(weights: Tensor) -> None:
    least, heaviest = float(effective_number(weights).min()), float(weights.abs().max())
    if least < min(_FEW_NODES, len(weights) / 4):
        fault = f"Only {least:.3g} of {len(weights)} nodes are effective, so intervals may be too narrow."
    elif heaviest > _HEAVIEST_SIGNED and (weights < 0).any():
        fault = f"Weights as large as {heaviest:.3g} cancel in the sparse grid, so it may be too coarse."
    else:
        return
    warn(f"{fault} {_ADVICE}", ConvergenceWarning)


class NodePosterior:
    """The placed nodes, weighed by the evidence of a :class:`TrainingSet`, whose model must not change afterwards."""

    def __init__(self, training: TrainingSet, space: Space, node_set: NodeSet, drop_weight: float) -> None:
        self._training, self._node_set, self._drop_weight = training, node_set, drop_weight
        self.basis, self._all = training.basis, node_set.nodes(space)
        self._stacked = training.broadcasts(self._all)
        evidences = log_evidences(training, self._all, len(node_set.signs), stacked=self._stacked)
        weights, log_total = _weights(node_set.log_sizes + evidences, node_set.signs)
        sparse, error = sparsify(weights, drop_weight)
        kept = _heaviest_first(sparse)
        self._raws = {name: raw[kept] for name, raw in self._all.items()}
        values = {part.name.replace(".raw_", "."): part.constrained(self._raws[part.name]) for part in space.parts}
        self.nodes = Nodes(sparse[kept], values, effective_number(weights), log_total, error)
        self._layout = training.layout(self._raws, len(kept), stacked=self._stacked, rows=PREDICTED_ROWS)
        self._kept_blocks: list[Block] | None = None
        _warn_if_coarse(weights)

    def _blocks(self) -> Iterable[Block]:
        """The conditioned blocks. They are stored if they fit the memory cap, and made one at a time otherwise."""
        training = self._training
        if self._kept_blocks is not None:
            return self._kept_blocks
        blocks = map(self._conditioned, self._layout)
        matrices = sum(map(len, self._layout)) * training.y.shape[:-2].numel() * training.rank**2
        if 8 * matrices + 32 * len(self.nodes.weights) * training.y.numel() <= training.max_bytes:
            self._kept_blocks = list(blocks)
        return self._kept_blocks or blocks

    def _conditioned(self, index: Tensor) -> Block:
        with torch.inference_mode(False), torch.no_grad():
            return Block(self._training, self._raws, index, stacked=self._stacked, condition=True)

    def _latent_units(self, block: Block, extra: int = 0) -> Units:
        """From each node's g(y) to the model's own, by matching their mean and spread over the training rows."""
        own, target = Units.of(block.targets), Units.of(self._training.warped({})[0])
        scale = target.scale / own.scale
        return Units(_after_nodes(target.shift - scale * own.shift, extra), _after_nodes(scale, extra))

    def _scaled(self, block: Block, parts: list[Tensor], latent: bool) -> list[Tensor]:
        if not latent:
            return parts
        units = self._latent_units(block)
        return [units.restore(parts[0]), units.scale.square() * parts[1], *parts[2:]]

    def _weights_for(self, x: Tensor) -> Tensor:
        """The weights, shaped to broadcast against a result at ``x`` for each node."""
        return _after_nodes(self.nodes.weights, x.ndim - self._training.x.ndim)[..., None, None]

    def predict(self, x: Tensor, basis: Tensor, latent: bool, random: RandomStream) -> StudentMixture:
        """The mixture at standardised rows ``x`` with this ``basis``, which may have dimensions before the batch's."""
        batch_dims = self._training.x.ndim - 2
        extra = x.shape[: -batch_dims - 2]
        rows, functions = (t.reshape(-1, *t.shape[len(extra) :]).movedim(0, -3).flatten(-3, -2) for t in (x, basis))
        results = [self._scaled(block, block.predict(rows, functions, latent), latent) for block in self._blocks()]
        location, squared = (
            in_order(self._layout, parts).unflatten(-2, (-1, x.shape[-2])).movedim(-3, 1).reshape(-1, *x.shape[:-1], k)
            for parts, k in ((parts, parts[0].shape[-1]) for parts in zip(*results, strict=True))
        )
        weights = self._weights_for(x)
        error = self.nodes.cdf_error[..., None, None]
        return self._mixture(location, squared, self._training.freedom, weights, error, self._raws, latent, random)

    def loo(self, latent: bool, random: RandomStream) -> StudentMixture:
        """The mixture at each training row, with the weights and the components that the other rows give all nodes."""
        training, node_set = self._training, self._node_set
        training.basis.require_no_row_is_needed()
        layout = training.layout(self._all, len(node_set.signs), stacked=self._stacked)
        blocks = (Block(training, self._all, index, stacked=self._stacked, condition=True) for index in layout)
        results = [self._scaled(block, block.left_out(latent), latent) for block in blocks]
        location, squared, evidences = (in_order(layout, parts) for parts in zip(*results, strict=True))
        weights, _ = _weights(node_set.log_sizes.unsqueeze(-1) + evidences, node_set.signs.unsqueeze(-1))
        weights, error = (part.unsqueeze(-1) for part in sparsify(weights, self._drop_weight))
        kept = _heaviest_first(weights)
        raws = {name: raw[kept] for name, raw in self._all.items()}
        freedom = training.freedom - 1
        return self._mixture(location[kept], squared[kept], freedom, weights[kept], error, raws, latent, random)

    def _mixture(
        self,
        location: Tensor,
        squared: Tensor,
        freedom: int,
        weights: Tensor,
        error: Tensor,
        raws: dict[str, Tensor],
        latent: bool,
        random: RandomStream,
    ) -> StudentMixture:
        training, used = self._training, weights != 0
        location, scale = location.where(used, 0), squared.where(used, 1).clamp_min(1e-300).sqrt()
        if not (location + scale).isfinite().all():
            raise NumericalError("The prediction is not finite. Check the kernel, the mean and the size of x.")
        transform, dtype = None if latent else self._transform(raws, weights), training.x.dtype
        return StudentMixture(location, scale, freedom, weights, transform, cdf_error=error, dtype=dtype, random=random)

    def _transform(self, raws: dict[str, Tensor], weights: Tensor) -> NodeTransform | None:
        training = self._training
        if training.model.transform is None:
            return None
        own = {name.removeprefix("transform."): raw for name, raw in raws.items() if is_of_transform(name)}
        index = torch.arange(len(weights), device=weights.device).view(-1, *[1] * (weights.ndim - 1))
        return NodeTransform(training.model.transform, own, training.y.shape[:-2], index)

    def transforms(self, member: tuple[int, ...], count: int) -> list[Transform]:
        """Copies of the transform at the ``count`` heaviest nodes of one batch member, if it is integrated over."""
        model, weights, found = self._training.model, self.nodes.weights.movedim(0, -1)[member], []
        raws = {name: raw for name, raw in self._raws.items() if is_of_transform(name)}
        for node in weights.argsort(descending=True, stable=True)[: min(count, int((weights > 0).sum()))]:
            with substituted(model, {name: raw[node].clone() for name, raw in raws.items()}) as at_node:
                found.append(copy_module(at_node.transform))
        return found if raws else []

    def components(self, x: Tensor, basis: Tensor, *, noisy: bool) -> StudentJoint:
        """The joint distribution at these rows in the units of y, with or without the noise."""
        extra, freedom, weights = x.ndim - self._training.x.ndim, self._training.freedom, self._weights_for(x)
        results = [(*block.joint(x, basis), _after_nodes(block.noise(), extra)) for block in self._blocks()]
        location, unit, quadratic, noise = (in_order(self._layout, parts) for parts in zip(*results, strict=True))
        identity, used = torch.eye(x.shape[-2], dtype=unit.dtype, device=unit.device), weights != 0
        unit = (unit + noise * identity if noisy else unit).where(used, identity)
        share, transform = (quadratic / freedom).where(used, 1), self._transform(self._raws, weights)
        return StudentJoint(location.where(used, 0), unit, share, freedom, weights, transform)

    def noise(self) -> Tensor:
        """The expected variance of the noise on the latent scale, (..., 1, k)."""
        x, basis = self._training.x[..., :1, :], self.basis.orthonormal[..., :1, :]
        each = [
            self._latent_units(block).scale.square() * block.joint(x, basis, prior=True)[2] * block.noise()
            for block in self._blocks()
        ]
        weights = self._weights_for(x)
        return (weights * in_order(self._layout, each)).where(weights != 0, 0).sum(0) / (self._training.freedom - 2)

    def joint(self, x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, (..., m, k), and the covariance of each column, (..., k, m, m), of the latent mixture."""
        freedom = self._training.freedom
        if freedom <= 2:
            raise ValueError(f"The covariance does not exist with {freedom} degrees of freedom. Use predict's median.")
        means, covariance = [], x.new_zeros((), dtype=torch.float64)
        for index, block in zip(self._layout, self._blocks(), strict=True):
            mean, unit, quadratic = block.joint(x, basis)
            units, weights = (
                self._latent_units(block, x.ndim - self._training.x.ndim),
                self._weights_for(x)[index.flatten()],
            )
            means.append(units.restore(mean).where(weights != 0, 0))
            shares = (weights * units.scale.square() * quadratic / (freedom - 2)).where(weights != 0, 0)
            covariance = covariance + torch.einsum(
                "s...k,s...ij->...kij", shares[..., 0, :], unit.where(weights != 0, 0)
            )
        each, weights = in_order(self._layout, means), self._weights_for(x)
        mean = (weights * each).sum(0)
        return mean, covariance + torch.einsum("s...ik,s...jk->...kij", weights * (each - mean), each - mean)


def _after_nodes(table: Tensor, count: int) -> Tensor:
    """(K, ...) with ``count`` dimensions of size 1 after the first."""
    return table[(slice(None), *[None] * count)]


def _heaviest_first(weights: Tensor) -> Tensor:
    """The numbers of the nodes that have any weight."""
    sizes = weights.abs().reshape(len(weights), -1).sum(-1)
    return sizes.argsort(descending=True, stable=True)[: int((sizes > 0).sum())]
