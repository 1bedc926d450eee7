"""Joint predictive distributions of m points and k columns, for the adapters that need correlated draws.

A draw is a function of standard normal numbers, whatever the model. So BoTorch can hold those numbers fixed and
differentiate a Monte Carlo estimate in the inputs (the reparametrisation trick).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import scipy
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import BlockInterleavedLinearOperator, DiagLinearOperator
from torch import Tensor

from ..exceptions import NumericalError
from ..linalg.cholesky import add_diagonal, try_cholesky
from ..transforms import Transform
from .base import Prediction
from .mixture import Mixture
from .node_transform import NodeTransform
from .normal import Normal
from .student import StudentT
from .student_mixture import StudentMixture
from .transformed import Transformed

_LEAST_TAIL = 1e-13
_TINY = 1e-150
_GATHERED_ELEMENTS = 2**22


def _root(covariance: Tensor, columns: int = 1) -> Tensor:
    """The Cholesky factor, with no warning, and with jitter in proportion to the entries of each of the ``columns``.

    A singular posterior is no fault: points may repeat, lie on exact data, or outnumber the features.
    """
    own = covariance.detach().abs().unflatten(-1, (-1, columns)).unflatten(-3, (-1, columns)).diagonal(0, -3, -1)
    sizes = own.amax((-3, -2), keepdim=True).expand(*own.shape[:-2], 1, columns)
    jitter = 1e-12 * sizes.flatten(-3).unsqueeze(-1).clamp_min(_TINY)
    for _ in range(9):  # until the diagonal dominates even a matrix that is all rounding error
        factor, failed = try_cholesky(add_diagonal(covariance, jitter))
        if not failed.any():
            return factor
        jitter = torch.where(failed[..., None, None], 100 * jitter, jitter)
    raise NumericalError("The joint covariance is not finite. Check the kernel, its parameters and the size of x.")


def _levels(normals: Tensor) -> Tensor:
    return torch.special.ndtr(normals).clamp(_LEAST_TAIL, 1 - _LEAST_TAIL)


def _restored(distribution: Transformed, z: Tensor) -> Tensor:
    """The y for draws z of g(y). If some have no inverse, all keep their ranks among the mass that has one."""
    if not distribution._is_restricted:
        return distribution._inverse(z)
    return distribution._quantile(distribution._base._cdf(z).clamp(_LEAST_TAIL, 1 - _LEAST_TAIL))


class Joint(ABC):
    """The distribution of a table of values. Draws are in float64, and differentiable within a mixture's component."""

    shape: torch.Size
    """(..., m, k)."""
    base_shape: tuple[int, int]
    """The normal numbers that one draw takes. Rows that all points share come first, and then one for each point."""
    device: torch.device

    @property
    @abstractmethod
    def marginal(self) -> Prediction:
        """The pointwise distribution, shaped like y."""

    @abstractmethod
    def draw(self, normals: Tensor) -> Tensor:
        """(n, ..., m, k), from float64 ``normals`` of shape (n, ..., *base_shape)."""

    def _table(self, values: Tensor) -> Tensor:
        """Values that are shaped like y, with their dimension of columns."""
        return values.unsqueeze(-1) if self.shape[-1] == 1 else values


class GaussianJoint(Joint):
    """Independent columns with a ``mean``, (..., m, k), and a ``covariance``, (..., k, m, m) or for one (..., m, m)."""

    def __init__(self, mean: Tensor, covariance: LinearOperator | Tensor, interleaved: int = 1) -> None:
        self.mean, self.covariance = mean, to_linear_operator(covariance)
        self._interleaved = interleaved
        """How many quantities, each in its own units, take turns in the rows."""
        self.shape, self.base_shape, self.device = mean.shape, (mean.shape[-2], mean.shape[-1]), mean.device

    @classmethod
    def of(cls, latent: MultivariateNormal) -> "GaussianJoint":
        """GPyTorch's distribution, such as ``model(x)``, without any covariance between its columns."""
        mean, covariance = latent.mean, latent.lazy_covariance_matrix
        if not isinstance(latent, MultitaskMultivariateNormal):
            return cls(mean.unsqueeze(-1), covariance)
        if isinstance(covariance, BlockInterleavedLinearOperator):
            return cls(mean, covariance.base_linear_op)
        entries = covariance.to_dense().unflatten(-1, mean.shape[-2:]).unflatten(-3, mean.shape[-2:])
        return cls(mean, entries.diagonal(dim1=-3, dim2=-1).movedim(-1, -3))

    @classmethod
    def of_blocks(cls, mean: Tensor, blocks: Tensor) -> "GaussianJoint":
        """The distribution with the covariances that :meth:`blocks` gives."""
        blocks = blocks.expand(*mean.shape[:-2], -1, -1, -1)
        return cls(mean, blocks.squeeze(-3))

    def blocks(self) -> Tensor:
        """The covariance of each column, (..., k, m, m), in float64."""
        dense = self.covariance.to_dense().double()
        return dense.unsqueeze(-3) if self.shape[-1] == 1 else dense

    @property
    def variance(self) -> Tensor:
        diagonal = self.covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0)
        return (diagonal.unsqueeze(-1) if self.shape[-1] == 1 else diagonal.mT).expand(self.shape).contiguous()

    @cached_property
    def marginal(self) -> Normal:
        return Normal(self.mean.double().squeeze(-1), self.variance.double().clamp_min(_TINY).squeeze(-1))

    def draw(self, normals: Tensor) -> Tensor:
        return self.mean + torch.einsum("...kij,n...jk->n...ik", _root(self.blocks(), self._interleaved), normals)

    def plus_noise(self, variance: Tensor) -> "GaussianJoint":
        """The distribution with independent noise, whose variance broadcasts against the mean."""
        diagonal = variance.to(self.mean).expand(self.shape).mT.squeeze(-2)
        return GaussianJoint(self.mean, self.covariance + DiagLinearOperator(diagonal))

    def given(self, values: Tensor, noise: Tensor) -> "GaussianJoint":
        """The distribution of the later rows, given ``values``, (..., q, k), of the first with this ``noise``."""
        q, blocks = values.shape[-2], self.blocks()
        if q == 0:
            return self.of_blocks(self.mean + values.sum(-2, keepdim=True), blocks)  # with the batch of the values
        factor = _root(add_diagonal(blocks[..., :q, :q], noise.mT.unsqueeze(-1)), self._interleaved)
        gain = torch.linalg.solve_triangular(factor, blocks[..., :q, q:], upper=False)
        scores = torch.linalg.solve_triangular(factor, (values - self.mean[..., :q, :]).mT.unsqueeze(-1), upper=False)
        mean = self.mean[..., q:, :] + (gain.mT @ scores).squeeze(-1).mT
        return self.of_blocks(mean, blocks[..., q:, q:] - gain.mT @ gain)

    def of_columns(self, columns: list[int], like: Tensor) -> "GaussianJoint":
        """The distribution of these columns, with the dtype and device of ``like``."""
        return self.of_blocks(self.mean[..., columns].to(like), self.blocks()[..., columns, :, :].to(like))

    def distribution(self) -> MultivariateNormal:
        """The same as GPyTorch's distribution."""
        if self.shape[-1] == 1:
            return MultivariateNormal(self.mean.squeeze(-1), self.covariance)
        return MultitaskMultivariateNormal(self.mean, BlockInterleavedLinearOperator(self.covariance))


class CorrelatedJoint(GaussianJoint):
    """Several columns whose ``covariance``, (..., mk, mk), is that of all entries, with the column changing fastest."""

    def _flat(self) -> GaussianJoint:
        return GaussianJoint(self._as_one_column(self.mean), self.covariance, self.shape[-1])

    def _as_one_column(self, table: Tensor) -> Tensor:
        return table.expand(*table.shape[:-1], self.shape[-1]).flatten(-2).unsqueeze(-1)

    def _from_flat(self, flat: GaussianJoint) -> "CorrelatedJoint":
        return CorrelatedJoint(flat.mean.squeeze(-1).unflatten(-1, (-1, self.shape[-1])), flat.covariance)

    def _entries(self) -> Tensor:
        return self.covariance.to_dense().double().unflatten(-1, self.shape[-2:]).unflatten(-3, self.shape[-2:])

    def blocks(self) -> Tensor:
        return self._entries().diagonal(dim1=-3, dim2=-1).movedim(-1, -3)

    @property
    def variance(self) -> Tensor:
        return self._flat().variance.view(self.shape)

    def draw(self, normals: Tensor) -> Tensor:
        return self._flat().draw(self._as_one_column(normals)).squeeze(-1).unflatten(-1, self.shape[-2:])

    def plus_noise(self, variance: Tensor) -> GaussianJoint:
        return self._from_flat(self._flat().plus_noise(self._as_one_column(variance.expand(self.shape))))

    def given(self, values: Tensor, noise: Tensor) -> GaussianJoint:
        return self._from_flat(self._flat().given(self._as_one_column(values), self._as_one_column(noise)))

    def of_columns(self, columns: list[int], like: Tensor) -> GaussianJoint:
        covariance = self._entries()[..., columns, :, :][..., columns].flatten(-4, -3).flatten(-2)
        return (CorrelatedJoint if len(columns) > 1 else GaussianJoint)(
            self.mean[..., columns].to(like), covariance.to(like)
        )

    def distribution(self) -> MultivariateNormal:
        return MultitaskMultivariateNormal(self.mean, self.covariance)


class CompoundJoint(Joint):
    """One column of values that are independent given a Gaussian ``latent`` function.

    ``predictive`` gives their pointwise distribution for a latent mean and variance.
    """

    def __init__(self, latent: GaussianJoint, predictive: Callable[[Tensor, Tensor], Prediction]) -> None:
        self._latent, self._predictive = latent, predictive
        self.shape, self.base_shape, self.device = latent.shape, (latent.shape[-2], 2), latent.device

    @cached_property
    def marginal(self) -> Prediction:
        return self._predictive(self._latent.mean.double(), self._latent.variance.double())

    def draw(self, normals: Tensor) -> Tensor:
        f = self._latent.draw(normals[..., :1])
        return self._table(self._predictive(f, torch.zeros_like(f))._quantile(_levels(normals[..., 1])).double())


class TransformedJoint(Joint):
    """y, where g(y) has the distribution ``base``. The ``transform`` takes values that are shaped like y."""

    def __init__(self, base: Joint, transform: Transform) -> None:
        self._base, self._transform = base, transform
        self.shape, self.base_shape, self.device = base.shape, base.base_shape, base.device

    @cached_property
    def marginal(self) -> Transformed:
        return Transformed(self._base.marginal, self._transform)

    def draw(self, normals: Tensor) -> Tensor:
        return self._table(_restored(self.marginal, self._base.draw(normals).squeeze(-1)))


class MixtureJoint(Joint):
    """The equal mixture of ``parts``. All values of a draw come from one of them."""

    def __init__(self, parts: Sequence[Joint]) -> None:
        self._parts, (rows, columns) = parts, parts[0].base_shape
        self.shape, self.base_shape, self.device = parts[0].shape, (rows + 1, columns), parts[0].device

    @cached_property
    def marginal(self) -> Mixture:
        return Mixture([part.marginal for part in self._parts])

    def draw(self, normals: Tensor) -> Tensor:
        chosen = (len(self._parts) * _levels(normals[..., :1, :1])).long()
        return torch.stack([part.draw(normals[..., 1:, :]) for part in self._parts]).take_along_dim(chosen[None], 0)[0]


class StudentJoint(Joint):
    """The joint form of :class:`StudentMixture`: at each of K nodes, each column of g(y) is multivariate Student-t.

    ``location`` is (K, ..., m, k). A column's scale matrix is ``unit``, (K, ..., m, m), times its ``share``,
    (K, ..., 1, k). The ``weights`` are (K, ..., 1, 1).
    """

    def __init__(
        self,
        location: Tensor,
        unit: Tensor,
        share: Tensor,
        freedom: int,
        weights: Tensor,
        transform: NodeTransform | None,
    ) -> None:
        self._location, self._unit, self._share = location, unit, share
        self._scale = (unit.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) * share).clamp_min(_TINY).sqrt()
        self._freedom, self._weights, self._transform = freedom, weights, transform
        self.shape, self.base_shape = location.shape[1:], (location.shape[-2] + 2, location.shape[-1])
        self.device = location.device

    @cached_property
    def marginal(self) -> StudentMixture:
        parts, none = (self._location, self._scale, self._freedom, self._weights), self._scale.new_zeros(())
        return StudentMixture(*parts, self._transform, cdf_error=none, dtype=torch.float64)

    def draw(self, normals: Tensor) -> Tensor:
        if (self._weights < 0).any():
            raise ValueError(
                "Joint samples cannot come from nodes with negative weights, such as a sparse grid's. "
                'Use quadrature="adaptive" or "qmc".'
            )
        # Base samples repeat along a batch of candidates, and the inverse of the χ² distribution is slow.
        distinct = normals[(*(slice(None if stride else 1) for stride in normals.stride()[:-2]), slice(2))]
        levels = _levels(distinct.detach())
        chi_square = torch.from_numpy(scipy.special.chdtri(self._freedom, levels[..., 1:, :].cpu().numpy())).to(levels)
        sums = self._weights.cumsum(0).unsqueeze(1)
        chosen = (sums[:-1] <= levels[..., :1, :1] * sums[-1]).sum(0).expand(len(normals), *[-1] * (normals.ndim - 1))

        nodes, among = chosen.unique(return_inverse=True)
        root = _root(self._unit[nodes])
        size = max(1, _GATHERED_ELEMENTS // root[0].numel())
        pieces = zip(among.split(size), normals[..., 2:, :].split(size), strict=True)
        scores = torch.cat([root.take_along_dim(index, 0) @ own for index, own in pieces])
        location, scale, share = (part.take_along_dim(chosen, 0) for part in (self._location, self._scale, self._share))
        z = location + scores * (share * self._freedom / chi_square).sqrt()
        if self._transform is None:
            return z
        return _restored(Transformed(StudentT(location, scale, self._freedom), self._transform.at(chosen)), z)
