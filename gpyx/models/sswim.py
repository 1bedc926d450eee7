"""Sparse spectrum warped input measures."""

import math
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior

from .._checks import check_count
from .._keywords import checks_keywords
from ..kernels.warped import WarpedSpectrumKernel
from ..training import Run
from ..warping import Moments, WarpLayer
from .gp import GP, input_variance, without_kernel
from .holdout import EarlyStopping, Holdout
from .pilot import start_from_exact_gp
from .starts import Start

_PILOT_FROM_DIMS = 20
_ROUGH_TOLERANCE_PER_ROW = 5e-3
_REQUIRED_GAIN = 3.0
"""In nats. If the stationary model is right, another beats it by t on new rows with a probability below exp(−t)."""
_CALIBRATION_ITERATIONS = 4
_UNCERTAINTY = 1e-3
_BLUR = 0.12
_NEGLIGIBLE = 1e-16


@checks_keywords(hidden=["kernel"])
class SSWIM(GP):
    """A sparse spectrum GP on inputs that pass through ``depth`` learned warps (Tompkins, Oliveira and Ramos, 2020).

    ``fit`` first fits the stationary model. It then trains the warps without a fifth of the rows, for as long as the
    prediction of those improves. Warps that do not clearly beat the stationary model there stay the identity.

    Args:
        x, y: As for :class:`GP`.
        num_frequencies: h, the number of fixed frequencies at the top, which gives 2h basis functions.
        num_pseudo_points: The number of pseudo-training points in each layer. The default is twice the next.
        num_warp_frequencies: The number of learned frequencies in each layer. The default, 32 to 64, grows with n.
        depth: The number of layers. 0 gives the stationary model.
        nu: The Matérn smoothness of the top spectrum. ``None`` gives the RBF spectrum.
        **options: The keywords of :class:`GP`, except ``kernel``.

    Example:
        >>> x = torch.linspace(0, 1, 150)
        >>> model = SSWIM(x, torch.sin(20 * x**3), num_frequencies=32, depth=1, min_noise=1e-3).fit(max_iter=20)
        >>> [tuple(layer.mean.shape) for layer in model.warp([0.2, 0.5, 0.9])]
        [(3, 1)]
    """

    _default_max_iter = 200

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        num_frequencies: int = 256,
        num_pseudo_points: int | None = None,
        num_warp_frequencies: int | None = None,
        depth: int = 2,
        nu: float | None = 1.5,
        **options: Any,
    ) -> None:
        self._sizes = num_frequencies, num_pseudo_points, num_warp_frequencies, depth, nu
        super().__init__(x, y, **without_kernel(self, options))
        self._holdout_seed = self._random.seed()

    @property
    def num_frequencies(self) -> int:
        """h."""
        return self.kernel.base_kernel.num_frequencies

    @property
    def depth(self) -> int:
        """The number of layers."""
        return len(self._layers)

    @property
    def _layers(self) -> list[WarpLayer]:
        return list(self.kernel.base_kernel.warp.layers)

    def warp(self, x: Any, *, x_variance: Any = None) -> list[Moments]:
        """The ``mean`` and ``variance`` of each layer's output, first to last: (..., n, d), in the raw units of x."""
        x = self._read_x(x)
        inputs = self._inputs(x, input_variance(x_variance, x, self._x_names, self.kernel))
        warp, units = self.kernel.base_kernel.warp, self._x_units()
        with torch.no_grad():
            state = warp._prepare()
        return [
            Moments(units.restore(mean).to(self.dtype), (units.scale.square() * variance).to(self.dtype))
            for mean, variance in warp._outputs(state, *inputs)
        ]

    def _start_kernel(self, start: Start, kernel: Kernel | None) -> Kernel:
        count, points, warp_count, depth, nu = self._sizes
        if warp_count is None:
            warp_count = min(max(start.num_rows // 100, 32), 64)
        base = WarpedSpectrumKernel(
            count,
            depth=depth,
            num_pseudo_points=2 * check_count("num_warp_frequencies", warp_count) if points is None else points,
            num_warp_frequencies=warp_count,
            weight_prior=NormalPrior(0.0, min(max(start.num_rows / 1500, 0.3), 4.0)),
            learn_warp_frequencies=True,
            nu=nu,
            correct_diagonal=True,
            seed=start.random.seed(),
            **start.kernel_options(),
        )
        kernel = start.scaled(base)
        for layer in base.warp.layers:
            # Rows, and not a box around them, which in several dimensions is nearly empty. Some rows may repeat.
            scatter = layer.pseudo_inputs.detach()
            order = torch.from_numpy(start.random.numpy().permutation(max(start.num_rows, scatter.shape[-2])))
            chosen = order[: scatter.shape[-2]].to(start.x.device) % start.num_rows
            layer.pseudo_inputs = start.x.index_select(-2, chosen) + 0.05 * scatter
        return kernel

    def _improve_start(self, run: Run, kernel: Kernel) -> None:
        if kernel.num_dims >= _PILOT_FROM_DIMS:
            start_from_exact_gp(self, run, kernel)
        else:
            super()._improve_start(run, kernel)

    def _fit(self, run: Run) -> None:
        base = self.kernel.base_kernel
        if not any(parameter.requires_grad for parameter in base.warp.parameters()):
            super()._fit(run)
        elif run.max_iter == 0:
            run.minimize(self)
        elif any(layer.pseudo_targets.any() for layer in self._layers):
            self._fit_warps(run, first=False)
        else:
            with base._unwarped():
                super()._fit(replace(run, tolerance=_ROUGH_TOLERANCE_PER_ROW * self._rows.y.numel()))
            if not self._fit_warps(run, first=True):
                with base._unwarped():
                    run.minimize(self)

    def _fit_warps(self, run: Run, *, first: bool) -> bool:
        """Train the warps under the stopping rule, and tell whether the result was kept."""
        lengthscale, layers = self.kernel.base_kernel.raw_lengthscale, self._layers
        unset = [
            (layer, name)
            for layer in layers
            for name in ("lengthscale", "outputscale", "noise")
            if first and self._defaults.untouched(getattr(layer, f"raw_{name}"))
        ]
        self._scale_layers(unset, active=False)
        holdout = Holdout(self, self._holdout_seed)
        stopping = EarlyStopping(holdout, holdout.score() - (_REQUIRED_GAIN if first else 0.0))
        # A free noise would fall as the warps fit single rows, and free lengthscales would get round their prior.
        noise = [] if self.likelihood is None else list(self.likelihood.parameters())
        frozen = [*noise, lengthscale, *(raw for layer in layers for raw in (layer.raw_outputscale, layer.raw_noise))]
        later = [raw for layer in layers for raw in (layer.raw_pseudo_inputs, layer.raw_relative_noise)]
        try:
            if first and lengthscale.requires_grad:
                self._smooth_top()
            self._scale_layers(unset, active=True)
            run.minimize(holdout.rest, frozen=[*frozen, *later], label="warps", until=stopping)
            stopping.check()
        finally:
            stopping.restore()
        if stopping.best_iteration is None:
            return False
        reason = run.history.stop_reason
        others = [parameter for parameter in self.parameters() if all(parameter is not own for own in noise)]
        if any(parameter.requires_grad for parameter in noise):
            run.aside(_CALIBRATION_ITERATIONS).minimize(holdout, frozen=others, label="noise")
        run.minimize(self, frozen=frozen, max_iter=max(10, stopping.best_iteration // 2), label="all rows")
        run.history.stop_reason = reason
        return True

    def _smooth_top(self) -> None:
        """Leave the detail to the warps: one longer lengthscale for the inputs that matter, and more for the others."""
        base = self.kernel.base_kernel
        lengthscale = base.lengthscale.detach()
        common = _smoothing(base.num_dims) * lengthscale.amin(-1, keepdim=True)
        base.lengthscale = torch.maximum(common, lengthscale / 5)

    def _scale_layers(self, unset: list[tuple[WarpLayer, str]], *, active: bool) -> None:
        """Start these parameters from the top's lengthscales. Layers that are not ``active`` have no effect."""
        lengthscale = self.kernel.base_kernel.lengthscale.detach()
        shortest = lengthscale.amin(-1, keepdim=True)
        for layer, name in unset:
            values = {
                "lengthscale": math.sqrt(layer.num_dims)
                * (3.75 * shortest / _smoothing(layer.num_dims)).clamp_max(1.2),
                "outputscale": (_UNCERTAINTY if active else _NEGLIGIBLE) * shortest.clamp_max(1).square(),
                # Noise on the last output hides the top's highest frequencies, with which a warp would fit single rows.
                "noise": (_BLUR if active and layer is self._layers[-1] else _NEGLIGIBLE) * lengthscale.square(),
            }
            setattr(layer, name, values[name].expand_as(getattr(layer, name)))


def _smoothing(num_dims: int) -> float:
    """How much longer the top's lengthscale becomes under warps. It grows with the distances between rows."""
    return min(math.sqrt(num_dims), 2.5)
