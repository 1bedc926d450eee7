""":class:`InducingFeatureKernel`: any kernel, made low-rank through inducing variables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel, RFFKernel, ScaleKernel
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import MatmulLinearOperator, SumLinearOperator
from torch import Tensor

from .._checks import check_choice, check_positive
from .._keywords import checks_keywords
from .._modules import Slots, copy_module, evaluated
from ..inducing import InducingFeatures
from ..inducing.base import TabulatedFeatures
from ..inducing.rbf import is_rbf, rbf_parameters
from ..linalg import FeatureMap, Features, Inputs, State, cholesky
from ..linalg.cholesky import add_diagonal, inverse_factor
from ..linalg.chunks import broadcast_shapes
from ..linalg.magnified import Magnification
from ..linalg.whitened import Whitened
from .feature import FeatureKernel

APPROXIMATIONS = {"fitc": "diagonal", "vfe": "penalized", "dtc": "omitted", "sor": None}
"""The role that each gives to the variance that the inducing variables miss."""


@checks_keywords(hidden=["ard_num_dims", "lengthscale_prior", "lengthscale_constraint"])
class InducingFeatureKernel(FeatureKernel):
    """The low-rank approximation of any kernel K through m inducing variables u.

        Q(x, x') = K_xu K_uu⁻¹ K_ux'

    Its features cost O(m³) once and O(m²) a row. The four approximations differ in what they do with the variance K − Q
    that the inducing variables miss (Lázaro-Gredilla, 2010, chapter 4):

        name    training covariance    what predictions add
        fitc    Q + diag(K − Q)        diag(K − Q)
        vfe     Q, at a penalty        K − Q
        dtc     Q                      K − Q
        sor     Q                      nothing

    VFE's penalty is tr(K − Q) over twice the noise variance, and makes the evidence a lower bound on the exact one
    (Titsias, 2009). It is part of the objective, so in GPyTorch's ``ExactGP`` it needs
    :class:`gpyx.mlls.StreamedMarginalLogLikelihood`.

    Args:
        base_kernel: The kernel K to approximate: any GPyTorch kernel that ``features`` can serve.
        features: The inducing variables, from :mod:`gpyx.inducing`, in the units of the kernel's inputs. They are kept
            as the attribute ``inducing``.
        approximation: ``"fitc"``, ``"vfe"``, ``"dtc"`` or ``"sor"``.
        jitter: The share of itself by which the diagonal of K_uu is raised, so that it can be factorised. The default
            is 1e-11, or 1e-6 in float32.
        **kwargs: GPyTorch's ``active_dims`` and ``batch_shape``. Each member of that batch gets inducing variables of
            its own, which start as those given.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> points = gpyx.inducing.Points(torch.linspace(0, 1, 10))
        >>> kernel = gpyx.kernels.InducingFeatureKernel(gpytorch.kernels.MaternKernel(), points)
        >>> kernel.features(torch.zeros(7, 1)).shape
        torch.Size([7, 10])
    """

    def __init__(
        self,
        base_kernel: Kernel,
        features: InducingFeatures,
        *,
        approximation: str = "fitc",
        jitter: float | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, got {base_kernel!r}.")
        if not isinstance(features, InducingFeatures):
            raise TypeError(
                f"features must be from gpyx.inducing, got {type(features).__name__}. For points use Points(z)."
            )
        features.check_kernel(base_kernel)
        batch = broadcast_shapes(kwargs.pop("batch_shape", None) or (), features.batch_shape)
        super().__init__(batch_shape=batch, **kwargs)
        if isinstance(features, TabulatedFeatures) and batch != features.batch_shape:
            features._expand_batch(batch)
        self.base_kernel = base_kernel
        self.inducing = features
        self.approximation = check_choice("approximation", approximation, APPROXIMATIONS)
        self.jitter = None if jitter is None else check_positive("jitter", jitter)

    @property
    def _residual_role(self) -> str | None:  # type: ignore[override]
        return APPROXIMATIONS[check_choice("approximation", self.approximation, APPROXIMATIONS)]

    def _has_residual(self) -> bool:
        return self._residual_role is not None

    def _omits(self) -> bool:
        return self._residual_role in ("penalized", "omitted")

    def _jitter(self) -> float:
        return self.jitter or (1e-11 if all(tensor.dtype == torch.float64 for tensor in self.parameters()) else 1e-6)

    def _prepare(self) -> State:
        return self._factorize()[0]

    def _factorize(self) -> tuple[State, Tensor]:
        """L⁻¹ with what the features prepare, and K_uu's diagonal. All are in float64, as L⁻¹ magnifies rounding."""
        if has_undrawn_weights(self.base_kernel):  # which a twin must not draw in its place
            self.inducing._prepare(self.base_kernel)
        slots = Slots(self)
        tensors = slots.tensors()
        with slots.bound([tensor.double() for tensor in tensors]) as kernel:
            covariance, state = kernel.inducing._prepare(kernel.base_kernel)
        if covariance.ndim < 2 or covariance.shape[-1] != covariance.shape[-2]:
            name = type(self.inducing).__name__
            raise ValueError(f"{name}.covariance must have shape (..., m, m), but gave {tuple(covariance.shape)}.")
        covariance = covariance.double()
        diagonal = covariance.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        # A variable without variance, such as the origin under a linear kernel, gets its share of the others'.
        level = diagonal.where(diagonal > 0, diagonal.amax(-2, keepdim=True))
        factor = cholesky(add_diagonal(covariance, self._jitter() * level), "The covariance of the inducing variables")
        return (inverse_factor(factor), *state), diagonal.detach()

    def _feature_map(self) -> FeatureMap:
        return self._whitened_map() if type(self).features is InducingFeatureKernel.features else super()._feature_map()

    def _residual(self, state: State, x: Tensor, phi: Tensor) -> Tensor | None:
        """What the features of a subclass miss. The whitened map finds its own residual."""
        if self._residual_role is None:
            return None
        return (self.base_kernel(x.expand(*phi.shape[:-2], -1, -1), diag=True) - phi.square().sum(-1)).clamp_min(0)

    def _whitened_map(self) -> FeatureMap:
        (prepared, diagonal), slots = self._factorize(), Slots(self)
        function = partial(_unwhitened, self._residual_role, slots, len(prepared))
        state = (*prepared, *slots.tensors())
        if all(tensor.dtype == torch.float64 for tensor in state):
            return FeatureMap(Whitened(function, self._residual_role), state)
        magnification = Magnification((prepared[0].detach().square() * diagonal.mT).sum((-2, -1)))
        return FeatureMap(Whitened(function, self._residual_role, magnification), state, 1.0, (magnification,))

    def features(self, x: Tensor) -> Tensor:
        """The whitened features φ(x) = L⁻¹ K_ux, where L Lᵀ = K_uu, from shape (..., n, d) to (..., n, m)."""
        return self._whitened_map()(x).phi

    def _omitted_covariance(self, x: Tensor) -> LinearOperator | None:
        if not self._omits():
            return None
        phi = self.features(x)
        whole = to_linear_operator(self.base_kernel(x.expand(*phi.shape[:-2], -1, -1)))
        return SumLinearOperator(whole, MatmulLinearOperator(-phi, phi.mT))

    def expand_batch(self, *sizes: Any) -> "InducingFeatureKernel":
        shape = torch.Size(sizes[0] if len(sizes) == 1 and not isinstance(sizes[0], int) else sizes)
        if shape == self.batch_shape:
            return self
        return self._rebatched(broadcast_shapes(shape, self.batch_shape), lambda part: part)

    def __getitem__(self, index: Any) -> "InducingFeatureKernel":
        return self._rebatched(self.batch_shape, lambda part: part[index]) if self.batch_shape else self

    def _rebatched(self, shape: torch.Size, select: Callable[[Any], Any]) -> "InducingFeatureKernel":
        """A copy with ``select`` applied to the batch ``shape``. GPyTorch's own methods do not reach the features."""
        kernel = copy_module(self)
        kernel.batch_shape = select(torch.empty(shape, device="cpu", dtype=torch.bool)).shape
        if self.base_kernel.batch_shape:
            kernel.base_kernel = select(kernel.base_kernel.expand_batch(shape))
        if own := len(self.inducing.batch_shape):
            for tensor in (*kernel.inducing.parameters(recurse=False), *kernel.inducing.buffers(recurse=False)):
                tensor.data = select(tensor.data.expand(*shape, *tensor.shape[own:])).contiguous()
        return kernel


def _unwhitened(
    role: str | None, slots: Slots[InducingFeatureKernel], num_prepared: int, state: State, inputs: Inputs
) -> Features:
    with slots.bound(state[num_prepared:]) as kernel:
        x, base = inputs[0], kernel.base_kernel
        cross = kernel.inducing._cross(base, tuple(tensor.to(x.dtype) for tensor in state[1:num_prepared]), x)
        if cross.shape[-2:] != (x.shape[-2], state[0].shape[-1]):
            raise ValueError(
                f"{type(kernel.inducing).__name__}.cross_covariance must have shape (..., n, m) with m = "
                f"{state[0].shape[-1]}, but gave {tuple(cross.shape)} for x of shape {tuple(x.shape)}."
            )
        if role is None:
            return Features(cross)
        if is_rbf(base):
            variance = rbf_parameters(base).variance.to(cross.dtype).expand(*cross.shape[:-1], 1)
        else:
            variance = evaluated(base, x.expand(*cross.shape[:-2], -1, -1), diag=True).unsqueeze(-1)
    return Features(cross, **{role: variance})


def has_undrawn_weights(kernel: Kernel) -> bool:
    """Whether it holds an ``RFFKernel`` that will draw its frequencies at its first call."""
    return any(isinstance(part, RFFKernel) and not hasattr(part, "randn_weights") for part in kernel.modules())


def column_kernel(kernel: Kernel, num_dims: int) -> Kernel | None:
    """The kernel under any scales, if it has one lengthscale for all columns or one for each."""
    while isinstance(kernel, ScaleKernel):
        kernel = kernel.base_kernel
    suits = kernel.has_lengthscale and kernel.active_dims is None and kernel.lengthscale.shape[-1] in (1, num_dims)
    return kernel if suits else None


def column_lengthscales(kernel: Kernel, x: Tensor) -> Tensor:
    """The lengthscales of :func:`column_kernel` for the columns of ``x``, or else ones."""
    inner = column_kernel(kernel, x.shape[-1])
    return x.new_ones(1, 1) if inner is None else inner.lengthscale.detach().to(x)
