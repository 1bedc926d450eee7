"""The kernel of a :class:`gpyx.MultitaskGP`: a sum of kernels that are each multiplied by a covariance of the tasks."""

from collections.abc import Iterable, Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor, nn

from .._modules import evaluated
from .._parameters import Constrained, log_scale, register
from ..linalg.elementwise import Kronecker
from ..linalg.exact import ExactSum
from ..linalg.tasks import DenseTasks, Entries, Loadings, LowRankTasks, TaskFeatures
from .lowrank import at_new_rows, feature_map, omitted_covariance


class TaskCovariance(gpytorch.Module):
    """The covariance B = W Wᵀ + diag(v) of k tasks, or without the ``diagonal`` W Wᵀ alone. W has ``rank`` columns."""

    factor = Constrained("W, shape (k, rank).")
    variance = Constrained("v, shape (k,).")

    def __init__(self, num_tasks: int, rank: int, diagonal: bool) -> None:
        super().__init__()
        self.num_tasks, self.rank, self.diagonal = num_tasks, rank, diagonal
        register(self, "factor", torch.eye(num_tasks, rank))
        if diagonal:
            register(self, "variance", torch.ones(num_tasks), constraint=log_scale())

    def loadings(self) -> Loadings:
        return Loadings(self.factor, self.variance if self.diagonal else None)

    def forward(self) -> Tensor:
        """B, shape (k, k)."""
        return self.loadings().matrix()


class TaskKernel(Kernel):
    """The linear model of coregionalisation (Álvarez, Rosasco and Lawrence, 2012, section 4.2).

        cov(fₛ(x), fₜ(x′)) = Σ_q B_q[s, t] k_q(x, x′) + [s = t] kₜ(x, x′)

    As in GPyTorch's ``LCMKernel``, each input has k outputs, and in its matrix the task changes fastest.

    Args:
        kernels: The shared kernels k_q.
        covariances: Their task covariances B_q.
        own_kernels: The kernel kₜ of each task alone, or none.
    """

    def __init__(
        self, kernels: Iterable[Kernel], covariances: Iterable[TaskCovariance], own_kernels: Iterable[Kernel] = ()
    ) -> None:
        super().__init__()
        self.kernels: Any = nn.ModuleList(kernels)
        self.covariances: Any = nn.ModuleList(covariances)
        self.own_kernels: Any = nn.ModuleList(own_kernels)

    @property
    def num_tasks(self) -> int:
        return self.covariances[0].num_tasks

    @property
    def num_loadings(self) -> int:
        """How many each task has, in all shared terms together."""
        return sum(covariance.rank for covariance in self.covariances)

    def parts(self) -> list[Any]:
        """The shared kernels, and then the tasks' own."""
        return [*self.kernels, *self.own_kernels]

    def terms(self) -> Iterator[tuple[Kernel, Tensor]]:
        """Each of :meth:`parts` with its task covariance, which for a task's own kernel has a single entry."""
        shared = [covariance() for covariance in self.covariances]
        single = torch.eye(self.num_tasks, dtype=shared[0].dtype, device=shared[0].device).diag_embed()
        return zip(self.parts(), [*shared, *single], strict=False)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.num_tasks

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        sides = (x1,) if x2 is x1 else (x1, x2)
        terms = ((evaluated(kernel, *sides, **params), shared) for kernel, shared in self.terms())
        whole = ExactSum(*(Kronecker(*map(to_linear_operator, pair)) for pair in terms))
        return whole._diagonal() if diag else whole

    def dense(self, x: Tensor, entries: Entries) -> DenseTasks:
        """Its dense covariance of these entries."""
        parts, shared = self.parts(), [covariance() for covariance in self.covariances]
        return DenseTasks(parts, [at_new_rows(kernel) for kernel in parts], shared, x, entries)

    def low_rank(self, x: Tensor, entries: Entries) -> LowRankTasks:
        """Its covariance of these entries through :meth:`features`."""
        return LowRankTasks(self.features(x), x, entries)

    def features(self, x: Tensor) -> TaskFeatures:
        """The features of kernels that all have some, for inputs like ``x``."""
        shared, own = ([feature_map(kernel) for kernel in kernels] for kernels in (self.kernels, self.own_kernels))
        with torch.no_grad():
            sizes = [each(x[..., :1, :]).phi.shape[-1] for each in (*shared, *own[:1])]
        return TaskFeatures(shared, [covariance.loadings() for covariance in self.covariances], own, sizes)

    def omitted(self, x: Tensor) -> list[LinearOperator]:
        """The terms of the covariance at new rows that those features leave out, as under VFE."""
        terms = ((omitted_covariance(kernel, x), shared) for kernel, shared in self.terms())
        return [Kronecker(part, to_linear_operator(shared)) for part, shared in terms if part is not None]
