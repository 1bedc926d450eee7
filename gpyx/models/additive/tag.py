"""The transformed additive GP, and the approximately additive one."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from ..._arrays import require
from ..._checks import check_flag, check_positive
from ..._keywords import checks_keywords
from ...data.read import read_x, read_y
from ...io.file import Record
from ...io.plain import plain
from ...io.reader import Reader
from ...io.writer import Writer
from ...kernels.additive import AdditiveCorrelationKernel, ApproximatelyAdditiveKernel
from ...linalg.memory import require_dense_fits
from ...training import Run
from ...transforms import BoxCox, Transform, YeoJohnson
from ..arguments import without_kernel
from ..initialization import Initializer
from ..pilot import fit_pilot
from .algorithms import fit_additive, fit_interaction
from .calibration import variance_factor
from .effects import Interpreted

_MANY_INPUTS = 20
_LARGEST_POWER = 3.0
_LARGEST_NUGGET = 100.0
_FOLD_ITERATIONS = 15
_TAAG_MATRICES = 9  # of n × n, which its loss and gradient hold at their peak
# Without noise the evidence goes on creeping up, as lengthscales grow, long after the predictions have settled.
_TOLERANCE_PER_ROW = 2e-3
_SHORTCUT_TOLERANCE_PER_ROW = 2e-2


def _default_transform(x: Any, y: Any, options: dict[str, Any]) -> Transform | None:
    """Box-Cox for positive targets and Yeo-Johnson for others, unless no transform can be learned."""
    known = any(options.get(name) is not None for name in ("noise", "min_noise", "exposure"))
    if known or not isinstance(options.get("likelihood"), GaussianLikelihood | None):
        return None
    y = read_y(y, read_x(x, None, in_place=True), in_place=True)  # not copied, as they may be too many
    least, greatest = y.aminmax(dim=-2)
    if (least == greatest).any():
        return None
    kind = BoxCox if (least > 0).all() else YeoJohnson
    return kind(power_constraint=Interval(-_LARGEST_POWER, _LARGEST_POWER), batch_shape=y.shape[:-2])


@checks_keywords(hidden=["kernel", "x_variance", "process_group"])
class TAG(
    Interpreted,
    family="TAG",
    settings={"nu": "_nu", "refine": "_refine", "shortcut": "_shortcut", "standardize": "_standardizes"},
):
    """g(y) = μ + Σₖ fₖ(xₖ) + ε: an additive GP on a learned transform of y (Lin and Joseph, 2020).

    The noise ε takes up whatever is not additive. The first ``fit`` starts from additive spline fits and the paper's
    alternating algorithm. See :meth:`importance`, :meth:`main_effects` and :meth:`sobol_indices` for what it found.

    Args:
        x, y: As for :class:`GP`.
        transform: Any of :mod:`gpyx.transforms`, or ``None``. ``"auto"`` is Box-Cox for positive targets and
            Yeo-Johnson for others, or none if y is constant, the noise is in y's units or it is not Gaussian.
        nu: 0.5, 1.5 or 2.5 for Matérn correlations. The default is Gaussian.
        refine: Whether to end by fitting all parameters together by gradient, with a continuous power.
        shortcut: Whether the alternating algorithm changes the lengthscales only by a common factor. The
            refinement then also stops sooner. By default it does for more than 20 inputs.
        **options: The keywords of :class:`GP`, except ``kernel``.

    Example:
        >>> x = torch.quasirandom.SobolEngine(2).draw(32)
        >>> model = TAG(x, torch.exp(x[:, 0] + 2 * x[:, 1])).fit()
        >>> model.importance().round(decimals=1).tolist()
        [0.2, 0.8]
    """

    _kernel_class = AdditiveCorrelationKernel

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        transform: Transform | str | None = "auto",
        nu: float | None = None,
        refine: bool = True,
        shortcut: bool | None = None,
        **options: Any,
    ) -> None:
        without_kernel(self, options)
        self._nu, self._standardizes = nu, options.get("standardize", True)
        if isinstance(transform, str) and transform == "auto":
            transform = _default_transform(x, y, options)
        super().__init__(x, y, transform=transform, **options)
        many = self._rows.x.shape[-1] > _MANY_INPUTS
        self._shortcut = many if shortcut is None else check_flag("shortcut", shortcut)
        self._refine = check_flag("refine", refine)

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        return initializer.scaled(self._kernel_class(nu=self._nu, **initializer.kernel_options()))

    def _offer(self, parameter: Tensor, raw: Tensor) -> None:
        """Set a parameter, unless the user has set or frozen it."""
        if self._defaults.untouched(parameter):
            parameter.data.copy_(raw.detach())

    def _additive_start(self, run: Run) -> tuple["TAG", Tensor]:
        """Adopt the result of Algorithms 3 and 1 on a float64 TAG with Gaussian noise and this model's transform."""
        x = self._x_units().standardize(self._rows.x)
        if self.transform is None:
            pilot = TAG(x, self._response.initial_latent(self._rows), transform=None, nu=self._nu, standardize=False)
        else:
            pilot = TAG(x, self._rows.y, transform=self.transform, nu=self._nu, standardize=self._standardizes)
        try:
            first = fit_additive(pilot, run, shortcut=self._shortcut)
        finally:
            self._response.to(self.dtype)
        # Where nothing is additive the signal has vanished, and no gradient would bring it back.
        pilot.kernel.outputscale = pilot.kernel.outputscale.maximum(pilot.likelihood.noise[..., 0] / _LARGEST_NUGGET)
        for name, raw in pilot.kernel.named_parameters():
            self._offer(self.kernel.get_parameter(name), raw)
        noise = getattr(getattr(self.likelihood, "noise_covar", None), "raw_noise", None)
        if noise is not None:
            self._offer(noise, pilot.likelihood.raw_noise)
        return pilot, first

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        self._additive_start(run)

    def _optimize(self, run: Run) -> None:
        self._last_stage(run)

    def _last_stage(self, run: Run, label: str = "fit") -> None:
        shapes = [*self.kernel.base_kernel.parameters(), *self._response.parameters()]
        per_row = _SHORTCUT_TOLERANCE_PER_ROW if self._shortcut else _TOLERANCE_PER_ROW
        frozen = [] if self._refine else shapes
        replace(run, tolerance=per_row * self._rows.y.numel()).minimize(self, frozen=frozen, label=label)


@checks_keywords(hidden=["kernel", "x_variance", "process_group"])
class TAAG(TAG, family="TAAG", settings={"calibrate": "_calibrate"}, attributes=["variance_factor"]):
    """g(y) ~ GP(μ, τ² [(1 − η) additive + η product]), which interpolates noise-free data (Lin and Joseph, 2020).

    The first ``fit`` starts from :class:`TAG`'s, and from a standard GP's lengthscales for the product part.

    Args:
        x, y: As for :class:`GP`.
        nugget: ``True`` to learn a noise variance, or that variance as a share of the transformed target's. By default
            the noise stays at its floor, unless ``noise``, ``min_noise`` or ``likelihood`` is given.
        calibrate: Whether ``fit`` ends by finding ``variance_factor``, by which all posterior variances are multiplied,
            from cross-validation. Without it the intervals of a model with no noise are far too narrow. A model with
            noise keeps the factor 1.
        **options: The keywords of :class:`TAG`.

    Example:
        >>> x = torch.quasirandom.SobolEngine(2).draw(32)
        >>> model = TAAG(x, torch.exp(x[:, 0] + 2 * x[:, 1]) + x[:, 0]).fit()
        >>> round(model.predict([[0.3, 0.35]]).median.item(), 2)
        3.02
    """

    _kernel_class = ApproximatelyAdditiveKernel
    variance_factor: Tensor

    def __init__(self, x: Any, y: Any, *, nugget: bool | float = False, calibrate: bool = True, **options: Any) -> None:
        own_noise = [name for name in ("noise", "min_noise", "likelihood") if options.get(name) is not None]
        if own_noise and not isinstance(nugget, bool):
            raise ValueError(f"nugget= and {own_noise[0]}= both set the noise. Give one of them.")
        fixed = 0.0 if isinstance(nugget, bool) or nugget == 0 else check_positive("nugget", nugget)
        self._calibrate = check_flag("calibrate", calibrate) and not own_noise and not nugget
        super().__init__(x, y, **options)
        self.register_buffer("variance_factor", self._anchor.new_ones(self._rows.batch_shape))
        if not own_noise and nugget is not True:
            raw, floor = self.likelihood.raw_noise, self.likelihood.noise_covar.raw_noise_constraint.lower_bound
            variance = self.kernel.outputscale.detach().unsqueeze(-1)
            self.likelihood.noise = torch.maximum(fixed * variance, 1.01 * floor)
            raw.requires_grad_(False)

    def _check_size(self, num_rows: int) -> None:
        require_dense_fits(
            num_rows, _TAAG_MATRICES * self._rows.batch_shape.numel(), torch.float64, self.device, "TAAG"
        )
        super()._check_size(num_rows)

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        pilot, first = self._additive_start(run)
        nugget = (pilot.likelihood.noise.squeeze(-1) / pilot.kernel.outputscale).detach()
        self._offer(kernel.raw_interaction, nugget.log())  # the logit of δ / (1 + δ)
        lengthscale = kernel.raw_interaction_lengthscale
        tied = lengthscale if self._shortcut and self._defaults.untouched(lengthscale) else None
        if self._shortcut:
            self._offer(lengthscale, first.log())
        elif self._defaults.untouched(lengthscale):
            self._offer(lengthscale, fit_pilot(self, run).kernel.base_kernel.raw_lengthscale)
        fit_interaction(self, run, nugget.to(self.dtype), tied)

    def _optimize(self, run: Run) -> None:
        super()._optimize(run)
        if self._calibrate and run.max_iter > 0:
            self.variance_factor.copy_(
                run.checkpointed_step("calibrate", lambda: variance_factor(self, partial(_refit_fold, run)))
            )

    def _condition(self, earlier: Self | None) -> None:
        factor = self.variance_factor
        require(factor.isfinite() & (factor >= 1), factor, "variance_factor", "finite and at least 1")
        if (factor > 1).any():  # on a snapshot's own copies. With both scaled, the mean stays
            if not isinstance(self.likelihood, GaussianLikelihood):
                raise ValueError("variance_factor scales the noise, so with known or non-Gaussian noise it must be 1.")
            self.kernel.outputscale = factor * self.kernel.outputscale
            self.likelihood.noise = factor.unsqueeze(-1) * self.likelihood.noise
        super()._condition(earlier)

    def _write_record(self, writer: Writer, prefix: str) -> Record:
        return super()._write_record(writer, prefix) | {"variance_factor": plain(self.variance_factor)}

    def _read_record(self, record: Record, reader: Reader) -> None:
        super()._read_record(record, reader)
        self.register_buffer("variance_factor", reader.value(record["variance_factor"]))


def _refit_fold(run: Run, model: TAAG) -> None:
    model.variance_factor.fill_(1)
    model._last_stage(run.subrun(_FOLD_ITERATIONS), "calibrate")
