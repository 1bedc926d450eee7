""":class:`VecchiaKernel`: global features plus a local kernel, whose rows are conditioned on their neighbours alone."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator
from torch import Tensor

from ..._checks import check_count
from ..._keywords import checks_keywords
from ..._modules import Slots, evaluated
from ..._random import RandomStream
from ...exceptions import NumericalError
from ...linalg import Covariance, DenseCovariance, State
from ...linalg.vecchia import Basis, LocalKernel, NeighborSearch, VecchiaCovariance
from ..feature import FeatureKernel
from ..lowrank import feature_map, is_low_rank, under_scales
from .metric import column_rates, lengthscales_of
from .strategy import NO_BATCHES, VecchiaPredictionStrategy, training_covariance

EXACT_ROWS = 1000
_NEIGHBORS = 20
_PREDICTION_NEIGHBORS = 80


@checks_keywords(hidden=["ard_num_dims", "batch_shape", "lengthscale_prior", "lengthscale_constraint"])
class VecchiaKernel(Kernel):
    """A local kernel, and optionally global features, under Vecchia's approximation: linear in the number of rows.

        y = Φw + r        p(r) ≈ Πᵢ p(rᵢ | the k nearest rows before i)

    The residual r has the covariance of ``local_kernel`` plus the noise (Vecchia, 1988), and Φ holds the m features of
    ``global_kernel``. The rows are taken in a random order. They are near if they are so after division by the local
    kernel's lengthscales, and the search is repeated whenever one of those has changed by a factor of two.

    The approximation is of the training rows together with their noise, so it is made where those are known: by
    :class:`gpyx.mlls.StreamedMarginalLogLikelihood`, in O(n(k³ + km + m²)) time; by the predictions of an ``ExactGP``;
    and by :class:`gpyx.GP`. For that it must be the model's whole kernel, apart from a ``ScaleKernel``. Anywhere else,
    GPyTorch's own objectives included, it is the exact sum of its two kernels, at the cost of a dense one.

    Args:
        local_kernel: The kernel of the residual: any GPyTorch kernel with one output and no batch shape.
        global_kernel: A feature kernel, or scales and sums of them. FITC's diagonal joins the noise. The approximations
            ``"vfe"`` and ``"dtc"`` are refused.
        num_neighbors: The number of earlier rows on which a training row is conditioned, k. With all of them the model
            is exact. The default is all for up to 1,000 rows, and 20 for more.
        num_prediction_neighbors: The number of training rows on which a prediction is conditioned. It is at least
            ``num_neighbors``, and by default at least 80.
        seed: The seed of the order of the rows. The default follows ``torch.manual_seed``.
        **kwargs: GPyTorch's ``active_dims``.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> local = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5))
        >>> x = torch.linspace(0, 60, 2000)
        >>> model = gpyx.GP(x, torch.sin(x), gpyx.kernels.VecchiaKernel(local, num_neighbors=10), min_noise=1e-4)
        >>> round(model.fit(max_iter=10).predict([1.5]).mean.item(), 1)
        1.0
    """

    order_seed: Tensor
    """The seed of the order of the rows."""
    searched_lengthscales: Tensor
    """The lengthscales of the local kernel's parts, as :meth:`search_again` last found them."""

    def __init__(
        self,
        local_kernel: Kernel,
        global_kernel: Kernel | None = None,
        num_neighbors: int | None = None,
        *,
        num_prediction_neighbors: int | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        if kwargs.get("batch_shape"):
            raise ValueError(NO_BATCHES)
        super().__init__(**kwargs)
        self.local_kernel, self.global_kernel = local_kernel, global_kernel
        self.num_neighbors, self.num_prediction_neighbors = num_neighbors, num_prediction_neighbors
        self._check_parts()
        self.num_neighbors, self.num_prediction_neighbors = (
            count and int(count) for count in (num_neighbors, num_prediction_neighbors)
        )
        lengthscales = lengthscales_of(local_kernel)
        self.register_buffer("order_seed", torch.tensor(RandomStream(seed).seed(), device=lengthscales.device))
        self.register_buffer("searched_lengthscales", lengthscales.clone())
        self._last_search = _LastSearch()

    @property
    def is_stationary(self) -> bool:
        return all(part.is_stationary for part in (self.local_kernel, self.global_kernel) if part is not None)

    def search_again(self) -> None:
        """Find neighbours under exactly the present lengthscales from now on, such as at the end of training.

        In between, each lengthscale counts as that of the last call times the nearest power of two. So the objective is
        smooth nearly everywhere, and the neighbours follow from the rows and ``state_dict()`` alone.
        """
        self.searched_lengthscales = lengthscales_of(self.local_kernel).clone()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        if params.pop("last_dim_is_batch", False):
            raise ValueError("VecchiaKernel does not take last_dim_is_batch. Sum kernels with active_dims instead.")
        if not (params.pop("evaluated", False) or diag):
            # An ExactGP evaluates the covariance of test and training rows before it asks the strategy, which has no
            # use for it.
            return LazyEvaluatedKernelTensor(x1, x2, self, evaluated=True, **params)
        result = evaluated(self.local_kernel, x1, x2, diag=diag, **params)
        if self.global_kernel is None:
            return result
        return result + evaluated(self.global_kernel, x1, x2, diag=diag, **params)

    def prediction_strategy(self, train_inputs: list[Tensor], prior: MultivariateNormal, *args: Any) -> Any:
        if settings.lazily_evaluate_kernels.off() or training_covariance(prior, VecchiaKernel) is None:
            return DefaultPredictionStrategy(train_inputs, prior, *args)
        return VecchiaPredictionStrategy(VecchiaKernel, train_inputs, prior, *args)

    def _check_parts(self) -> None:
        local, features = self.local_kernel, self.global_kernel
        if not isinstance(local, Kernel):
            raise TypeError(f"The local kernel must be a GPyTorch kernel, got {local!r}.")
        if features is not None and not (isinstance(features, Kernel) and is_low_rank(features)):
            raise TypeError(
                f"global_kernel must be a feature kernel, such as SparseSpectrumKernel, or None, got "
                f"{type(features).__name__}. Any other kernel can be a term of the local one."
            )
        for part in () if features is None else features.modules():
            if isinstance(part, FeatureKernel) and part._residual_role in ("penalized", "omitted"):
                name = getattr(part, "approximation", type(part).__name__)
                raise ValueError(f"global_kernel cannot have the approximation {name!r}. Use 'fitc' or 'sor'.")
        if self.batch_shape:
            raise ValueError(NO_BATCHES)
        names = ("num_neighbors", "num_prediction_neighbors")
        counts = [check_count(name, count) for name in names if (count := getattr(self, name)) is not None]
        if counts != sorted(counts):
            raise ValueError(f"num_prediction_neighbors must be at least num_neighbors={counts[0]}, got {counts[1]}.")

    def _count_neighbors(self, num_rows: int) -> tuple[int, int]:
        """How many rows a training row is conditioned on, and a prediction, among so many."""
        count, predicting = self.num_neighbors, self.num_prediction_neighbors
        if count is None:
            count = min(num_rows if num_rows <= EXACT_ROWS else _NEIGHBORS, predicting or num_rows)
        if count >= num_rows - 1:
            return num_rows - 1, num_rows
        return count, min(predicting or max(count, _PREDICTION_NEIGHBORS), num_rows)

    def _is_exact(self, num_rows: int) -> bool:
        """Whether each row is conditioned on all earlier ones. One factorisation then does the work of n."""
        return self._count_neighbors(num_rows)[0] == num_rows - 1

    def _covariance(self, x: Tensor, scale: Tensor | None, columns: Tensor | None) -> Covariance:
        """``scale`` times this kernel at these ``columns`` of the training rows ``x``."""
        self._check_parts()
        if x.ndim > 2 or (scale is not None and scale.ndim):
            raise ValueError(NO_BATCHES)
        if self.local_kernel.num_outputs_per_input(x, x) != 1:
            raise ValueError("VecchiaKernel needs a local kernel with one output for each input.")
        if self._is_exact(len(x)):
            return DenseCovariance(partial(self._evaluate_sum, scale, columns), x)
        return self._approximate(x, scale, columns)

    def _evaluate_sum(
        self, scale: Tensor | None, columns: Tensor | None, *x: Tensor, diag: bool = False
    ) -> Tensor | LinearOperator:
        inputs = _selected(x, columns)
        result = self.forward(inputs[0], inputs[-1], diag=diag)
        return result if scale is None else result * scale

    def _approximate(self, x: Tensor, scale: Tensor | None = None, columns: Tensor | None = None) -> VecchiaCovariance:
        selects = self.local_kernel.active_dims is not None  # and so must be called as a whole
        inner, factor = (self.local_kernel, scale) if selects else under_scales(self.local_kernel, scale)
        factor, slots = x.new_ones(()) if factor is None else factor, Slots(inner)
        state = tuple(tensor.double() for tensor in slots.tensors())
        local, basis = (
            LocalKernel(partial(_evaluate, slots, columns), state, factor.double()),
            Basis.without_features(x),
        )
        if self.global_kernel is not None:
            features = feature_map(self.global_kernel).on_columns(columns)
            basis = Basis(features if scale is None else features.scaled(scale[None, None]), x)
        return VecchiaCovariance(local, basis, self._search(x, columns), *self._count_neighbors(len(x)))

    def _search(self, x: Tensor, columns: Tensor | None) -> NeighborSearch:
        now, then = lengthscales_of(self.local_kernel).double(), self.searched_lengthscales.double()
        then = then if then.shape == now.shape else torch.ones_like(now)  # a part has been replaced
        lengthscales = then * (now / then).log2().round().exp2()
        rates = column_rates(self.local_kernel, lengthscales, x[:0] if columns is None else x[:0, columns])
        if columns is not None:
            rates = rates.new_zeros(x.shape[-1]).index_copy(0, columns, rates)
        if not rates.isfinite().all():
            raise NumericalError("The local kernel's lengthscales must be above 0, and one of them finite.")
        return self._last_search.serving(x, rates, int(self.order_seed))


class _LastSearch:
    """Keeps a search for as long as it serves. Copies of a kernel start with the same one, and a pickle has none."""

    def __init__(self, search: NeighborSearch | None = None) -> None:
        self._search = search

    def serving(self, x: Tensor, rates: Tensor, seed: int) -> NeighborSearch:
        if self._search is None or not self._search.serves(x, rates, seed):
            self._search = NeighborSearch(x, rates, seed)
        return self._search

    def __deepcopy__(self, memo: dict[int, Any]) -> "_LastSearch":
        return _LastSearch(self._search)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _LastSearch, ()


def _selected(inputs: Sequence[Tensor], columns: Tensor | None) -> Sequence[Tensor]:
    return inputs if columns is None else [x.index_select(-1, columns) for x in inputs]


def _evaluate(slots: Slots[Kernel], columns: Tensor | None, state: State, *x: Tensor, diag: bool = False) -> Tensor:
    with slots.bound(state) as kernel:
        return evaluated(kernel, *_selected(x, columns), diag=diag)
