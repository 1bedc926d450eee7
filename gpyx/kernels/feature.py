""":class:`FeatureKernel`, the base of kernels with finitely many features, and their sums and products."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from .._modules import Slots
from ..linalg import FeatureMap, FeatureOperator, Features, Inputs, State
from .leaf import LeafKernel
from .lowrank import is_low_rank, joined_map, joined_omission
from .strategy import feature_strategy


class FeatureKernel(LeafKernel):
    """The base of kernels that are an inner product of m features. A subclass gives :meth:`features`.

        k(x, x') = φ(x)ᵀφ(x')

    A GP with this kernel is Bayesian linear regression on φ (Rasmussen and Williams, 2006, section 2.1). So it trains
    in O(nm²) time and predicts a point in O(m²), in gpyx's models and in GPyTorch's ``ExactGP`` alike. gpyx's models
    also stream its rows in chunks, and draw whole functions from its posterior.

    The constructor is that of GPyTorch's ``Kernel``. Set ``has_lengthscale = True`` on the subclass to get a
    ``lengthscale`` parameter.

    Example:
        >>> import torch, gpyx
        >>> class QuadraticKernel(gpyx.kernels.FeatureKernel):
        ...     def features(self, x):
        ...         return torch.cat([x, x**2], dim=-1)
        >>> QuadraticKernel()(torch.tensor([[1.0], [2.0]])).to_dense()
        tensor([[ 2.,  6.],
                [ 6., 20.]])
    """

    _residual_role = "diagonal"
    """The field of :class:`gpyx.linalg.Features` that :meth:`_residual` fills."""

    def features(self, x: Tensor) -> Tensor:
        """The features φ(x) of each row.

        An override must be deterministic and treat each row alone, because it is called on chunks of rows, and again in
        the backward pass. It may take further keywords, which ``kernel(x, **keywords)`` passes on.

        Args:
            x: The inputs, shape (..., n, d). As in ``forward``, they hold only the columns in ``active_dims``.

        Returns:
            The features, shape (..., n, m).
        """
        return Features(self._features(self._prepare(), x)).scaled(self._multiplier()).phi

    @property
    def is_stationary(self) -> bool:
        return False  # GPyTorch would conclude it from a lengthscale

    def _prepare(self) -> State:
        """The tensors that all chunks need. They are computed once for each evaluation, and differentiated once.

        gpyx's own kernels give this, :meth:`_features` and :meth:`_residual` in place of :meth:`features`.
        """
        return ()

    def _features(self, state: State, x: Tensor, *more: Tensor) -> Tensor:
        """A chunk's features, before :meth:`_multiplier`. ``more`` holds the variance of x, if a model has one."""
        raise NotImplementedError(f"{type(self).__name__} must define features(self, x).")

    def _residual(self, state: State, x: Tensor, phi: Tensor) -> Tensor | None:
        """The variance that a chunk's features ``phi`` miss, (..., n), if any. The variance of x follows, if given."""
        return None

    def _multiplier(self) -> float:
        """A constant factor of the kernel, such as 1/m, which the algebra applies without touching the features."""
        return 1.0

    def _feature_map(self) -> FeatureMap:
        own = getattr(self.features, "__func__", None) is FeatureKernel.features
        prepared, slots = self._prepare(), Slots(self)
        function = partial(_evaluate, own, slots, len(prepared))
        return FeatureMap(function, (*prepared, *slots.tensors()), self._multiplier() if own else 1.0)

    def _has_residual(self) -> bool:
        return type(self)._residual is not FeatureKernel._residual

    def _operator_with(self, x1: Tensor, x2: Tensor | None, params: dict[str, Any]) -> LinearOperator | None:
        try:
            inspect.signature(self.features).bind(x1, **params)
        except TypeError:
            return None
        return FeatureOperator.from_features(*(self.features(x, **params) for x in (x1, x2) if x is not None))

    def prediction_strategy(self, *args: Any) -> Any:
        return feature_strategy(*args)

    def __add__(self, other: Kernel) -> Kernel:
        return _join(FeatureSum, AdditiveKernel, self, other)

    def __mul__(self, other: Kernel) -> Kernel:
        return _join(FeatureProduct, ProductKernel, self, other)


class _Join(FeatureKernel):
    """What a sum and a product of feature kernels share. A subclass also derives from GPyTorch's, its ``_stock``."""

    _stock: Any
    _advice: str

    def __init__(self, *kernels: Kernel, active_dims: Sequence[int] | Tensor | None = None) -> None:
        name = type(self).__name__
        if not kernels:
            raise ValueError(f"{name} needs at least one kernel.")
        for kernel in kernels:
            if not is_low_rank(kernel):
                raise TypeError(f"{name} takes feature kernels, got {type(kernel).__name__}. {self._advice}")
        super().__init__(*kernels)
        if active_dims is not None:
            self.active_dims = torch.as_tensor(active_dims, dtype=torch.long)

    def features(self, x: Tensor) -> Tensor:
        return joined_map(self)(x).phi

    def _is_plain_join(self) -> bool:
        return type(self).features is _Join.features

    def _has_dense_part(self) -> bool:
        """Which can be put into ``kernels`` later. The join is then GPyTorch's."""
        return self._is_plain_join() and not all(map(is_low_rank, self.kernels))

    def _has_own_forward(self) -> bool:
        return super()._has_own_forward() or self._has_dense_part()

    def _operator(self, x1: Tensor, x2: Tensor | None = None, *, penalized: bool = True) -> LinearOperator:
        if self._has_dense_part():
            return to_linear_operator(self._stock.forward(self, x1, x1 if x2 is None else x2))
        return super()._operator(x1, x2, penalized=penalized)

    @property
    def is_stationary(self) -> bool:
        return self._is_plain_join() and all(kernel.is_stationary for kernel in self.kernels)

    def expand_batch(self, *sizes: Any) -> Kernel:
        # The base class cannot reach kernels in a list.
        cls = FeatureProduct if isinstance(self, ProductKernel) else FeatureSum
        return cls(*(kernel.expand_batch(*sizes) for kernel in self.kernels), active_dims=self.active_dims)

    def _feature_map(self) -> FeatureMap:
        return joined_map(self) if self._is_plain_join() else super()._feature_map()

    def _has_residual(self) -> bool:
        return any(part._has_residual() for part in self.sub_kernels() if isinstance(part, FeatureKernel))

    def _omits(self) -> bool:
        return any(part._omits() for part in self.sub_kernels() if isinstance(part, FeatureKernel))

    def _operator_with(self, x1: Tensor, x2: Tensor | None, params: dict[str, Any]) -> LinearOperator | None:
        if not self._is_plain_join():
            return super()._operator_with(x1, x2, params)
        return to_linear_operator(self._stock.forward(self, x1, x1 if x2 is None else x2, **params))

    def _omitted_covariance(self, x: Tensor) -> LinearOperator | None:
        return None if self._has_dense_part() else joined_omission(self, x)


class FeatureSum(_Join, AdditiveKernel):
    """A sum of feature kernels, which is the feature kernel with all their features side by side.

        k(x, x') = Σⱼ kⱼ(x, x')        φ(x) = [φ₁(x), φ₂(x), …]

    gpyx's models and objectives keep any such sum low-rank, however it was written. GPyTorch's ``ExactGP`` trains in
    O(nm²) with a plain ``AdditiveKernel`` too, but only with this class does a prediction cost the same for any n.

    Args:
        *kernels: The terms: feature kernels; GPyTorch's ``LinearKernel``, ``ConstantKernel``, ``IndexKernel`` and
            ``RFFKernel``; or ``ScaleKernel``, sums and products of them.
        active_dims: The columns of x that the terms see. The default is all.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> parts = [gpyx.kernels.SparseSpectrumKernel(10, active_dims=[i], seed=i) for i in range(2)]
        >>> kernel = gpyx.kernels.FeatureSum(*map(gpytorch.kernels.ScaleKernel, parts))
        >>> kernel.features(torch.zeros(5, 2)).shape
        torch.Size([5, 40])
    """

    _stock = AdditiveKernel
    _advice = "Add it with +."


class FeatureProduct(_Join, ProductKernel):
    """A product of feature kernels, which is the feature kernel with every product of one feature from each.

        k(x, x') = Πⱼ kⱼ(x, x')        φ(x) = φ₁(x) ⊗ φ₂(x) ⊗ …

    It has m = m₁m₂… features, and where those outnumber the rows it is evaluated as a dense kernel. Variance that a
    factor's features miss, such as FITC's diagonal, is multiplied through. As with :class:`FeatureSum`, gpyx's models
    and objectives take any such product, however it was written, and ``ExactGP`` predicts fastest with this class.

    Args:
        *kernels: The factors, of the kinds that :class:`FeatureSum` takes.
        active_dims: The columns of x that the factors see. The default is all.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> spectrum = gpyx.kernels.SparseSpectrumKernel(10, active_dims=[0])
        >>> kernel = spectrum * gpytorch.kernels.LinearKernel(active_dims=[1, 2, 3])
        >>> type(kernel).__name__, kernel.features(torch.zeros(5, 4)).shape
        ('FeatureProduct', torch.Size([5, 60]))
    """

    _stock = ProductKernel
    _advice = "Multiply by it with *."


def _join(own: type[_Join], stock: type[Kernel], *sides: Kernel) -> Kernel:
    """The join of both sides' parts. A subclass, or a join that selects columns, is more than those and stays whole."""
    parts: list[Kernel] = []
    for side in sides:
        parts += side.kernels if type(side) in (own, stock) and side.active_dims is None else [side]
    return (own if all(map(is_low_rank, parts)) else stock)(*parts)


def _evaluate(own: bool, slots: Slots[FeatureKernel], num_prepared: int, state: State, inputs: Inputs) -> Features:
    prepared, x = state[:num_prepared], inputs[0]
    with slots.bound(state[num_prepared:]) as kernel:
        phi = kernel._features(prepared, *inputs) if own else kernel.features(*inputs)
        if phi.ndim < 2 or phi.shape[-2] != x.shape[-2]:
            raise ValueError(
                f"{type(kernel).__name__}.features must map (..., n, d) to (..., n, m), but gave {tuple(phi.shape)} "
                f"for {tuple(x.shape)}."
            )
        residual = kernel._residual(prepared, x, phi, *inputs[1:])
    return Features(phi) if residual is None else Features(phi, **{kernel._residual_role: residual.unsqueeze(-1)})
