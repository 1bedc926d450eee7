"""What a classifier's fit minimises: for the kernel a loss on a few blocks of rows, and for the link one on many rows.

Both rest on leave-one-out predictions, and their cost does not grow with the number of rows.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from ..._parameters import minus_log_priors
from ...data.rows import Rows
from ...data.units import Units
from ...linalg.cholesky import add_diagonal
from ...linalg.dense import left_out_terms
from ...observation.classes import indicator_units, indicators, with_first_class
from ...observation.link import SoftmaxLink

_BLOCK_ROWS = 256
_NUM_BLOCKS = 8
_EVIDENCE_WEIGHT = 0.5
"""Indicators are not Gaussian, so their evidence overstates what the rows tell of the kernel."""
_POOL_ROWS = 200_000
"""The most rows among which blocks are chosen."""
_CLIP = 4.0
_SMOOTHING_ROWS = 4


def log_losses(logits: Tensor, codes: Tensor, frequencies: Tensor, num_rows: int) -> Tensor:
    """Each row's, (n,). The labels are smoothed by a few rows in all, or separable ones would allow any confidence."""
    smoothing, logs = min(len(frequencies), _SMOOTHING_ROWS, num_rows / 2) / num_rows, logits.log_softmax(-1)
    return -(1 - smoothing) * logs.gather(-1, codes.long()).squeeze(-1) - smoothing * logs @ frequencies


def favour_rare(codes: np.ndarray, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` of the rows, and the chance of each. A class gets a share by the square root of its size."""
    sizes = np.bincount(codes)
    roots = np.sqrt(sizes)
    chances = np.minimum(count / roots.sum() / roots[codes], 1.0) if len(codes) > count else np.ones(len(codes))
    chosen = np.flatnonzero(random.random(len(codes)) < chances)
    return chosen, chances[chosen]


class Blocks:
    """Sets of a few hundred rows, each of which counts as a data set of its own.

    Up to 512 rows are one block. Of more, the first block is a neighbourhood, each later one a sample of a larger
    neighbourhood, and the last a sample of all rows, so that the fit sees structure at every scale. Up to 2,048 rows
    all find a place. Of more, those of rare classes are favoured.
    """

    def __init__(self, rows: Rows, units: Units, num_classes: int) -> None:
        random, codes = np.random.default_rng(0), rows.y.flatten().long().cpu().numpy()
        share = min(len(rows) / (_NUM_BLOCKS * _BLOCK_ROWS), 1.0)
        count = math.ceil(_NUM_BLOCKS * share**1.5)  # so that fewer rows get larger blocks, for the same work
        size = math.ceil(min(len(rows), _NUM_BLOCKS * _BLOCK_ROWS) / count)
        pool = favour_rare(codes, _POOL_ROWS, random)[0]
        x = units.standardize(rows.take(torch.from_numpy(pool)).x).clamp(-_CLIP, _CLIP).cpu().numpy()
        weights = np.bincount(codes[pool])[codes[pool]] ** (-0.5 if len(rows) > count * size else 0.0)
        blocks = [pool[each] for each in _neighborhoods(x, weights, count, size, random)]
        self.rows, self._num_classes = [rows.take(torch.from_numpy(np.sort(block))) for block in blocks], num_classes
        # Half a row keeps a class that no block has from a frequency of zero.
        counts = np.maximum(np.bincount(codes[np.concatenate(blocks)], minlength=num_classes), 0.5)
        self._shares = torch.from_numpy(counts / counts.sum())[None, int(num_classes == 2) :]

    def loss(self, kernel: Kernel, noise: Tensor, link: SoftmaxLink, x_units: Units) -> Tensor:
        """The log loss of each row left out of its block, less a share of the log evidence of an average indicator."""
        units, total = indicator_units(self._shares.to(noise.device)), sum(map(len, self.rows))
        frequencies, loss = with_first_class(units.shift), noise.new_zeros((), dtype=torch.float64)
        for rows in (block.to(noise.device) for block in self.rows):
            matrix = to_dense(kernel(x_units.standardize(rows.x).to(noise.dtype))).double()
            targets = units.standardize(indicators(rows.y, self._num_classes))
            alpha, precision, logdet = left_out_terms(add_diagonal(matrix, noise.double().unsqueeze(-1)), targets)
            logits = link((targets - alpha / precision) * units.scale, precision.reciprocal(), frequencies)
            misfit = ((alpha * targets).mean(-1).sum() + logdet + len(rows) * math.log(2 * math.pi)) / 2
            loss = loss + log_losses(logits, rows.y, frequencies, total).sum() + _EVIDENCE_WEIGHT * misfit
        return loss


def _neighborhoods(
    x: np.ndarray, weights: np.ndarray, count: int, size: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Blocks without a common row, drawn by ``weights`` from neighbourhoods that grow by equal factors to all rows."""
    free = np.ones(len(x), dtype=bool)
    for reach in np.geomspace(len(x), size, count)[::-1].round().astype(int):
        left = np.flatnonzero(free)
        centre = x[random.choice(left, p=weights[left] / weights[left].sum())]
        # Rounding keeps the order of tied distances from depending on the units of x.
        near = left[np.square(x[left] - centre).sum(-1).round(9).argsort(kind="stable")[:reach]]
        block = random.choice(near, min(size, len(near)), replace=False, p=weights[near] / weights[near].sum())
        free[block] = False
        yield block


class Calibration:
    """The loss of the ``link`` alone, on left-out predictions of rows that were chosen with these ``chances``.

    Args:
        inputs: The arguments of the link at those rows.
    """

    def __init__(
        self, link: SoftmaxLink, inputs: tuple[Tensor, Tensor, Tensor], codes: Tensor, chances: Tensor
    ) -> None:
        self._link, self._inputs, self._codes = link, inputs, codes
        self._num_rows, self._weights = round(chances.reciprocal().sum().item()), chances.reciprocal()
        self._weights /= self._weights.mean()

    def loss(self) -> Tensor:
        losses = log_losses(self._link(*self._inputs), self._codes, self._inputs[2], self._num_rows)
        return minus_log_priors(losses @ self._weights, self._link)

    def parameters(self) -> Iterator[Any]:
        return self._link.parameters()
