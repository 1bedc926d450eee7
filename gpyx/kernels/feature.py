"""Kernels given by finitely many features, and their sums."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from linear_operator import LinearOperator
from torch import Tensor

from .._modules import Slots
from ..linalg import FeatureMap, Features, Inputs, State
from .lowrank import LowRankKernel, feature_map, is_low_rank, omitted_covariance, sum_present
from .strategy import feature_strategy


class FeatureKernel(LowRankKernel):
    """A kernel k(x, x') = φ(x)ᵀφ(x'). A subclass gives :meth:`features`, and trains in O(nm²) wherever it is used.

    Example:
        >>> class QuadraticKernel(FeatureKernel):
        ...     def features(self, x):
        ...         return torch.cat([x, x**2], dim=-1)
        >>> QuadraticKernel()(torch.ones(3, 2)).to_dense().shape
        torch.Size([3, 3])

    gpyx's own kernels give three private hooks instead: :meth:`_prepare`, :meth:`_features` and :meth:`_residual`.
    """

    _residual_role = "diagonal"
    """The field of :class:`gpyx.linalg.Features` that :meth:`_residual` fills."""

    def features(self, x: Tensor) -> Tensor:
        """φ(x): (..., n, d) to (..., n, m), deterministic and for each row alone.

        As in ``forward``, ``x`` holds only the columns in ``active_dims``.
        """
        return Features(self._features(self._prepare(), x)).scaled(self._multiplier()).phi

    @property
    def is_stationary(self) -> bool:
        return False  # GPyTorch would conclude it from a lengthscale

    def _prepare(self) -> State:
        """Tensors that all chunks need. They are computed once for each evaluation, and differentiated once."""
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
        function = partial(_evaluate, self, own, slots, len(prepared))
        return FeatureMap(function, (*prepared, *slots.tensors()), self._multiplier() if own else 1.0)

    def _has_residual(self) -> bool:
        return type(self)._residual is not FeatureKernel._residual

    def prediction_strategy(self, *args: Any) -> Any:
        return feature_strategy(*args)

    def __add__(self, other: Kernel) -> Kernel:
        terms = [*_terms(self), *_terms(other)]
        return (FeatureSum if all(map(is_low_rank, terms)) else AdditiveKernel)(*terms)


class FeatureSum(FeatureKernel, AdditiveKernel):
    """A sum of feature kernels, or of scales and sums of them, whose features stand side by side.

    gpyx's models and objectives keep any such sum low-rank. A stock ``ExactGP`` trains in O(nm²) with GPyTorch's
    ``AdditiveKernel`` too, but predicts at a cost free of n only with this subclass.

    Example:
        >>> from gpytorch.kernels import ScaleKernel
        >>> from gpyx.kernels import SparseSpectrumKernel
        >>> parts = [ScaleKernel(SparseSpectrumKernel(10, active_dims=[i], seed=i)) for i in range(2)]
        >>> FeatureSum(*parts).features(torch.zeros(5, 2)).shape
        torch.Size([5, 40])
    """

    def __init__(self, *kernels: Kernel, active_dims: Sequence[int] | Tensor | None = None) -> None:
        if not kernels:
            raise ValueError("FeatureSum needs at least one kernel.")
        for kernel in kernels:
            if not is_low_rank(kernel):
                raise TypeError(f"FeatureSum takes feature kernels, got {type(kernel).__name__}. Add it with +.")
        super().__init__(*kernels)
        if active_dims is not None:
            self.active_dims = torch.as_tensor(active_dims, dtype=torch.long)

    def features(self, x: Tensor) -> Tensor:
        return self._sum_map()(x).phi

    @property
    def is_stationary(self) -> bool:
        return type(self).features is FeatureSum.features and all(kernel.is_stationary for kernel in self.kernels)

    def expand_batch(self, *sizes: Any) -> "FeatureSum":
        # The base class cannot reach kernels in a list.
        return FeatureSum(*(kernel.expand_batch(*sizes) for kernel in self.kernels), active_dims=self.active_dims)

    def _sum_map(self) -> FeatureMap:
        return FeatureMap.sum([feature_map(kernel) for kernel in self.kernels])

    def _feature_map(self) -> FeatureMap:
        return self._sum_map() if type(self).features is FeatureSum.features else super()._feature_map()

    def _has_residual(self) -> bool:
        return any(part._has_residual() for part in self.sub_kernels() if isinstance(part, FeatureKernel))

    def _omitted_covariance(self, x: Tensor) -> LinearOperator | None:
        return sum_present(omitted_covariance(kernel, x) for kernel in self.kernels)


def _terms(kernel: Kernel) -> Sequence[Kernel]:
    """Those of a plain sum. A subclass, or a sum that selects columns, is more than its terms and stays whole."""
    return kernel.kernels if type(kernel) in (AdditiveKernel, FeatureSum) and kernel.active_dims is None else [kernel]


def _evaluate(
    kernel: FeatureKernel, own: bool, slots: Slots, num_prepared: int, state: State, inputs: Inputs
) -> Features:
    prepared, x = state[:num_prepared], inputs[0]
    with slots.holding(state[num_prepared:]):
        phi = kernel._features(prepared, *inputs) if own else kernel.features(*inputs)
        if phi.ndim < 2 or phi.shape[-2] != x.shape[-2]:
            raise ValueError(
                f"{type(kernel).__name__}.features must map (..., n, d) to (..., n, m), but gave {tuple(phi.shape)} "
                f"for {tuple(x.shape)}."
            )
        residual = kernel._residual(prepared, x, phi, *inputs[1:])
    return Features(phi) if residual is None else Features(phi, **{kernel._residual_role: residual.unsqueeze(-1)})
