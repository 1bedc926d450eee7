"""The basis functions m(x) of BTG's mean, whose coefficients are integrated out.

The algebra uses an orthonormal basis of the same span, since raw ones, such as powers of x, can be badly conditioned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.means import Mean
from torch import Tensor

from ..._arrays import as_float64, require, require_finite
from ..._checks import check_choice

BasisChoice = str | Callable[[Tensor], Any]

_DEPENDENT_BELOW = 1e-10


def check_basis(mean: Any) -> BasisChoice:
    """Return ``mean`` if it names or computes a basis."""
    if isinstance(mean, str):
        return check_choice("mean", mean, ("constant", "linear"))
    if isinstance(mean, Mean) or not callable(mean):
        raise TypeError(
            'BTG integrates the coefficients of the mean out, so mean must be "constant", "linear" or a function from '
            f"x to the values of p basis functions. Got {mean!r}."
        )
    return mean


def basis_at(mean: BasisChoice, raw: Tensor, standardized: Tensor) -> Tensor:
    """The matrix M of the basis functions at these rows, shape (..., n, p), in float64."""
    if isinstance(mean, str):
        ones = torch.ones_like(raw[..., :1])
        return ones if mean == "constant" else torch.cat([ones, standardized], -1)
    basis = as_float64(mean(raw), "The result of mean", raw.device)
    basis = basis.unsqueeze(-1) if basis.shape == raw.shape[:-1] else basis
    if basis.shape[:-1] != raw.shape[:-1] or basis.shape[-1] == 0:
        raise ValueError(
            f"mean must map (..., n, d) to (..., n, p), but gave {tuple(basis.shape)} for {tuple(raw.shape)}."
        )
    require_finite(basis, "The result of mean", None)
    return basis


class Basis(NamedTuple):
    """M = ``orthonormal`` · ``triangle`` at the training rows. The algebra uses the well-conditioned first."""

    orthonormal: Tensor
    triangle: Tensor

    @classmethod
    def of(cls, basis: Tensor) -> "Basis":
        n, p = basis.shape[-2:]
        if n <= p:
            raise ValueError(f"BTG needs more rows than the {p} basis functions of its mean, got {n}.")
        found = cls(*torch.linalg.qr(basis))
        if (found.triangle.diagonal(dim1=-2, dim2=-1).abs() <= _DEPENDENT_BELOW * basis.norm(dim=-2)).any():
            raise ValueError(
                "The basis functions of mean are linearly dependent at the training rows. Drop constant or repeated "
                'columns, or use mean="constant".'
            )
        return found

    def converted(self, basis: Tensor) -> Tensor:
        """The orthonormal functions at rows with this basis."""
        return torch.linalg.solve_triangular(self.triangle, basis, upper=True, left=False)

    def require_no_row_is_needed(self) -> None:
        """Raise unless the coefficients and the precision have a posterior without any one row."""
        n, p = self.orthonormal.shape[-2:]
        if n - p < 2:
            raise ValueError("loo needs at least two rows more than the mean has basis functions.")
        leverage = self.orthonormal.square().sum(-1)
        advice = 'No other row tells of one of its basis functions. Drop that column, or use mean="constant".'
        require(
            leverage < 1 - _DEPENDENT_BELOW, leverage, "For loo, the leverage of the mean", "below 1", advice=advice
        )

    def logdet(self) -> Tensor:
        """What log|MᵀC⁻¹M| has beyond that of the orthonormal functions."""
        return 2 * self.triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
