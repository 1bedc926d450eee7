"""BTG at many quadrature nodes at once, with the mean's coefficients β and the precision τ integrated out.

Nodes are evaluated in blocks of G × T that fit a memory cap. The T nodes of a group differ only in the transform, so
they share one factorisation, and their transformed targets are T · k columns for the algebra.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._modules import evaluated, substituted
from ...kernels.covariance import covariance_of
from ...kernels.lowrank import feature_map, joint_moments, uses_features
from ...linalg import Covariance, LowRankCovariance
from ...linalg.trend import fit_trend
from ...observation.noise import default_floor
from ...transforms.rounding import Rounding
from .basis import Basis
from .priors import is_of_transform

Raws = Mapping[str, Tensor]
"""Raw parameters by their name in the model, each (nodes, *batch, *own)."""

_BYTES_PER_ELEMENT = 64  # float64, and about eight matrices of a size alive at once
_CPU_ELEMENTS = 2**19  # larger blocks leave the cache, and are slower
PREDICTED_ROWS = 512


@dataclass(frozen=True)
class TrainingSet:
    """What every node needs: the model's parts, its standardised ``x``, its raw ``y``, and the mean's ``basis``."""

    model: Any
    x: Tensor
    y: Tensor
    basis: Basis
    rounding: Rounding
    max_bytes: int

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the Student-t distributions: n − p, for p basis functions."""
        n, p = self.basis.orthonormal.shape[-2:]
        return n - p

    @cached_property
    def rank(self) -> int:
        """The size of the matrix that a node factorises."""
        with torch.no_grad():
            covariance = covariance_of(self.model.kernel, self.x)
        return covariance.first_row.phi.shape[-1] if isinstance(covariance, LowRankCovariance) else covariance.num_rows

    @cached_property
    def _is_rounded(self) -> bool:
        return bool(self.rounding.step.any())

    def warped(self, raws: Raws) -> tuple[Tensor, Tensor]:
        """g(y) and log g′(y), (..., *batch, n, k), for raw parameters of shape (..., *batch, *own).

        For rounded targets g′ is the mean slope over the values that round to y.
        """
        if self.model.transform is None:
            return self.y, torch.zeros_like(self.y)
        y, rounding = self.y.movedim(-1, 0), self.rounding.map(lambda table: table.movedim(-1, 0))
        own, axis = {name.removeprefix("transform."): raw for name, raw in raws.items()}, -self.y.ndim
        with substituted(self.model.transform, own) as transform:
            z = transform(y)
            log_slope = rounding.log_slope(transform, y) if self._is_rounded else transform.log_derivative(y)
        return z.movedim(axis, -1), log_slope.movedim(axis, -1)

    @torch.no_grad()
    def broadcasts(self, raws: Raws) -> bool:
        """Whether the kernel can take a dimension of nodes in front of its parameters, as most can."""
        raws = {name: raw[:1] for name, raw in raws.items() if name.startswith("kernel.")}
        trials = {name: torch.cat([raw, raw + 0.1, raw - 0.1]) for name, raw in raws.items()}

        def values(held: Raws, x: Tensor) -> Tensor:
            with substituted(self.model, held) as model:
                kernel = model.kernel
                if uses_features(kernel, self.x):
                    return torch.cat([part for part in feature_map(kernel)(x) if part is not None], -1)
                return torch.cat([evaluated(kernel, x, x[..., 1:, :]), evaluated(kernel, x, diag=True)[..., None]], -1)

        x = self.x[..., :5, :]
        alone = torch.stack([values({name: raw[i] for name, raw in trials.items()}, x) for i in range(3)])
        try:
            together = values(trials, x.expand(3, *x.shape))
        except (RuntimeError, ValueError, IndexError):
            return False
        return together.shape == alone.shape and torch.allclose(together, alone, 1e-4, 1e-6, equal_nan=True)

    def layout(self, raws: Raws, count: int, *, stacked: bool, share: bool = True, rows: int = 0) -> list[Tensor]:
        """Node numbers in blocks, each (G, T), that fit the memory cap while they work on ``rows`` new rows."""
        device, n, k = self.x.device, *self.y.shape[-2:]
        budget = self.max_bytes // _BYTES_PER_ELEMENT // self.y.shape[:-2].numel()
        dense = self.rank == n
        each = self.rank * max(self.rank, min(rows, PREDICTED_ROWS), 0 if dense else min(n, 8 * PREDICTED_ROWS))
        blocks = []
        for groups in _groups(raws, count, device) if share else [torch.arange(count, device=device)[:, None]]:
            for part in groups.split(max(1, budget // (max(n, rows) * k)), 1):
                elements = each + max(n, rows) * k * part.shape[1]
                room = min(budget, _CPU_ELEMENTS) if device.type == "cpu" else budget
                blocks += part.split(max(1, room // elements) if stacked else 1)
        return blocks


def _groups(raws: Raws, count: int, device: torch.device) -> Iterator[Tensor]:
    """For each size T, the numbers, (G, T), of the nodes whose covariance T nodes have in common."""
    keys = [raw.detach().reshape(count, -1) for name, raw in raws.items() if not is_of_transform(name)]
    if not keys:
        yield torch.arange(count, device=device)[None]
        return
    _, group, sizes = torch.unique(torch.cat(keys, -1), dim=0, return_inverse=True, return_counts=True)
    order = (sizes[group] * count + group).argsort(stable=True)
    kinds, totals = torch.unique(sizes[group], return_counts=True)
    for size, nodes in zip(kinds.tolist(), order.split(totals.tolist()), strict=True):
        yield nodes.view(-1, size)


def in_order(layout: Iterable[Tensor], parts: Iterable[Tensor]) -> Tensor:
    """The results of the blocks, each (G · T, ...), by node number."""
    return torch.cat(list(parts))[torch.cat([index.flatten() for index in layout]).argsort()]


class Block:
    """The nodes ``index`` of ``raws``. Results have the nodes first, (G · T, *batch, ...), and are in float64.

    The kernel gets its G parameter values at once if ``stacked``. Otherwise G is 1.
    """

    def __init__(
        self, training: TrainingSet, raws: Raws, index: Tensor, *, stacked: bool, condition: bool = False
    ) -> None:
        self._training, self._shape, self._stacked = training, index.shape, stacked
        first = index[:, 0] if stacked else index[:1, 0]
        self._held = {
            name: raw[first] if stacked else raw[first][0] for name, raw in raws.items() if not is_of_transform(name)
        }
        own = {name: raw[index.flatten()].unsqueeze(1) for name, raw in raws.items() if is_of_transform(name)}
        z, self._log_slopes = (part.expand(index.numel(), *training.y.shape) for part in training.warped(own))
        self.targets = z
        # Taking out the least-squares mean changes nothing, but keeps a large offset of z from cancelling later.
        basis, columns = training.basis.orthonormal, self._columns(z)
        self._plain = basis.mT @ columns
        self._values = columns - basis @ self._plain
        with self._holding() as model:
            noise = model.likelihood.noise.double().clamp_min(default_floor(training.x.dtype))
            self._noise = noise.unsqueeze(-1)
            self._trend = fit_trend(self._covariance(model), basis, self._values, self._noise, condition=condition)

    def _holding(self) -> AbstractContextManager[Any]:
        return substituted(self._training.model, self._held)

    def _inputs(self, x: Tensor) -> Tensor:
        return x.expand(self._shape[0], *x.shape) if self._stacked else x

    def _covariance(self, model: Any) -> Covariance:
        return covariance_of(model.kernel, self._inputs(self._training.x))

    def _columns(self, table: Tensor) -> Tensor:
        """(G · T, ..., n, k) as (G, ..., n, T · k)."""
        return table.unflatten(0, self._shape).movedim(1, -2).flatten(-2)

    def _nodes(self, columns: Tensor) -> Tensor:
        """The inverse of :meth:`_columns`."""
        return columns.unflatten(-1, (self._shape[1], -1)).movedim(-2, 1).flatten(0, 1)

    def _repeated(self, shared: Tensor, ndim: int) -> Tensor:
        """What a group has in common, for each of its nodes."""
        shared = shared[(None,) * (ndim - shared.ndim)]
        return shared.unsqueeze(1).expand(*self._shape, *shared.shape[1:]).flatten(0, 1)

    def _evidence(self, n: int, quadratic: Tensor, logdet: Tensor, jacobian: Tensor) -> Tensor:
        """Γ(ν/2) (πq)^(−ν/2) |C|^(−½) |MᵀC⁻¹M|^(−½) J^(ν/n) with ν = n − p, in logarithms, for (..., rows, k)."""
        training = self._training
        freedom = n - training.basis.orthonormal.shape[-1]
        logdet = self._repeated(logdet + training.basis.logdet()[..., None, None], jacobian.ndim)
        terms = math.lgamma(freedom / 2) - freedom / 2 * (math.pi * self._nodes(quadratic)).log() - logdet / 2
        total = (terms + freedom / n * jacobian).sum(-1)
        failed = self._repeated(self._trend.failed.unsqueeze(-1), total.ndim)
        return total.where(total.isfinite() & ~failed, -math.inf)

    def log_evidence(self) -> Tensor:
        """The log evidence at each node, or −∞ if the covariance is singular or y is outside the transform's domain."""
        trend, jacobian = self._trend, self._log_slopes.sum(-2, keepdim=True)
        n = self._values.shape[-2]
        return self._evidence(n, trend.quadratic.unsqueeze(-2), trend.logdet[..., None, None], jacobian).squeeze(-1)

    def _student(self, mean: Tensor, variance: Tensor, basis: Tensor, share: Tensor, latent: bool) -> list[Tensor]:
        variance = variance if latent else variance + self._noise
        return [self._nodes(mean + basis @ self._plain), self._nodes(variance * share)]

    def predict(self, x: Tensor, basis: Tensor, latent: bool) -> list[Tensor]:
        """The location and the squared scale of the Student-t distribution of g(y) at new rows."""
        with self._holding():
            marginals = self._trend.marginals(self._inputs(x), basis)
        share = self._trend.quadratic.unsqueeze(-2) / self._training.freedom
        return self._student(*marginals, basis, share, latent)

    def left_out(self, latent: bool) -> list[Tensor]:
        """What :meth:`predict` gives at each row from the others, and the log evidence of those, (..., n)."""
        training, basis, slopes = self._training, self._training.basis.orthonormal, self._log_slopes
        with self._holding() as model:
            covariance = self._covariance(model)
            marginals, quadratic, logdet = self._trend.left_out(covariance, basis, self._values, self._noise)
        evidence = self._evidence(slopes.shape[-2] - 1, quadratic, logdet, slopes.sum(-2, keepdim=True) - slopes)
        return [*self._student(*marginals, basis, quadratic / (training.freedom - 1), latent), evidence]

    def joint(self, x: Tensor, basis: Tensor, *, prior: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The latent mean, (..., m, k), its covariance for unit precision, (..., m, m), and q, (..., 1, k).

        ``x`` may have dimensions before the batch's. They come after the nodes in the results.
        """
        trend, extra = self._trend, x.ndim - self._training.x.ndim
        if extra:  # in the algebra they come before the groups, where they broadcast against the parameters
            x, basis = x.unsqueeze(extra), basis.unsqueeze(extra)
            x = x.expand(*x.shape[:extra], self._shape[0], *x.shape[extra + 1 :])
        else:
            x = self._inputs(x)
        with self._holding() as model:
            mean, lazy = joint_moments(model.kernel, None if prior else trend.posterior, x)
            covariance = evaluated(lambda: lazy).double()
        if prior:
            mean = basis @ trend.coefficients
        else:
            mean, root = trend.completed(mean, basis)
            covariance = covariance + root @ root.mT
        mean = self._nodes((mean + basis @ self._plain).movedim(extra, 0))
        quadratic = self._nodes(trend.quadratic.unsqueeze(-2)[(None,) * extra].movedim(extra, 0))
        return mean, self._repeated(covariance.movedim(extra, 0), mean.ndim), quadratic

    def noise(self) -> Tensor:
        """The noise variance for unit precision, (..., 1, 1)."""
        return self._repeated(self._noise, self.targets.ndim).expand(*self.targets.shape[:-2], 1, 1)
