"""The kernels, priors, transform and likelihood from which the candidates are built."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel
from torch import Tensor

from .._parameters import add_prior, log_scale
from ..kernels import AdditiveTrendKernel, FeatureSum
from ..likelihoods import HeteroskedasticLikelihood
from ..models import VecchiaGP
from ..observation.noise import default_floor
from ..priors import HierarchicalLengthscalePrior
from ..transforms import SinhArcSinh
from ..transforms.rounding import Rounding
from .task import Task

_ROWS_PER_INPUT = 100
"""With more rows than this for each lengthscale, a prior on them has no say."""
_STEPS, _MOST_STEPS = 4, 256
"""For each input, and for all together."""
_ATOM = 0.05
"""The share of the rows from which one value of y is more than a tie."""


def matern(lengthscale: Tensor) -> Kernel:
    """A Matérn-5/2 kernel that starts with these lengthscales, (1, d)."""
    kernel = MaternKernel(ard_num_dims=lengthscale.shape[-1], lengthscale_constraint=log_scale())
    return kernel.to(lengthscale).initialize(lengthscale=lengthscale.detach())


def add_lengthscale_prior(task: Task, kernel: Kernel) -> None:
    """Give the kernel the hierarchical prior, if it would have a say."""
    if task.num_rows < _ROWS_PER_INPUT * task.num_dims:
        add_prior(kernel, "lengthscale", HierarchicalLengthscalePrior().to(kernel.raw_lengthscale))
        task.choices["many inputs"] = f"HierarchicalLengthscalePrior, as each has under {_ROWS_PER_INPUT} rows"


def vecchia(task: Task, **parts: Any) -> VecchiaGP:
    """An unfitted VecchiaGP with its default local kernel, and these parts."""
    model = task.build(VecchiaGP, **parts)
    add_lengthscale_prior(task, model.local_kernel.base_kernel)
    return model


def trend(task: Task) -> Kernel:
    """A line along every input, and steps along those that are no indicators or cycles."""
    kinds = ("number", "trend", "rank")
    curved = [place for place, feature in enumerate(task.encoder.features) if feature.kind in kinds]
    terms = {AdditiveTrendKernel(): 0.3}
    if steps := min(_STEPS, _MOST_STEPS // len(curved)) if curved else 0:
        terms[AdditiveTrendKernel(steps, active_dims=curved)] = 0.1
    return FeatureSum(*(term.initialize(variance=variance) for term, variance in terms.items()))


def bounded_transform() -> SinhArcSinh:
    """One whose inverse grows no faster than z to the power 2.5, which leaves a Student-t its variance."""
    return SinhArcSinh(skew_constraint=Interval(-2.0, 2.0), tail_constraint=Interval(0.4, 2.0))


def count_ties(y: Tensor) -> int:
    """How many rows of the targets, (n, k), hold their commonest value, or 0 if those are too few to matter."""
    repeats = min(int(column.unique(return_counts=True)[1].max()) for column in y.mT)
    return repeats if repeats > max(_ATOM * len(y), 1) else 0


def heteroskedastic(y: Tensor, error: float, dtype: torch.dtype) -> HeteroskedasticLikelihood:
    """A likelihood that cannot fit its noise away where the targets ``y``, (n, k), keep taking one value.

    Its floor is then the variance of their rounding. And after r rows that agree, the next has a chance of 1/(r + 2)
    not to, and then has the usual ``error``, in standard deviations.
    """
    floor = default_floor(dtype)
    if repeats := count_ties(y):
        floor = max(floor, float((Rounding.of(y).step.square() / (12 * y.var(0))).min()), error**2 / (repeats + 2))
    return HeteroskedasticLikelihood(noise_constraint=log_scale(torch.tensor([floor], dtype=dtype)))
