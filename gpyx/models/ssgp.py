"""The sparse spectrum GP."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import check_count
from ..kernels import SparseSpectrumKernel
from ..training import Run
from .gp import GP, without_kernel
from .pilot import start_from_exact_gp
from .starts import Start


def choose_size(num_rows: int, num_dims: int, count: int | None, learn: bool | None) -> tuple[int, bool]:
    """The number of frequencies and whether to learn them, where the user left either open.

    A learned frequency has d parameters, and overfits unless each has several rows. Fixed ones cannot overfit, but it
    takes many to match the exact kernel.
    """
    if count is not None:
        return count, num_rows >= count * max(3 * num_dims, 20) if learn is None else learn
    if learn is None:
        learn = num_rows >= max(5000, 100 * num_dims)
    if learn:
        return max(2, min(num_rows // max(10 * num_dims, 20), 50 * num_dims, 250)), True
    return min(256 * num_dims, 1024), False


class SSGP(GP):
    """A GP whose kernel is a sum of h cosines, fitted in O(nh²) (Lázaro-Gredilla, 2010, chapter 2).

    The first ``fit`` takes its starting lengthscales from an exact GP on a sample of the rows.

    Args:
        x, y: As for :class:`GP`.
        num_frequencies: h, which gives 2h basis functions. The default follows the numbers of rows and columns.
        learn_frequencies: Whether to learn the frequencies. By default they are learned if the rows are enough.
        nu: The smoothness of the Matérn spectrum that they are drawn from. The default is the RBF spectrum.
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
        **options: Any,
    ) -> None:
        count = None if num_frequencies is None else check_count("num_frequencies", num_frequencies)
        self._spectrum = count, learn_frequencies, nu
        super().__init__(x, y, **without_kernel(self, options))

    @property
    def num_frequencies(self) -> int:
        """h."""
        return self.kernel.base_kernel.num_frequencies

    @property
    def frequencies(self) -> Tensor:
        """The angular frequencies, (..., h, d), in radians per raw unit of each input."""
        return (self.kernel.base_kernel.frequencies.detach() / self._x_units.scale).to(self.dtype)

    def _start_kernel(self, start: Start, kernel: Kernel | None) -> Kernel:
        count, learn, nu = self._spectrum
        count, learn = choose_size(start.num_rows, start.num_dims, count, learn)
        options = {"nu": nu, "learn_frequencies": learn, "seed": start.random.seed(), **start.kernel_options()}
        return start.scaled(SparseSpectrumKernel(count, **options))

    def _improve_start(self, run: Run, kernel: Kernel) -> None:
        start_from_exact_gp(self, run, kernel)
