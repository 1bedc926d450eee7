"""The sparse spectrum GP."""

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
    """A GP whose kernel is a sum of h cosines, fitted in O(nh²) (Lázaro-Gredilla, 2010, chapter 2).

    The first ``fit`` takes its starting lengthscales from an exact GP on a sample of the rows.

    Args:
        x, y: As for :class:`GP`.
        num_frequencies: h, which gives 2h basis functions. The default follows the numbers of rows and columns.
        learn_frequencies: Whether to learn the frequencies. By default they are learned if the rows are enough.
        nu: The smoothness of the Matérn spectrum that they are drawn from. The default is the RBF spectrum.
        bound_noise: Whether ``fit`` first finds the noise with fixed frequencies, and keeps it above that while it
            learns them, which guards against overfitting.
        **options: The keywords of :class:`GP`, except ``kernel``.

    Example:
        >>> import torch
        >>> x = torch.linspace(0, 6, 200)
        >>> model = SSGP(x, torch.sin(x), num_frequencies=20, min_noise=1e-4).fit()
        >>> round(model.predict([1.5]).mean.item(), 1)
        1.0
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
        """h."""
        return self.kernel.base_kernel.num_frequencies

    @property
    def frequencies(self) -> Tensor:
        """The angular frequencies, (..., h, d), in radians per raw unit of each input."""
        return (self.kernel.base_kernel.frequencies.detach() / self._x_units.scale).to(self.dtype)

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        count, learn, nu = self._spectrum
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
