""":class:`SSWIM`: its kernel, priors and starting values. The stages of its fit are in ``schedule``."""

import math
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor

from ..._checks import check_count, check_projection_dims
from ..._group import built_together
from ..._keywords import checks_keywords
from ...data.units import Units
from ...kernels.warped import WarpedSpectrumKernel
from ...training import Run
from ...warping import Moments, WarpLayer
from ..arguments import without_kernel
from ..gp import GP
from ..hooks import call_hook
from ..initialization import Initializer
from ..pilot import fit_pilot, start_from_exact_gp, steepest_directions
from ..starts import scan_lengthscales, take_start
from .schedule import AMPLE_DIMS, WarpSchedule, stationary

_FEW_ROWS = 2000
_PILOT_FROM_DIMS = 20
_PRIOR_WIDTH = 1.5
_LEAST_SPREAD = 0.02


@built_together
@checks_keywords(hidden=["kernel"])
class SSWIM(GP, family="SSWIM", settings={"holdout_seed": "_holdout_seed"}, attributes=["_sizes"]):
    """Sparse spectrum warped input measures: a non-stationary GP that learns to stretch and compress its inputs.

    Each of ``depth`` layers maps its input to

        g(x) ⊙ x + h(x)

    where g and h are small GPs that are conditioned on learned pseudo-training points. The uncertainty of the warps is
    carried, as a Gaussian, into the expected Fourier features of a sparse spectrum GP on top (Tompkins, Oliveira and
    Ramos, 2020). It suits functions with steps or a changing lengthscale, at a cost that is linear in n.

    ``fit`` first fits the stationary model. It then trains the warps without a fifth of the rows, or at most 2,000, for
    as long as the prediction of those held-out rows improves. Warps that do not clearly beat the stationary model,
    there or over further folds of the rows, stay the identity. Above 5,000 rows the warps are trained on minibatches.

    Args:
        x, y: The training inputs and targets, as for :class:`GP`.
        num_frequencies: The number of fixed frequencies of the top GP, which has twice as many basis functions. The
            default is 256, and up to 512 for few rows of many inputs.
        num_pseudo_points: The number of pseudo-training points in each layer. The default is twice
            ``num_warp_frequencies``.
        num_warp_frequencies: The number of learned frequencies in each layer. The default grows with n from 64 to 128.
        depth: The number of warping layers. 0 gives the stationary model.
        projection_dims: A number of dimensions r, at most d, in which the first layer embeds the inputs, as
            g(x) ⊙ Ax + h(x) with a learned r × d matrix A. Later layers and the top GP work there, and the stationary
            model is a GP on Ax. By default every layer keeps the d inputs.
        nu: The smoothness ν of the Matérn kernel from whose spectrum the top frequencies are drawn. ``None`` gives the
            spectrum of the RBF kernel.
        **options: The other keywords of :class:`GP`, except ``kernel``.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 1, 150)
        >>> model = gpyx.SSWIM(x, torch.sin(20 * x**3), num_frequencies=32, depth=1, min_noise=1e-3).fit(max_iter=20)
        >>> [tuple(layer.mean.shape) for layer in model.warp([0.2, 0.5, 0.9])]
        [(3, 1)]
    """

    _default_max_iter = 200

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        num_frequencies: int | None = None,
        num_pseudo_points: int | None = None,
        num_warp_frequencies: int | None = None,
        depth: int = 2,
        projection_dims: int | None = None,
        nu: float | None = 1.5,
        **options: Any,
    ) -> None:
        self._sizes = num_frequencies, num_pseudo_points, num_warp_frequencies, depth, projection_dims, nu
        super().__init__(x, y, **without_kernel(self, options))
        self._holdout_seed = self._random.seed()
        if options.get("likelihood") is None and self.likelihood is not None:
            # On few rows, and above all with repeated ones, the evidence alone can take the noise to nothing.
            prior = _around(self.likelihood.noise.detach() / 5)
            self.likelihood.noise_covar.register_prior("noise_prior", prior, _noise)

    @property
    def num_frequencies(self) -> int:
        """The number of frequencies of the top GP, as given or as the model chose it."""
        return self.kernel.base_kernel.num_frequencies

    @property
    def depth(self) -> int:
        """The number of warping layers."""
        return len(self._layers)

    @property
    def _layers(self) -> list[WarpLayer]:
        return list(self.kernel.base_kernel.warp.layers)

    def warp(self, x: Any, *, x_variance: Any = None) -> list[Moments]:
        """Where each layer sends these inputs. The function can change fast where they are pulled apart.

        Args:
            x: The t inputs in raw units, shape (t,) or (..., t, d).
            x_variance: Their variance, if they are uncertain, as for :meth:`GP.predict`.

        Returns:
            For each layer, from first to last, the ``mean`` and ``variance`` of its output in the raw units of x, each
            of shape (..., t, d). Under ``projection_dims=r`` the shape is (..., t, r), and the units are those of the
            standardised inputs.
        """
        x = self._read_x(x)
        inputs = self._inputs(x, self._read_variance(x_variance, x))
        warp, units = self.kernel.base_kernel.warp, self._x_units()
        with torch.no_grad():
            state = warp._prepare()
        if self.kernel.base_kernel.projection_dims is not None:
            return warp._outputs(state, *inputs)
        return [
            Moments(units.restore(mean).to(self.dtype), (units.scale.square() * variance).to(self.dtype))
            for mean, variance in warp._outputs(state, *inputs)
        ]

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        count, points, warp_count, depth, rank, nu = self._sizes
        initializer._require_room("num_frequencies", count, 2)
        initializer._require_room("num_warp_frequencies", warp_count, 2)
        rank = check_projection_dims(rank, initializer.num_dims)
        top = replace(initializer, x=initializer.x[..., :rank])  # a projection's outputs are of the size of its inputs
        if count is None:
            count = min(max(64 * top.num_dims, 256), 512) if initializer.num_rows <= _FEW_ROWS else 256
        if warp_count is None:
            warp_count = min(max(initializer.num_rows // 20, 64), 128)
        base = WarpedSpectrumKernel(
            count,
            depth=depth,
            projection_dims=rank,
            num_pseudo_points=2 * check_count("num_warp_frequencies", warp_count) if points is None else points,
            num_warp_frequencies=warp_count,
            weight_prior=_weight_prior(top),
            learn_warp_frequencies=True,
            lengthscale_prior=_around(1.5 * top.lengthscale()),
            nu=nu,
            correct_diagonal=True,
            seed=initializer.random.seed(),
            **initializer.kernel_options(),
        )
        kernel = top.scaled(base)
        mixing, available = _decorrelating(initializer.x).to(initializer.dtype), initializer.x.shape[-2]
        for layer in base.warp.layers[: 1 if rank else None]:  # those that see x
            # Among correlated columns, plain draws would hardly see the directions in which the rows spread little.
            layer.unit_frequencies = layer.unit_frequencies.detach() @ mixing
            # Rows, and not a box around them, which in several dimensions is nearly empty. Some rows may repeat.
            scatter = layer.pseudo_inputs.detach()
            order = torch.from_numpy(initializer.random.numpy().permutation(max(available, scatter.shape[-2])))
            chosen = order[: scatter.shape[-2]].to(initializer.x.device) % available
            layer.pseudo_inputs = initializer.x.index_select(-2, chosen) + 0.05 * scatter
        return kernel

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        if kernel.projection_dims is not None and self._defaults.untouched(self._layers[0].raw_projection):
            pilot = fit_pilot(self, run)
            rows = steepest_directions(pilot, kernel.projection_dims) / pilot.kernel.base_kernel.lengthscale.detach()
            lengths = rows.norm(dim=-1, keepdim=True).reciprocal()
            take_start(self, {(self._layers[0], "projection"): rows * lengths, (kernel, "lengthscale"): lengths.mT})
        if kernel.projection_dims is None and kernel.num_dims >= _PILOT_FROM_DIMS:
            start_from_exact_gp(self, run, kernel)
        else:
            scan_lengthscales(self._on_rows(self._rows.sample(), shared=True), kernel)
            self._synchronize()

    def _fit(self, run: Run) -> None:
        base: WarpedSpectrumKernel = self.kernel.base_kernel
        if run.max_iter == 0 or not any(parameter.requires_grad for parameter in base.warp.parameters()):
            super()._fit(run)
        elif any(layer.pseudo_targets.any() for layer in self._layers):
            WarpSchedule(self, run, self._holdout_seed).go_on()
        else:
            if self._unset_lengthscales() is base:
                with base._unwarped():
                    run.checkpointed_step("start", lambda: call_hook(self, "_initialize", run=run, kernel=base))
            if not WarpSchedule(self, run, self._holdout_seed).begin():
                with stationary(base):
                    run.minimize(self)

    def _warn_about_fit(self, *, limit_chosen: bool) -> None:
        """Do not warn that the loss was still falling if there are warps, which are stopped early on purpose."""
        super()._warn_about_fit(limit_chosen=limit_chosen or any(layer.pseudo_targets.any() for layer in self._layers))


def _weight_prior(initializer: Initializer) -> NormalPrior:
    """The prior on the weights of each layer's g − 1 and h, which limits how far the inputs are warped.

    It is wider for more rows and fewer dimensions. It is half as wide for g − 1 as for h, as g multiplies outliers in
    x.
    """
    size = min(
        max(math.sqrt(initializer.num_rows) / 80, 0.3) * math.sqrt(max(1, AMPLE_DIMS / initializer.num_dims)), 3.0
    )
    sizes = initializer.x.new_tensor([size / 2, size]).repeat_interleave(initializer.num_dims).unsqueeze(-1)
    return NormalPrior(torch.zeros_like(sizes), sizes)


def _around(value: Tensor) -> LogNormalPrior:
    """A wide prior whose density peaks at ``value``."""
    return LogNormalPrior(value.log() + _PRIOR_WIDTH**2, torch.full_like(value, _PRIOR_WIDTH))


def _noise(holder: Any) -> Tensor:
    return holder.noise


def _decorrelating(x: Tensor) -> Tensor:
    """A symmetric (..., d, d) matrix that makes standardised columns about uncorrelated, and keeps their size."""
    x = Units.of(x).standardize(x)
    variances, axes = torch.linalg.eigh(x.mT @ x / x.shape[-2])
    scales = (variances + _LEAST_SPREAD).rsqrt()
    size = (variances * scales.square()).mean(-1, keepdim=True).clamp_min(0.5).sqrt()
    return axes * (scales / size).unsqueeze(-2) @ axes.mT
