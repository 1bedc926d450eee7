""":class:`SparseSpectrumKernel`: a stationary kernel from Fourier features, whose frequencies can be learned."""

import math
from typing import Any

from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import check_count, check_flag, check_positive
from .._keywords import checks_keywords
from .._parameters import Constrained, register
from .._random import RandomStream
from ..linalg import State
from ..spectra import draw_frequencies, fourier_features, squared_norms
from .dims import check_num_dims, resolve_num_dims
from .feature import FeatureKernel


@checks_keywords()
class SparseSpectrumKernel(FeatureKernel):
    """A stationary kernel of unit variance whose spectrum is h frequencies, which can be learned.

        k(x, x') = (1/h) Σᵣ cos(ωᵣᵀ(x − x') / ℓ)

    Its m = 2h features are the cosine and the sine at each frequency, and cost O(hd) a row. The ωᵣ start as draws from
    the spectrum of an RBF or Matérn kernel, which the sum approaches as h grows. Learning them learns the shape of the
    kernel itself (Lázaro-Gredilla, 2010, chapter 2).

    In a model with ``x_variance``, the features are their expectations over the uncertain inputs. The variance that
    this takes from them returns on the diagonal, so each row keeps a prior variance of one.

    Args:
        num_frequencies: The number of spectral frequencies, h.
        num_dims: The number of input columns that the kernel sees, d. It may be left out if ``active_dims`` or
            ``ard_num_dims`` is given.
        nu: The smoothness ν of the Matérn kernel from whose spectrum the frequencies are drawn, any number above 0.
            ``None`` or infinity gives the spectrum of the RBF kernel.
        learn_frequencies: Whether the ωᵣ are a parameter. Otherwise they are a buffer, and only ℓ is learned.
        frequency_prior, frequency_constraint: A GPyTorch prior and constraint on the ωᵣ, which are
            ``unit_frequencies``, of shape (..., h, d).
        seed: The seed of the draws, which all batch members share. The default follows ``torch.manual_seed``.
        **kwargs: The keywords of GPyTorch's ``Kernel``. Each column has its own lengthscale unless
            ``ard_num_dims=None``.

    Example:
        >>> import torch, gpyx
        >>> kernel = gpyx.kernels.SparseSpectrumKernel(num_frequencies=50, num_dims=3, nu=1.5)
        >>> kernel.features(torch.zeros(7, 3)).shape
        torch.Size([7, 100])
    """

    has_lengthscale = True
    unit_frequencies = Constrained("The frequencies before they are divided by the lengthscales, one in each row.")
    _has_unit_variance = True
    _frequency_attribute = "frequencies"

    def __init__(
        self,
        num_frequencies: int,
        num_dims: int | None = None,
        *,
        nu: float | None = None,
        learn_frequencies: bool = True,
        frequency_prior: Prior | None = None,
        frequency_constraint: Interval | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        num_dims = resolve_num_dims(num_dims, kwargs)
        super().__init__(**{"ard_num_dims": num_dims, **kwargs})
        self.num_dims = num_dims
        self.num_frequencies = check_count("num_frequencies", num_frequencies)
        self.nu = math.inf if nu is None else check_positive("nu", nu, infinite=True)
        draws = draw_frequencies(self.num_frequencies, num_dims, self.nu, RandomStream(seed))
        register(
            self,
            "unit_frequencies",
            draws.to(self.raw_lengthscale).expand(*self.batch_shape, -1, -1),
            learn=check_flag("learn_frequencies", learn_frequencies),
            prior=frequency_prior,
            constraint=frequency_constraint,
        )

    @property
    def frequencies(self) -> Tensor:
        """The angular frequencies ωᵣ / ℓ, in radians per unit of the kernel's inputs, shape (..., h, d)."""
        return self.unit_frequencies / self.lengthscale

    @property
    def is_stationary(self) -> bool:
        return type(self)._features is SparseSpectrumKernel._features and type(self).features is FeatureKernel.features

    def _prepare(self) -> State:
        return (self.frequencies,)

    def _features(self, state: State, x: Tensor, *more: Tensor) -> Tensor:
        check_num_dims(self, x)
        return fourier_features(x, state[0], *more)

    def _residual(self, state: State, x: Tensor, phi: Tensor, *more: Tensor) -> Tensor | None:
        return self._lost_variance(state, x, phi, *more) if more else None

    def _lost_variance(self, state: State, x: Tensor, phi: Tensor, *more: Tensor) -> Tensor:
        """E‖φ‖² − ‖Eφ‖²: the prior variance that averaging over the inputs took from the features."""
        return (self.num_frequencies - squared_norms(phi)).clamp_min(0)

    def _has_residual(self) -> bool:
        return False  # only a model gives the inputs a variance, and it does not go through forward

    @property
    def _takes_input_variance(self) -> bool:  # type: ignore[override]
        """Nothing is known of the expectation of a subclass's own features."""
        return type(self).features is FeatureKernel.features

    def _multiplier(self) -> float:
        return 1 / self.num_frequencies
