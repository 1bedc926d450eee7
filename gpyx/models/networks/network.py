""":class:`MarginalizedNetwork`: a network with one hidden layer whose output weights are integrated out."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..._checks import check_choice, check_count, check_flag, check_projection_dims
from ..._group import built_together
from ..._keywords import checks_keywords
from ...kernels import CosineNetworkKernel, ErfNetworkKernel
from ...kernels.network import NetworkKernel
from ...training import Run
from ..gp import GP
from ..initialization import Initializer
from ..pilot import fit_pilot, steepest_directions
from ..starts import choose_lengthscales, take_start
from .base import Cos, Erf, HiddenLayerGP, check_bound_noise, choose_size

_ACTIVATIONS: dict[str, tuple[type[NetworkKernel], type[nn.Module]]] = {
    "cos": (CosineNetworkKernel, Cos),
    "erf": (ErfNetworkKernel, Erf),
}
_ROWS_PER_PHASE = 10


@built_together
@checks_keywords(hidden=["kernel", "x_variance"])
class MarginalizedNetwork(
    HiddenLayerGP, family="MarginalizedNetwork", settings={"activation": "_activation"}, attributes=["_architecture"]
):
    """A network with one hidden layer of m units, whose output weights are integrated out.

        f(x) = Σᵢ vᵢ g(wᵢᵀx + bᵢ)        with independent Gaussian priors on the vᵢ

    That makes it a GP with m basis functions, whose evidence takes O(nm²) time and trains the input weights wᵢ and the
    biases bᵢ (Lázaro-Gredilla, 2010, chapter 3 and section 5.1). With learned weights its intervals are often too
    narrow, which ``bound_noise`` and :class:`NetworkMixture` mend. The first ``fit`` takes its starting lengthscales,
    and any projection, from an exact GP on a sample of the rows.

    Args:
        x, y: The training inputs and targets, as for :class:`GP`. Several columns of y share the hidden units.
        num_units: The number of hidden units, m. The default follows the numbers of rows and inputs.
        activation: The units' function g: ``"cos"``, with which a wide network tends to the RBF kernel, or the sigmoid
            ``"erf"``, with which it tends to the arcsine kernel.
        learn_weights: Whether to learn each weight, or only one lengthscale for each input. By default they are learned
            if there are enough rows for their md parameters.
        bound_noise: Whether ``fit`` first estimates the noise with fixed weights, and keeps it above that estimate
            while it learns them. This guards against overfitting.
        projection_dims: A number of directions in x, which are learned, to which all weights are confined. By default
            they are free in all d.
        **options: The other keywords of :class:`GP`, except ``kernel`` and ``x_variance``.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 200)
        >>> model = gpyx.MarginalizedNetwork(x, torch.sin(x), num_units=10, activation="erf", min_noise=1e-4).fit()
        >>> round(model.predict([1.5]).mean.item(), 1)
        1.0
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        num_units: int | None = None,
        activation: str = "cos",
        learn_weights: bool | None = None,
        bound_noise: bool = False,
        projection_dims: int | None = None,
        **options: Any,
    ) -> None:
        self._activation = check_choice("activation", activation, _ACTIVATIONS)
        count = None if num_units is None else check_count("num_units", num_units)
        learn = None if learn_weights is None else check_flag("learn_weights", learn_weights)
        self._architecture = count, learn, projection_dims
        super().__init__(x, y, bound_noise=check_bound_noise(bound_noise, "learn_weights", learn_weights), **options)

    @property
    def num_units(self) -> int:
        """The number of hidden units, m, as given or as the model chose it."""
        return self.kernel.base_kernel.num_units

    @property
    def weights(self) -> Tensor:
        """The input weights wᵢ per raw unit of each input, shape (..., m, d)."""
        return (self._input_weights().detach() / self._x_units.scale).to(self.dtype)

    @property
    def biases(self) -> Tensor:
        """The biases bᵢ that go with :attr:`weights` and raw inputs, shape (..., m)."""
        offsets = (self._input_weights() * self._x_units.shift / self._x_units.scale).sum(-1)
        return (self.kernel.base_kernel.biases - offsets).detach().to(self.dtype)

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        count, learn, rank = self._architecture
        initializer._require_room("num_units", count)
        rank = check_projection_dims(rank, initializer.num_dims)
        count, learn = choose_size(
            initializer.num_rows, rank or initializer.num_dims, count, learn, bounded=self._bound_noise, fixed_factor=2
        )
        kernel = _ACTIVATIONS[self._activation][0](
            count,
            learn_weights=learn,
            learn_biases=learn or self._learns_phases(count),
            projection_dims=rank,
            seed=initializer.random.seed(),
            **initializer.kernel_options(),
        )
        return initializer.scaled(kernel)

    def _learns_phases(self, num_units: int) -> bool:
        """Whether biases are learned while weights are fixed: those of cosines are, if too few to overfit."""
        return self._activation == "cos" and len(self._rows) >= _ROWS_PER_PHASE * num_units

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        self._start_from(fit_pilot(self, run))

    def _start_from(self, pilot: GP) -> None:
        """Start the lengthscales, any projection and the spread of the biases from an exact GP on a sample."""
        kernel = self.kernel.base_kernel
        default, offered = kernel.lengthscale.detach(), pilot.kernel.base_kernel.lengthscale.detach().to(self.dtype)
        spread_biases = self._activation == "erf" and self._defaults.untouched(kernel.raw_bias_lengthscale)
        take_start(self, {(kernel, "lengthscale"): offered})
        if kernel.projection_dims is not None and self._defaults.untouched(kernel.raw_projection):
            take_start(self, {(kernel, "projection"): steepest_directions(pilot, kernel.projection_dims)})
            default = offered  # the directions hold only under the pilot's lengthscales
        if spread_biases:
            self._spread_biases(pilot._rows.x)
        choose_lengthscales(self, kernel, [default])
        if spread_biases:
            self._spread_biases(pilot._rows.x)

    @torch.no_grad()
    def _spread_biases(self, x: Tensor) -> None:
        """Make the biases as large as the weighted inputs, so that the units' steps lie all over the data."""
        size = (x.to(self.dtype) @ self._input_weights().mT).square().mean((-2, -1), keepdim=True).sqrt()
        take_start(self, {(self.kernel.base_kernel, "bias_lengthscale"): size.clamp_min(1).reciprocal()})

    def _input_weights(self) -> Tensor:
        return self.kernel.base_kernel.weights

    def _weight_parameters(self) -> list[Tensor]:
        kernel = self.kernel.base_kernel
        return [kernel.raw_unit_weights, *([] if self._learns_phases(self.num_units) else [kernel.raw_unit_biases])]

    def _hidden_layer(self) -> tuple[Tensor, Tensor, type[nn.Module]]:
        return self._input_weights(), self.kernel.base_kernel.biases, _ACTIVATIONS[self._activation][1]

    def _kernel_with(self, unit_weights: Tensor, **options: Any) -> Kernel:
        old = self.kernel.base_kernel
        learned = {f"learn_{name}": getattr(old, f"raw_unit_{name}").requires_grad for name in ("weights", "biases")}
        kernel = type(old)(old.num_units, seed=0, **learned, **options).to(unit_weights)
        kernel.unit_weights, kernel.unit_biases = unit_weights, old.unit_biases.detach()
        if self._activation == "erf":
            kernel.bias_lengthscale = old.bias_lengthscale
        return kernel
