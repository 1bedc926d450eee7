""":class:`NonstationarySpectrumKernel`: Fourier features from pairs of frequencies."""

from typing import Any

from torch import Tensor

from .._checks import check_count
from .._keywords import checks_keywords
from .._parameters import Constrained, log_scale, register
from ..linalg import State
from ..spectra import fourier_features, squared_norms
from .spectrum import SparseSpectrumKernel


@checks_keywords()
class NonstationarySpectrumKernel(SparseSpectrumKernel):
    """A non-stationary kernel from h pairs of frequencies (ωᵣ, ω'ᵣ), with the 2h features

        φᵣ(x) = [cos ωᵣᵀx + cos ω'ᵣᵀx, sin ωᵣᵀx + sin ω'ᵣᵀx] / √(4h)

    This is the baseline RFFNS of Tompkins, Oliveira and Ramos (2020). Each side of the pairs has its own learned centre
    and width: ω = (center + width · draw) / ℓ. The variance is one at the origin and about a half far from it, and the
    kernel is stationary if the two sides are equal. The features cost O(hd) a row.

    Args:
        num_frequencies: The number of pairs of frequencies, h.
        num_dims: The number of input columns that the kernel sees, d, as for :class:`SparseSpectrumKernel`.
        nu: The smoothness ν of the Matérn spectrum of the draws. ``None`` or infinity gives the RBF spectrum.
        learn_frequencies: Whether the draws are learned too. ``unit_frequencies`` holds them, one side after the other,
            with shape (..., 2h, d).
        **kwargs: The other keywords of :class:`SparseSpectrumKernel`.

    Example:
        >>> import torch, gpyx
        >>> kernel = gpyx.kernels.NonstationarySpectrumKernel(num_frequencies=50, num_dims=3)
        >>> round(kernel(torch.zeros(1, 3), diag=True).item(), 4)
        1.0
    """

    centers = Constrained("The centre of each side's spectrum, before division by ℓ, shape (..., 2, d).")
    widths = Constrained("The width of each side's spectrum, before division by ℓ, shape (..., 2, d).")

    def __init__(
        self,
        num_frequencies: int,
        num_dims: int | None = None,
        *,
        nu: float | None = 1.5,
        learn_frequencies: bool = False,
        **kwargs: Any,
    ) -> None:
        pairs = check_count("num_frequencies", num_frequencies)
        super().__init__(2 * pairs, num_dims, nu=nu, learn_frequencies=learn_frequencies, **kwargs)
        self.num_frequencies = pairs
        zeros = self.raw_lengthscale.new_zeros(*self.batch_shape, 2, self.num_dims)
        register(self, "centers", zeros)
        register(self, "widths", zeros + 1, constraint=log_scale())

    @property
    def frequencies(self) -> Tensor:
        """The angular frequencies, first all ωᵣ and then all ω'ᵣ, shape (..., 2h, d)."""
        sides = self.centers.unsqueeze(-2) + self.widths.unsqueeze(-2) * self.unit_frequencies.unflatten(-2, (2, -1))
        return sides.flatten(-3, -2) / self.lengthscale

    def _prepare(self) -> State:
        return self.frequencies.chunk(2, -2)

    def _features(self, state: State, x: Tensor, *more: Tensor) -> Tensor:
        return super()._features(state[:1], x, *more) + super()._features(state[1:], x, *more)

    def _lost_variance(self, state: State, x: Tensor, phi: Tensor, *more: Tensor) -> Tensor:
        # The cosine and sine of a pair have the squared length 2 + 2 cos (ω − ω')ᵀx.
        cosines = fourier_features(x, state[0] - state[1], *more)[..., : self.num_frequencies]
        return (2 * (1 + cosines).sum(-1) - squared_norms(phi)).clamp_min(0)

    def _multiplier(self) -> float:
        return 1 / (4 * self.num_frequencies)
