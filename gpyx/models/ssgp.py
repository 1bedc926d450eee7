"""The sparse spectrum GP."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import check_count
from ..kernels import SparseSpectrumKernel
from ..training import Run
from .gp import GP
from .pilot import start_from_exact_gp
from .starts import Start


class SSGP(GP):
    """A GP whose kernel is a sum of h cosines, fitted in O(nh²) (Lázaro-Gredilla, 2010, chapter 2)."""

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        num_frequencies: int | None = None,
        learn_frequencies: bool | None = None,
        nu: float | None = None,
        **options: Any,
    ) -> None:
        self._spectrum = num_frequencies, learn_frequencies, nu
        super().__init__(x, y, None, **options)

    def _start_kernel(self, start: Start, kernel: Kernel | None) -> Kernel:
        count, learn, nu = self._spectrum
        return start.scaled(
            SparseSpectrumKernel(count, nu=nu, learn_frequencies=learn, seed=start.random.seed(), **start.kernel_options())
        )

    def _improve_start(self, run: Run, kernel: Kernel) -> None:
        start_from_exact_gp(self, run, kernel)
