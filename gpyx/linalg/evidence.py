"""The low-rank evidence and its hand-derived backward pass, a chunk of rows at a time.

With weights w and targets b from the sites, A = I + ΦᵀWΦ, μ = A⁻¹Φᵀb and α = b − WΦμ = (K + S)⁻¹y:

    ∂ log|K + S| / ∂Φ = 2 W Φ A⁻¹          ∂ log|K + S| / ∂dᵢ = wᵢ − wᵢ² φᵢᵀA⁻¹φᵢ
    ∂ yᵀ(K + S)⁻¹y / ∂Φ = −2 α μᵀ          ∂ yᵀ(K + S)⁻¹y / ∂dᵢ = −αᵢ²

A chunk needs only its own features and the m × m results, so the backward pass computes the features again and hands
their gradient to autograd. The two passes take about nm² and 2nm² flops.

Inducing features are Φ = K_xu L⁻ᵀ. If all rows have one weight, the backward pass needs no Φ: L⁻¹ joins the m × m
matrices, and its own gradient follows from the Gram matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivatives import Fused
from .autograd import as_leaves, differentiable_backward, pull_back
from .cholesky import add_diagonal
from .chunks import broadcast_shapes, take_rows
from .features import FeatureFunction, Features, Inputs, State
from .interface import Terms
from .lazy import LazyTable
from .precision import product_rounding, rounded
from .products import product_like, triangular_product
from .sites import HeldSites, LazyObservations, Sensitivity, Sites, rebuilder, sites_at
from .solve import Layout, solve_system
from .sums import System
from .whitened import Whitened, whiten

# The most that rounding may change a row's gradient, of order one, for L⁻¹ to join the m × m matrices.
_MAX_FOLDING_ERROR = 1e-5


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
    folded: Whitened | None
    """``function``, if its L⁻¹ joins the m × m matrices of the backward pass."""

    def split(self, tensors: Sequence[Tensor]) -> tuple[State, Inputs, Sites]:
        end = self.num_state + self.num_inputs
        inputs = self.lazy_inputs or tuple(tensors[self.num_state : end])
        return tuple(tensors[: self.num_state]), inputs, self.make_sites(*tensors[end:])

    def solve(self, *tensors: Tensor, kept: Sequence[_Chunk] = ()) -> System:
        state, inputs, sites = self.split(tensors)
        at_hand = {chunk.rows.indices(chunk.rows.stop): chunk.features for chunk in kept}

        def features(rows: slice) -> Features:
            if (found := at_hand.get(rows.indices(rows.stop))) is None:
                return self.function(state, take_rows(inputs, rows))
            return whiten(state[0], found) if self.folded else found

        return solve_system(features, sites, self.layout)

    def recorded(self, state: State, inputs: Inputs, rows: slice) -> _Chunk:
        """A chunk whose graph runs from ``state`` and from its own rows of the inputs to its features."""
        with torch.enable_grad():
            leaves = as_leaves(take_rows(inputs, rows))
            return _Chunk(rows, leaves, (self.folded.unwhitened if self.folded else self.function)(state, leaves))


class _Backward:
    """The m × m part of the backward pass, done once, and its application to each chunk."""

    def __init__(self, system: System, arrived: Sequence[Tensor], plan: _Plan) -> None:
        quadratic, logdet, penalty = arrived
        self.dtype, self.one_weight = system.product_dtype, plan.one_weight
        self.quadratic = quadratic[..., None, :]
        self.logdet = logdet[..., None, None]
        self.penalty = penalty[..., None, None]
        self.scaled_mean = (-2 * self.quadratic * system.mean).to(self.dtype)
        self.weighted: Tensor | None = None
        explained = self._prepare(system)
        # The mean over rows of wᵢ φᵢᵀA⁻¹φᵢ is tr(I − A⁻¹) / n.
        self.mean_leverage = explained.sum(-1)[..., None, None] / plan.layout.num_rows

    def _prepare(self, system: System) -> Tensor:
        """Set the matrices that multiply each chunk, and return the diagonal of I − A⁻¹."""
        inverse = torch.cholesky_inverse(system.factor)
        self.matrix, self.mean = (2 * self.logdet * inverse).to(self.dtype), system.mean.to(self.dtype)
        return 1 - inverse.diagonal(dim1=-2, dim2=-1)

    def _latent(self, phi: Tensor) -> Tensor:
        """Φμ."""
        return phi @ self.mean

    def _times(self, phi: Tensor, matrix: Tensor) -> Tensor:
        """ΦA⁻¹, times the factor that ``matrix`` holds."""
        return product_like(phi, matrix)

    def __call__(self, features: Features, sites: HeldSites) -> tuple[Features, tuple[Tensor | None, ...]]:
        """The gradients of a chunk's features and of its sites."""
        phi = features.phi.to(self.dtype)
        weight, target, _, _ = sites.absorb(features.diagonal)
        alpha = target - weight * self._latent(phi)
        if self.one_weight:
            # One weight for all rows folds into the small matrix, and only the sum of its gradient matters.
            if self.weighted is None:
                self.weighted = weight.to(self.dtype) * self.matrix
            gradient = self._times(phi, self.weighted)
            leverage = self.logdet * self.mean_leverage
        else:
            gradient = self._times(phi, self.matrix)
            leverage = 0.5 * weight * (gradient * phi).sum(-1, keepdim=True)
            gradient *= weight.to(self.dtype)
        gradient = _add_product(gradient, alpha.to(self.dtype), self.scaled_mean.mT)
        diagonal = weight * (self.logdet - leverage) - (self.quadratic * alpha.square()).sum(-1, keepdim=True)
        penalized = None
        if features.penalized is not None:
            penalized = (self.penalty * weight).expand(*diagonal.shape)
            diagonal = diagonal - penalized * weight * features.penalized
        return Features(gradient, diagonal, penalized), sites.gradients(Sensitivity(alpha, self.quadratic, diagonal))


class _PreconditionedBackward(_Backward):
    """The backward pass for a precision that cannot hold A⁻¹ or μ, whose rounding would add up over the rows.

    A⁻¹ = RᵀR is applied as its two triangular factors, and μ as its rounded value and what that leaves of it.
    """

    def _prepare(self, system: System) -> Tensor:
        self.root = rounded(system.whitening, self.dtype)
        self.matrix = (2 * self.logdet).to(self.dtype) * self.root.mT
        coarse = system.mean.to(self.dtype)
        self.mean = torch.cat([coarse, (system.mean - coarse).to(self.dtype)], -1)
        return 1 - system.whitening.square().sum(-2)

    def _latent(self, phi: Tensor) -> Tensor:
        coarse, fine = (phi @ self.mean).double().chunk(2, -1)
        return coarse + fine

    def _times(self, phi: Tensor, matrix: Tensor) -> Tensor:
        return triangular_product(matrix, triangular_product(self.root, phi.mT, upper=False), upper=True).mT


class _FoldedBackward(_Backward):
    """The backward pass for chunks that hold K_xu and k(x, x) in place of Φ and the residual. Rows share one weight."""

    def __init__(
        self, system: System, arrived: Sequence[Tensor], plan: _Plan, whitening: Tensor, role: str | None
    ) -> None:
        super().__init__(system, arrived, plan)
        gram, inverse, scaled_mean = system.sums.gram, self.matrix.double(), self.scaled_mean.double()
        if role == "penalized":
            inverse = add_diagonal(inverse, -2 * self.penalty)
        self.explained = gram.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None] / plan.layout.num_rows
        # Φᵀ times the gradient of Φ, where Φᵀα = μ.
        projected = gram @ inverse + system.mean @ scaled_mean.mT
        self.of_whitening = torch.linalg.solve_triangular(whitening.mT, projected.mT, upper=True, left=False)
        self.matrix = (whitening.mT @ inverse @ whitening).to(self.dtype)
        self.mean = (whitening.mT @ system.mean).to(self.dtype)
        self.scaled_mean = (whitening.mT @ scaled_mean).to(self.dtype)

    def __call__(self, features: Features, sites: HeldSites) -> tuple[Features, tuple[Tensor | None, ...]]:
        if features.penalized is not None:  # only the sum of the residuals matters
            features = features._replace(penalized=features.penalized - self.explained / sites.absorb(None).weight)
        return super().__call__(features, sites)


@torch.no_grad()
def _can_fold(whitening: Tensor, sites: Sites, dtype: torch.dtype) -> bool:
    """Whether K_uu is conditioned well enough for products with its inverse, under the one weight of the sites."""
    if dtype != torch.float64:
        return False
    weight = sites_at(sites, slice(0, 1)).absorb(None).weight
    variance = whitening.diagonal(dim1=-2, dim2=-1).amin(-1).pow(-2)[..., None, None]
    size = whitening.square().sum((-2, -1), keepdim=True) * variance * (1 + weight.abs() * variance)
    return bool((product_rounding(dtype, size.device) * size < _MAX_FOLDING_ERROR).all())


def _add_product(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """``total + left @ right``, in place where that is possible."""
    if total.ndim == left.ndim == right.ndim == 2:
        return total.addmm_(left, right)
    return total + left @ right


class _StreamedTerms(Fused):
    @staticmethod
    def plain(plan: _Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        return _broadcast_terms(plan.solve(*tensors))

    @staticmethod
    def forward(ctx: Any, plan: _Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.plan = plan
        ctx.save_for_backward(*tensors)
        state, inputs, _ = plan.split(tensors)
        ctx.state = as_leaves(state)
        kept = plan.layout.slices if plan.keep_graphs else []
        ctx.kept = [plan.recorded(ctx.state, inputs, rows) for rows in kept]
        ctx.system = plan.solve(*tensors, kept=ctx.kept)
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
        if plan.folded is None:
            backward = (_PreconditionedBackward if ctx.system.preconditioned else _Backward)(ctx.system, arrived, plan)
        else:
            backward = _FoldedBackward(ctx.system, arrived, plan, state[0], plan.folded.role)
            if plan.layout.group.leads:  # it is that of all ranks' rows
                totals[0] = backward.of_whitening.sum_to_size(state[0].shape)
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
        return None, *totals


def _broadcast_terms(system: System) -> tuple[Tensor, ...]:
    """The terms with one batch shape, so that the gradients that come back have it too."""
    quadratic, logdet, penalty = system.terms()
    batch = broadcast_shapes(quadratic.shape[:-1], logdet.shape, penalty.shape)
    return quadratic.expand(*batch, -1).clone(), logdet.expand(batch).clone(), penalty.expand(batch).clone()


def streamed_terms(function: FeatureFunction, state: State, inputs: Inputs, sites: Sites, layout: Layout, *, keep_graphs: bool, one_weight: bool) -> Terms:
    """The parts of the evidence for the features ``function(state, inputs)`` and float64 ``sites``.

    They are those of all ranks' rows, and their gradients those through this rank's.
    """
    folded = None
    if not torch.is_grad_enabled():
        keep_graphs = False
    elif isinstance(function, Whitened) and one_weight and _can_fold(state[0], sites, layout.dtype):
        folded = function
    held, lazy = ((), inputs) if isinstance(inputs[0], LazyTable) else (inputs, ())
    plan = _Plan(function, len(state), len(held), lazy, rebuilder(sites), layout, keep_graphs, one_weight, folded)
    return Terms(*_StreamedTerms.apply(plan, *state, *held, *sites))
