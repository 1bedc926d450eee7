""":class:`TAG` and :class:`TAAG`, the transformed additive GPs, and what they report about their inputs.

Their starting values and calibration are in ``algorithms``, and the integrals behind the reports in ``anova``.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from ..._arrays import require
from ..._checks import check_count, check_flag, check_positive
from ..._files import plain
from ..._keywords import checks_keywords
from ..._modules import is_constant
from ...data.read import read_x, read_y
from ...io.file import Record
from ...io.reader import Reader
from ...io.writer import Writer
from ...kernels.additive import AdditiveCorrelationKernel, ApproximatelyAdditiveKernel
from ...linalg import DensePosterior
from ...linalg.memory import require_dense_fits
from ...training import Run
from ...transforms import BoxCox, Transform, YeoJohnson
from ..base import without_kernel
from ..gp import GP
from ..initialization import Initializer
from ..pilot import fit_pilot
from .algorithms import fit_additive, fit_interaction, variance_factor
from .anova import Anova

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


class MainEffect(NamedTuple):
    """The main effect of one input: its centred curve at t values, on the scale of the transformed target.

    Attributes:
        x: The values of the input in raw units, shape (..., t).
        mean: The posterior mean of the curve there, shape (..., t), or (..., t, k) for k columns of y.
        stddev: Its posterior standard deviation, of the same shape.
    """

    x: Tensor
    mean: Tensor
    stddev: Tensor


class MainEffects(dict[Hashable, MainEffect]):
    """A dictionary of each input's :class:`MainEffect`, by column name or else by position."""

    intercept: Tensor
    """The posterior mean averaged over all inputs, to which the centred curves are added."""


class SobolIndices(NamedTuple):
    """The shares of the variance of the posterior mean that are due to each input, in the form of ``importance()``.

    Attributes:
        first_order: The share of each input's main effect alone.
        total: That share together with those of all interactions that the input takes part in.
    """

    first_order: Any
    total: Any


def _share(part: Tensor, whole: Tensor, otherwise: float) -> Tensor:
    return (part / whole).where(whole > 0, otherwise)


@checks_keywords(hidden=["kernel", "x_variance", "process_group"])
class TAG(
    GP,
    family="TAG",
    settings={"nu": "_nu", "refine": "_refine", "shortcut": "_shortcut", "standardize": "_standardizes"},
):
    """The transformed additive GP: a sum of one-dimensional functions, on a learned transform of y.

        g(y) = μ + Σₖ fₖ(xₖ) + ε

    Many simulators are nearly additive on the right scale, such as the logarithm, and can then be emulated from few
    runs (Lin and Joseph, 2020). The noise ε takes up whatever is not additive. An iteration takes O(n³ + n²d) time. The
    first ``fit`` starts from additive spline fits and the paper's alternating algorithm.

    :meth:`importance`, :meth:`main_effects` and :meth:`sobol_indices` tell what the fit has found. They describe the
    latent function, on the scale of g(y), for independent inputs that are uniform within bounds, and need a constant
    mean.

    Args:
        x, y: The training inputs and targets, as for :class:`GP`.
        transform: The map g: one from :mod:`gpyx.transforms`, or ``None``. ``"auto"`` takes Box-Cox for positive
            targets and Yeo-Johnson for others. It takes none if y is constant, the noise is given in the units of y, or
            the likelihood is not Gaussian.
        nu: The smoothness of each fₖ: 0.5, 1.5 or 2.5 for a Matérn correlation. The default is the Gaussian
            correlation.
        refine: Whether ``fit`` ends by optimising all parameters together, the transform's power among them. Without
            it, only the mean, the signal variance and the noise are adjusted after the alternating algorithm.
        shortcut: Whether the alternating algorithm changes the lengthscales only by a common factor, and the refinement
            stops sooner, to save time. The default is to do so for more than 20 inputs.
        **options: The other keywords of :class:`GP`, except ``kernel``, ``x_variance`` and ``process_group``.

    Example:
        >>> import torch, gpyx
        >>> x = torch.quasirandom.SobolEngine(2).draw(32)
        >>> model = gpyx.TAG(x, torch.exp(x[:, 0] + 2 * x[:, 1])).fit()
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
        """Give a parameter this raw value, unless the user has set or frozen it."""
        if self._defaults.untouched(parameter):
            parameter.data.copy_(raw.detach())

    def _additive_start(self, run: Run) -> tuple["TAG", Tensor]:
        """Start from Algorithms 3 and 1, which run on a float64 TAG with Gaussian noise and this model's transform.

        Returns:
            That TAG, and the lengthscales that the splines of Algorithm 3 gave it.
        """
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

    def _box(self, bounds: Any) -> Tensor:
        """The lower and upper bounds in raw units, (..., 2, p)."""
        if bounds is None:
            return torch.stack(self._rows.x.aminmax(dim=-2), -2)
        try:
            box = self._read_x(bounds)
        except ValueError as error:
            raise ValueError(f"bounds must be two rows like those of x: {error}") from None
        if box.shape[:-1] != (*self._rows.batch_shape, 2):
            raise ValueError(f"bounds must be two rows, the lower and the upper, got shape {tuple(box.shape)}.")
        widths = box.diff(dim=-2)
        require(widths >= 0, widths, "The upper less the lower of bounds", "at least 0", has_columns=True)
        return box.detach()

    def _anova(self, bounds: Any) -> Anova:
        if not is_constant(self.mean, or_subclass=True):
            raise TypeError(f"Effects need a constant mean, since they would miss those of {type(self.mean).__name__}.")
        model = self._snapshot()
        assert isinstance(model._posterior, DensePosterior)
        return Anova(model.kernel, model._posterior, *self._x_units().standardize(self._box(bounds)).split(1, -2))

    def _labelled(self, values: Tensor) -> Any:
        """One value for each input, under the inputs' names if they have any."""
        values = values.squeeze(-1).to(self.dtype)
        if self._x_names is None:
            return values
        if find_spec("pandas") is None:
            return dict(zip(self._x_names, values, strict=True))
        pandas = import_module("pandas")
        table, index = values.cpu().numpy(), list(self._x_names)
        return pandas.Series(table, index) if values.ndim == 1 else pandas.DataFrame(table, index, self._y_labels)

    def importance(self, *, bounds: Any = None) -> Any:
        """The importance of each input: its main effect's share of the variance of all main effects. They sum to 1.

        Lin and Joseph (2020) read importance from the weights ω of the additive kernel. Those trade off against long
        lengthscales, so that a straight line can have any weight. This measures the fitted curves instead.

        Args:
            bounds: The box over which the inputs are uniform: two rows like those of x, the lower and the upper bounds,
                in raw units. The default is the range of the training inputs.

        Returns:
            A tensor of shape (..., d), or (..., d, k) for k columns of y. If x was a data frame, it is a pandas series
            or frame indexed by the inputs' names, or without pandas a dictionary.
        """
        variances = self._anova(bounds).main_variances()
        return self._labelled(_share(variances, variances.sum(-2, keepdim=True), 1 / variances.shape[-2]))

    def interaction(self) -> Tensor:
        """The weight η of the kernel's product part, from 0 to 1, shape (...). It is 0 for a purely additive model."""
        kernel = self.kernel.base_kernel
        return getattr(kernel, "interaction", torch.zeros_like(self.kernel.outputscale)).detach()

    def sobol_indices(self, *, bounds: Any = None) -> SobolIndices:
        """The first-order and total Sobol indices of the posterior mean of the latent function.

        Input k has the first-order index Var(E[f | xₖ]) / Var(f), and its total index adds the interactions that it
        takes part in. Every term of the kernel is a product over the inputs, so they come from one-dimensional
        quadrature, without sampling.

        Args:
            bounds: The box over which the inputs are uniform, as for :meth:`importance`.
        """
        anova = self._anova(bounds)
        main, (joint, each) = anova.main_variances(), anova.interaction_variances()
        whole = main.sum(-2, keepdim=True) + joint
        return SobolIndices(*(self._labelled(_share(part, whole, 0.0)) for part in (main, main + each.minimum(joint))))

    def main_effects(self, x: Any = None, *, num_points: int = 101, bounds: Any = None) -> MainEffects:
        """The main effect of each input, E[f | xₖ] − E[f], as a curve with its posterior uncertainty.

        Args:
            x: Rows in raw units, shape (..., t, d), whose k-th column has the values at which to evaluate the k-th
                curve.
            num_points: Without ``x``, the number of evenly spaced values between the bounds.
            bounds: The box over which the other inputs are averaged, as for :meth:`importance`.
        """
        anova, model = self._anova(bounds), self._snapshot()
        if x is None:
            lower, upper = self._box(bounds).split(1, -2)
            count = check_count("num_points", num_points, minimum=2)
            x = lower.lerp(upper, torch.linspace(0, 1, count, dtype=lower.dtype, device=lower.device).unsqueeze(-1))
        x, units = self._read_x(x), model._get_latent_units()
        standardized, effects = self._x_units().standardize(x), MainEffects()
        for k, name in enumerate(self._x_names or range(x.shape[-1])):
            mean, variance = anova.main_effect(k, standardized[..., k])
            curves = ((units.scale * part).squeeze(-1).to(self.dtype) for part in (mean, variance.sqrt()))
            effects[name] = MainEffect(x[..., k], *curves)
        level = anova.average() + model._mean_at(self._standardize_x(self._rows.x[..., :1, :]))
        effects.intercept = units.restore(level).squeeze(-2).squeeze(-1).to(self.dtype)
        return effects


@checks_keywords(hidden=["kernel", "x_variance", "process_group"])
class TAAG(TAG, family="TAAG", settings={"calibrate": "_calibrate"}, attributes=["variance_factor"]):
    """The transformed approximately additive GP: :class:`TAG` with a term for interactions in the place of its noise.

        g(y) ~ GP(μ, τ² [(1 − η) Σₖ ωₖ r(xₖ, x'ₖ) + η Πₖ r(xₖ, x'ₖ)])

    Here r is a one-dimensional correlation, with separate lengthscales in the sum and in the product. The product lets
    the model interpolate noise-free runs of a simulator, and η measures how far from additive g(y) is (Lin and Joseph,
    2020). An iteration takes O(n³ + n²d) time. The first ``fit`` starts from that of :class:`TAG`, and takes the
    product's lengthscales from a standard GP.

    Args:
        x, y: The training inputs and targets, as for :class:`GP`.
        nugget: ``True`` to learn a noise variance, or a fixed one as a share of the variance of g(y). By default the
            noise stays at its floor, unless ``noise``, ``min_noise`` or ``likelihood`` is given.
        calibrate: Whether ``fit`` ends by finding ``variance_factor`` through cross-validation, which costs up to five
            short refits. Without it the intervals of a model with no noise are far too narrow. A model with noise keeps
            the factor 1.
        **options: The other keywords of :class:`TAG`.

    Example:
        >>> import torch, gpyx
        >>> x = torch.quasirandom.SobolEngine(2).draw(32)
        >>> model = gpyx.TAAG(x, torch.exp(x[:, 0] + 2 * x[:, 1]) + x[:, 0]).fit()
        >>> round(model.predict([[0.3, 0.35]]).median.item(), 2)
        3.02
    """

    _kernel_class = ApproximatelyAdditiveKernel
    variance_factor: Tensor
    """The factor of at least 1 by which all posterior variances are multiplied, shape (...)."""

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
