""":class:`SSGP`, the sparse spectrum GP: a stationary kernel whose spectrum is a finite set of frequencies."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..._checks import check_count
from ..._group import built_together
from ..._keywords import checks_keywords
from ...kernels import SparseSpectrumKernel
from ...training import Run
from ..initialization import Initializer
from ..pilot import start_from_exact_gp
from .base import Cos, HiddenLayerGP, check_bound_noise, choose_size


@built_together
@checks_keywords(hidden=["kernel"])
class SSGP(HiddenLayerGP, family="SSGP", attributes=["_spectrum"]):
    """The sparse spectrum GP: a stationary GP whose spectrum is h frequencies, which it can learn from the data.

        k(x, x') = (σ_f² / h) Σᵣ cos(ωᵣᵀ(x − x'))

    Here σ_f² is the signal variance. The model is Bayesian linear regression on the cosine and the sine of each ωᵣᵀx,
    so an iteration takes O(nh²) time (Lázaro-Gredilla, 2010, chapter 2). Learned frequencies suit smooth functions of
    many inputs, but on few rows they overfit and give intervals that are too narrow. The first ``fit`` takes its
    starting lengthscales from an exact GP on a sample of the rows.

    Args:
        x, y: The training inputs and targets, as for :class:`GP`.
        num_frequencies: The number of spectral frequencies, h. The model has 2h basis functions. The default follows
            the numbers of rows and inputs: up to 250 if the frequencies are learned, and up to 1,024 if not.
        learn_frequencies: Whether to learn each frequency, or only one lengthscale for each input. By default they are
            learned if there are enough rows for their hd parameters.
        nu: The smoothness ν of the Matérn kernel from whose spectrum the frequencies are first drawn. The default is
            the spectrum of the RBF kernel.
        bound_noise: Whether ``fit`` first estimates the noise with fixed frequencies, and keeps it above that estimate
            while it learns them. This guards against overfitting.
        **options: The other keywords of :class:`GP`, except ``kernel``.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 200)
        >>> model = gpyx.SSGP(x, torch.sin(x), num_frequencies=20, min_noise=1e-4).fit()
        >>> round(model.predict([1.5]).mean.item(), 1), model.frequencies.shape
        (1.0, torch.Size([20, 1]))
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        num_frequencies: int | None = None,
        learn_frequencies: bool | None = None,
        nu: float | None = None,
        bound_noise: bool = False,
        **options: Any,
    ) -> None:
        count = None if num_frequencies is None else check_count("num_frequencies", num_frequencies)
        self._spectrum = count, learn_frequencies, nu
        bound_noise = check_bound_noise(bound_noise, "learn_frequencies", learn_frequencies)
        super().__init__(x, y, bound_noise=bound_noise, **options)

    @property
    def num_frequencies(self) -> int:
        """The number of spectral frequencies, h, as given or as the model chose it."""
        return self.kernel.base_kernel.num_frequencies

    @property
    def frequencies(self) -> Tensor:
        """The angular frequencies ωᵣ in radians per raw unit of each input, shape (..., h, d)."""
        return (self.kernel.base_kernel.frequencies.detach() / self._x_units.scale).to(self.dtype)

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        count, learn, nu = self._spectrum
        initializer._require_room("num_frequencies", count, 2)
        count, learn = choose_size(initializer.num_rows, initializer.num_dims, count, learn, bounded=self._bound_noise)
        options = {
            "nu": nu,
            "learn_frequencies": learn,
            "seed": initializer.random.seed(),
            **initializer.kernel_options(),
        }
        return initializer.scaled(SparseSpectrumKernel(count, **options))

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        start_from_exact_gp(self, run, kernel)

    def _optimize(self, run: Run) -> None:
        if self.kernel.base_kernel.raw_unit_frequencies.requires_grad:
            run.memory = 100  # with hundreds of frequencies to place, it reaches better optima in as many iterations
        super()._optimize(run)

    def _input_weights(self) -> Tensor:
        return self.kernel.base_kernel.frequencies

    def _weight_parameters(self) -> list[Tensor]:
        return [self.kernel.base_kernel.raw_unit_frequencies]

    def _hidden_layer(self) -> tuple[Tensor, Tensor, type[nn.Module]]:
        frequencies = self._input_weights()
        zeros = frequencies.new_zeros(len(frequencies), dtype=torch.float64)
        return frequencies.repeat(2, 1), torch.cat([zeros, zeros - math.pi / 2]), Cos

    def _kernel_with(self, unit_weights: Tensor, **options: Any) -> Kernel:
        old = self.kernel.base_kernel
        learn = old.raw_unit_frequencies.requires_grad
        kernel = SparseSpectrumKernel(old.num_frequencies, nu=old.nu, learn_frequencies=learn, seed=0, **options)
        kernel.to(unit_weights).unit_frequencies = unit_weights
        return kernel
