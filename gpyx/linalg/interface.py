"""The interface that the low-rank algebra and its dense twin share, so that inference is written once for both.

A :class:`Covariance` is the prior at the training rows. Given Gaussian sites, one for each row, it yields the terms of
the evidence, a :class:`Posterior` for new rows, and the leave-one-out marginals.
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from .._group import Group
from .sites import NaturalSites, Sites


class Terms(NamedTuple):
    """The parts of a Gaussian evidence, in float64, for prior covariance K, noise S and values y."""

    quadratic: Tensor
    """yᵀ(K + S)⁻¹y for each column, (..., k)."""
    logdet: Tensor
    """log|K + S|, (...)."""
    penalty: Tensor
    """The penalized variance of each row over its noise, summed: twice VFE's trace term, (...)."""


class Marginals(NamedTuple):
    """Pointwise Gaussians. The columns share a variance."""

    mean: Tensor
    """(..., n, k)."""
    variance: Tensor
    """(..., n, 1)."""


class Posterior(Protocol):
    """A zero-mean prior times the sites. Its results are differentiable in the new inputs."""

    def marginals(self, *inputs: Tensor) -> Marginals:
        """The latent function at new rows, in chunks."""


class Solution(Protocol):
    """The posterior at the training rows under natural sites: constants, in float64."""

    @property
    def logdet(self) -> Tensor:
        """The determinant term of the evidence, log|I + T K| for the site precisions T, shape (...)."""

    @property
    def rounding(self) -> Tensor:
        """About how far rounding moves the marginals, (...): relative to each, and as a norm over all rows."""

    @property
    def mean(self) -> Tensor:
        """The posterior mean of the latent function at the training rows, shape (..., n, k)."""

    @property
    def alpha(self) -> Tensor:
        """K⁻¹ times the mean, which is h − τ · mean."""

    @property
    def variance(self) -> Tensor:
        """The posterior variance, shape (..., n, 1). It costs as much as all the rest, so it is computed on demand."""


class Solver(Protocol):
    """Finds the posterior under one covariance for any natural sites."""

    def __call__(self, sites: NaturalSites, checked: bool = True) -> Solution:
        """Raises :class:`NumericalError` for sites that give no posterior.

        Unless it is ``checked`` it reads nothing back. Its ``logdet`` is then NaN wherever the result is in doubt.
        """


class Covariance(Protocol):
    """The prior covariance of the training rows."""

    @property
    def num_rows(self) -> int:
        """n, on all ranks together. Per-row arguments and results are for this rank's rows."""

    @property
    def group(self) -> Group:
        """The processes that hold the rows."""

    def terms(self, sites: Sites) -> Terms:
        """The parts of the evidence, differentiable in the kernel, the inputs and the sites."""

    def condition(self, sites: Sites, earlier: Posterior | None = None) -> Posterior:
        """The posterior. ``earlier``, that of the first rows under the same kernel and sites, may save work."""

    def solver(self, *, in_float64: bool = False) -> Solver:
        """For trying many sites on this covariance as it is now. It keeps whatever is worth keeping between them.

        Its products with any features are in their own precision, unless ``in_float64``.
        """

    def cavities(self, sites: Sites, posterior: Posterior) -> Marginals:
        """The prediction at each training row from all sites but its own."""
