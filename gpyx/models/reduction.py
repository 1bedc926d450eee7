"""Supervised dimensionality reduction from a model's input weights (Lázaro-Gredilla, 2010, section 3.4)."""

from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from .._checks import check_count, check_flag
from .base import Model


class Reducible(Model):
    """A model that sees standardised inputs only through Wx. With W = USVᵀ, the leading rows of SVᵀ matter most.

    A unit that the fit has no use for keeps its random weights, which blurs those rows. With ``weighted=True`` each
    method scales a unit's row of W by the size of its output weight first.
    """

    @abstractmethod
    def _input_weights(self) -> Tensor:
        """W, (..., m, d)."""

    @abstractmethod
    def _output_sizes(self) -> Tensor:
        """How much the posterior mean takes from each row of W, (..., m, 1)."""

    @abstractmethod
    def _project_inputs(self, projection: Tensor, directions: Tensor) -> Self:
        """A copy for the inputs ``x @ projection.mT``, with the weights W ``directions``ᵀ ``directions`` in effect.

        ``projection``, (..., r, d), is in raw units, and is a multiple of each of the orthonormal ``directions``.
        """

    def singular_values(self, *, weighted: bool = False) -> Tensor:
        """The singular values of the weights on standardised inputs, (..., min(m, d)), from the largest down.

        A sharp fall after the r-th says that the model uses r directions.
        """
        return self._decompose(None, weighted)[0].to(self.dtype)

    def projection(self, num_dims: int | None = None, *, weighted: bool = False) -> Tensor:
        """P, (..., ``num_dims``, d), such that ``x @ P.mT`` holds the directions of raw x that the model uses most.

        Each row is a right singular vector times its singular value. By default all are given.
        """
        return self._in_raw_units(*self._decompose(num_dims, weighted)).to(self.dtype)

    def reduce(self, num_dims: int, *, weighted: bool = False) -> Self:
        """A new model on the inputs ``x @ P.mT``, where P is :meth:`projection` with the same arguments.

        It predicts at once, and ``fit`` adapts it to the directions that are left.
        """
        values, directions = self._decompose(check_count("num_dims", num_dims), weighted)
        return self._project_inputs(self._in_raw_units(values, directions), directions)

    def _in_raw_units(self, values: Tensor, directions: Tensor) -> Tensor:
        return values.unsqueeze(-1) * directions / self._x_units.scale

    @torch.no_grad()
    def _decompose(self, num_dims: int | None, weighted: bool) -> tuple[Tensor, Tensor]:
        weights = self._input_weights().double()
        if check_flag("weighted", weighted):
            sizes = self._output_sizes()
            typical = sizes.square().mean(-2, keepdim=True).sqrt()
            weights = weights * (sizes / typical).where(typical > 0, 1.0)
        _, values, directions = torch.linalg.svd(weights, full_matrices=False)
        if num_dims is not None and check_count("num_dims", num_dims) > values.shape[-1]:
            raise ValueError(f"num_dims must be at most {values.shape[-1]}, the size of the weights, got {num_dims}.")
        signs = directions.gather(-1, directions.abs().argmax(-1, keepdim=True)).sign()  # the same on every platform
        return values[..., :num_dims], (signs * directions)[..., :num_dims, :]
