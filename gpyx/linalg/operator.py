"""The low-rank covariance as a ``LinearOperator``, for GPyTorch's own models and objectives."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from linear_operator import LinearOperator, settings, to_linear_operator
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    ConstantMulLinearOperator,
    DiagLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from .._modes import without_autocast
from .cholesky import add_diagonal
from .chunks import broadcast_shapes
from .exact import ByCholesky, exact
from .features import FeatureFunction, FeatureMap, Features, add_present, given_features
from .lowrank import LowRankCovariance
from .magnified import Magnification
from .roots import narrow_root
from .sites import Observations

_Parts = tuple[Tensor, Tensor | None, Tensor | None]


def diagonal_of(operator: DiagLinearOperator) -> Tensor:
    """A diagonal operator's entries as (..., n, 1), or as (..., 1, 1) if they are all one value."""
    constant = isinstance(operator, ConstantDiagLinearOperator)
    return (operator.diag_values if constant else operator._diag).unsqueeze(-1)


class FeatureOperator(LinearOperator):
    """``scale`` · Φ(left) Φ(right)ᵀ, whose features are computed only when they are used.

    Without ``right`` it is the covariance of the rows of ``left``, with the kernel's residual diagonal and any added
    ``diagonal``. That form is closed under sums, positive scales, and products with no more features than rows. Its
    solves and determinant take O(nm²).
    """

    def __init__(
        self,
        left: Tensor,
        scale: Tensor,
        *state: Tensor,
        function: FeatureFunction,
        batch: torch.Size,
        right: Tensor | None = None,
        diagonal: Tensor | None = None,
        magnifications: tuple[Magnification, ...] = (),
    ) -> None:
        options: dict[str, Any] = {"batch": batch, "right": right, "diagonal": diagonal}
        super().__init__(left, scale, *state, function=function, magnifications=magnifications, **options)
        self.left, self.right, self.added = left, right, diagonal
        self.feature_map = FeatureMap(function, state, scale, magnifications)
        self._batch = batch
        self._constant_parts: _Parts | None = None

    @classmethod
    def from_map(
        cls,
        feature_map: FeatureMap,
        left: Tensor,
        right: Tensor | None = None,
        *,
        diagonal: Tensor | None = None,
        batch: tuple[int, ...] = (),
    ) -> "FeatureOperator":
        """The operator of a feature map whose state has the batch shape ``batch``."""
        scale = feature_map.scale if isinstance(feature_map.scale, Tensor) else left.new_full((1, 1), feature_map.scale)
        shapes = [tensor.shape[:-2] for tensor in (left, right, diagonal, scale) if tensor is not None]
        options: dict[str, Any] = {"batch": broadcast_shapes(batch, *shapes), "right": right, "diagonal": diagonal}
        options["magnifications"] = feature_map.magnifications
        return cls(left, scale, *feature_map.state, function=feature_map.function, **options)

    @classmethod
    def from_features(
        cls, left: Tensor, right: Tensor | None = None, diagonal: Tensor | None = None
    ) -> "FeatureOperator":
        """The operator of features that are already computed."""
        return cls.from_map(FeatureMap(given_features), left, right, diagonal=diagonal)

    def covariance(self) -> LowRankCovariance:
        """The prior covariance of the rows of ``left``, without the added diagonal."""
        return LowRankCovariance(self.feature_map, (self.left,))

    @without_autocast
    def _parts(self) -> _Parts:
        """Both sides' features and the whole diagonal, each with the full batch shape."""
        reusable = not torch.is_grad_enabled()  # iterative solvers multiply many times, and without a graph
        if reusable and self._constant_parts is not None:
            return self._constant_parts
        features = self.feature_map(self.left)
        left = features.phi.expand(*self._batch, -1, -1)
        if self.right is not None:
            parts: _Parts = left, self.feature_map(self.right).phi.expand(*self._batch, -1, -1), None
        else:
            _refuse_penalty(features)
            diagonal = add_present([features.diagonal, self.added])
            parts = left, None, None if diagonal is None else diagonal.expand(*left.shape[:-1], 1)
        if reusable:
            self._constant_parts = parts
        return parts

    def _with_parts(self, change: Callable[[Tensor], Tensor]) -> "FeatureOperator":
        left, right, diagonal = self._parts()
        return self.from_features(change(left), *(None if part is None else change(part) for part in (right, diagonal)))

    def _with(self, feature_map: FeatureMap, diagonal: Tensor | None) -> "FeatureOperator":
        return self.from_map(feature_map, self.left, self.right, diagonal=diagonal, batch=self._batch)

    def _size(self) -> torch.Size:
        right = self.left if self.right is None else self.right
        return torch.Size((*self._batch, self.left.shape[-2], right.shape[-2]))

    @without_autocast
    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.ndim == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        left, right, diagonal = self._parts()
        product = left @ ((left if right is None else right).mT @ rhs)
        return product if diagonal is None else product + diagonal * rhs

    def _transpose_nonbatch(self) -> "FeatureOperator":
        return self if self.right is None else self.from_map(self.feature_map, self.right, self.left, batch=self._batch)

    @without_autocast
    def _diagonal(self) -> Tensor:
        left, right, diagonal = self._parts()
        product = torch.linalg.vecdot(left, left if right is None else right)
        return product if diagonal is None else product + diagonal.squeeze(-1)

    @without_autocast
    def to_dense(self) -> Tensor:
        left, right, diagonal = self._parts()
        product = left @ (left if right is None else right).mT
        return product if diagonal is None else add_diagonal(product, diagonal)

    def _expand_batch(self, batch_shape: torch.Size) -> "FeatureOperator":
        return self.from_map(self.feature_map, self.left, self.right, diagonal=self.added, batch=batch_shape)

    def _permute_batch(self, *dims: int) -> "FeatureOperator":
        return self._with_parts(lambda part: part.permute(*dims, -2, -1))

    def _unsqueeze_batch(self, dim: int) -> "FeatureOperator":
        return self._with_parts(lambda part: part.unsqueeze(dim))

    def repeat(self, *sizes: Any) -> LinearOperator:
        if tuple(sizes[-2:]) != (1, 1) or set(sizes) == {1}:
            return super().repeat(*sizes)
        return self._with_parts(lambda part: part.repeat(*sizes))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        rows, columns = (itemgetter((*batch_indices, index)) for index in (row_index, col_index))
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return self._with_parts(rows)
        left, right, diagonal = self._parts()
        block = self.from_features(rows(left), columns(left if right is None else right))
        if diagonal is None:
            return block
        on_diagonal = DiagLinearOperator(diagonal.squeeze(-1))._getitem(row_index, col_index, *batch_indices)
        return SumLinearOperator(block, on_diagonal)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        left, right, diagonal = self._parts()
        product = left[(*batch_indices, row_index)] * (left if right is None else right)[(*batch_indices, col_index)]
        if diagonal is None:
            return product.sum(-1)
        on_diagonal = (row_index - col_index) % left.shape[-2] == 0  # either index may count from the end
        return product.sum(-1) + diagonal.squeeze(-1)[(*batch_indices, row_index)] * on_diagonal

    def mul(self, other: Any) -> LinearOperator:
        # The base class takes a batch of scales as a constant only if it leaves the batch shape as it is.
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._scaled(other)
        return super().mul(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._scaled(other[..., None, None])

    def _scaled(self, scale: Tensor) -> LinearOperator:
        if not scale.min().item() > 0:
            expanded = self._expand_batch(broadcast_shapes(self._batch, scale.shape[:-2]))
            return ConstantMulLinearOperator(expanded, scale[..., 0, 0])
        return self._with(self.feature_map.scaled(scale), None if self.added is None else self.added * scale)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        other = self._alike(other.evaluate_kernel())
        if self.right is None and isinstance(other, FeatureOperator) and other.right is None:
            if self.added is None and other.added is None and _has_penalty(self, other):
                return self._lazy_join(FeatureMap.product, other)
            first, second = (Features(left, diagonal) for left, _, diagonal in (self._parts(), other._parts()))
            if first.phi.shape[-1] * second.phi.shape[-1] <= self.shape[-1] == other.shape[-1]:
                phi, diagonal, _, _ = first.times(second)
                return self.from_features(phi, diagonal=diagonal)
        return to_linear_operator(self.to_dense() * other.to_dense())  # the base class would use approximate roots

    def _alike(self, other: Any) -> Any:
        """The other side of a sum or a product as an operator of this class, if both are low-rank covariances."""
        is_candidate = self.right is None and isinstance(other, LinearOperator) and other.shape[-2:] == self.shape[-2:]
        root = narrow_root(other) if is_candidate else None
        return other if root is None else self.from_features(root.to(self.dtype))

    def __add__(self, other: Any) -> LinearOperator:
        if self.right is None and isinstance(other, DiagLinearOperator):
            return self._with(self.feature_map, add_present([self.added, diagonal_of(other)]))
        other = self._alike(other)
        if not isinstance(other, FeatureOperator) or (self.right is None) != (other.right is None):
            return SumLinearOperator(self, other) if isinstance(other, RootLinearOperator) else super().__add__(other)
        if self.right is None and _has_penalty(self, other):
            return self._lazy_join(FeatureMap.sum, other)
        lefts, rights, diagonals = zip(self._parts(), other._parts(), strict=True)
        right = None if self.right is None else _side_by_side(rights)
        return self.from_features(_side_by_side(lefts), right, add_present(diagonals))

    def _lazy_join(self, join: Callable[[list[FeatureMap]], FeatureMap], other: "FeatureOperator") -> "FeatureOperator":
        """Two covariances joined in one feature map, which keeps VFE's penalty for an objective to find."""
        left, width = _side_by_side((self.left, other.left)), self.left.shape[-1]
        columns = torch.arange(left.shape[-1], device=left.device).tensor_split([width])
        maps = [part.feature_map.on_columns(own) for part, own in zip((self, other), columns, strict=True)]
        diagonal, batch = add_present([self.added, other.added]), broadcast_shapes(self._batch, other._batch)
        return self.from_map(join(maps), left, diagonal=diagonal, batch=batch)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        if self.right is not None:
            return super().add_diagonal(diag)
        return self._with(self.feature_map, add_present([self.added, torch.atleast_1d(diag).unsqueeze(-1)]))

    @without_autocast
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        if self.added is None:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        values = self.left.new_zeros(self.shape[-1]) if inv_quad_rhs is None else inv_quad_rhs
        covariance = self.covariance()
        _refuse_penalty(covariance.first_row)
        terms = covariance.terms(Observations(values.unsqueeze(-1) if values.ndim == 1 else values, self.added))
        quadratic = terms.quadratic.expand(*broadcast_shapes(self._batch, terms.quadratic.shape[:-1]), -1)
        return (
            None if inv_quad_rhs is None else (quadratic.sum(-1) if reduce_inv_quad else quadratic).to(self.dtype),
            terms.logdet.expand(quadratic.shape[:-1]).to(self.dtype) if logdet else None,
        )

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor | None:
        if self.added is None:
            return super().inv_quad(inv_quad_rhs, reduce_inv_quad)
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    @without_autocast
    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Tensor:
        if self.added is None or num_tridiag:
            return super()._solve(rhs, preconditioner, num_tridiag)
        left, _, diagonal = self._parts()
        assert diagonal is not None
        posterior = LowRankCovariance(FeatureMap(given_features), (left,)).condition(Observations(rhs, diagonal))
        return ((rhs - left.to(posterior.mean.dtype) @ posterior.mean) / diagonal).to(rhs.dtype)

    @without_autocast
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        if self.added is None:
            return super().solve(right_tensor, left_tensor)
        vector = right_tensor.ndim == 1
        solution = self._solve(right_tensor.unsqueeze(-1)).squeeze(-1) if vector else self._solve(right_tensor)
        return solution if left_tensor is None else left_tensor @ solution

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        left, right, diagonal = self._parts()
        # BoTorch turns fast roots off. It needs the Cholesky factor, whose first rows stay when points are added.
        fast = method is None and settings.fast_computations.covar_root_decomposition.on()
        if fast and diagonal is not None and self.added is None and settings.max_cholesky_size.value():
            method = "cholesky"  # with FITC's diagonal it is far from the low rank that Lanczos's root would have
        if not fast or right is not None or diagonal is not None:
            return super().root_decomposition(method=method)
        # Callers expect no more columns than rows. Φ = Rᵀ Qᵀ gives the square root Rᵀ.
        root = left if left.shape[-1] <= left.shape[-2] else torch.linalg.qr(left.mT).R.mT
        return RootLinearOperator(root.contiguous())

    @without_autocast
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        left, right, diagonal = self._parts()
        if right is not None:
            return super().zero_mean_mvn_samples(num_samples)
        samples = left @ left.new_empty(*self._batch, left.shape[-1], num_samples).normal_()
        if diagonal is not None:
            samples = samples + diagonal.sqrt() * torch.randn_like(samples)
        return samples.movedim(-1, 0).contiguous()


class ExactFeatureOperator(FeatureOperator, ByCholesky):  # type: ignore[misc]
    """One that a prediction returns. Where it has no low-rank route, it takes an exact one."""

    def __add__(self, other: Any) -> LinearOperator:
        return exact(super().__add__(other))


def _side_by_side(blocks: tuple[Any, ...]) -> Tensor:
    return Features.joined([Features(block) for block in blocks]).phi


def _has_penalty(*operators: FeatureOperator) -> bool:
    return any(operator.covariance().first_row.penalized is not None for operator in operators)


def _refuse_penalty(features: Features) -> None:
    if features.penalized is not None:
        raise RuntimeError(
            "VFE is an objective and not a covariance, so GPyTorch's objectives would leave out its trace term. Use "
            "gpyx.mlls.StreamedMarginalLogLikelihood, with no dense kernel beside this one, or approximation='fitc'."
        )
