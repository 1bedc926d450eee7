""":class:`TAG` and :class:`TAAG`, the transformed additive GPs, and what they report about their inputs.

Their starting values are in ``schedule``, the widening of TAAG's intervals in ``calibration``, and the integrals behind
the reports in ``anova`` and ``sampled_anova``.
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
from ...data.rows import Rows
from ...data.units import Units
from ...encoding import read_target
from ...io.file import Record
from ...io.reader import Reader
from ...io.writer import Writer
from ...kernels.additive import AdditiveCorrelationKernel, ApproximatelyAdditiveKernel
from ...kernels.additive_features import AdditiveFeatureKernel, ApproximatelyAdditiveFeatureKernel
from ...kernels.lowrank import is_low_rank
from ...likelihoods.heteroskedastic import refuse_varying_noise
from ...linalg.memory import require_dense_fits
from ...observation import is_gaussian
from ...training import Run
from ...transforms import BoxCox, Transform, YeoJohnson
from ..arguments import without_kernel
from ..gp import GP
from ..hooks import call_hook
from ..initialization import Initializer
from ..starts import is_unfitted
from ..stored_posterior import StoredPosterior
from .anova import Anova
from .calibration import variance_factor
from .expansions import expand
from .sampled_anova import SampledAnova
from .schedule import on_sample, start_additive, start_interacting

_MANY_INPUTS = 20
_LARGEST_POWER = 3.0
_LEAST_FEATURES, _FEATURES_PER_INPUT = 192, 10  # the default, for each part of the kernel
# Without noise the evidence goes on creeping up, as lengthscales grow, long after the predictions have settled.
_TOLERANCE_PER_ROW = 2e-3
_SHORTCUT_TOLERANCE_PER_ROW = 2e-2


def _default_transform(x: Any, y: Any, options: dict[str, Any]) -> Transform | None:
    """Box-Cox for positive targets and Yeo-Johnson for others, unless no transform can be learned."""
    known = any(options.get(name) is not None for name in ("noise", "min_noise", "exposure"))
    if known or not isinstance(options.get("likelihood"), GaussianLikelihood | None):
        return None
    if options.get("encoder") is not None:  # only the shape of x matters here
        x = torch.zeros(len(read_target(y)[0]), device="cpu")
    y = read_y(y, read_x(x, None, in_place=True), in_place=True)  # not copied, as they may be too many
    least, greatest = y.aminmax(dim=-2)
    if (least == greatest).any():
        return None
    kind = BoxCox if (least > 0).all() else YeoJohnson
    return kind(power_constraint=Interval(-_LARGEST_POWER, _LARGEST_POWER), batch_shape=y.shape[:-2])


class MainEffect(NamedTuple):
    """The main effect of one input: its centred curve at t values, on the scale of g(y) or of y.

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

    On many rows the kernel is approximated by m features, and an iteration takes O(nm²) time and memory that does not
    grow with n. Each curve is then represented by its values at a few knots, and the evidence is VFE's lower bound
    (Titsias, 2009), or FITC's under a likelihood that is not Gaussian.

    :meth:`importance`, :meth:`main_effects` and :meth:`sobol_indices` tell what the fit has found. They describe the
    latent function, on the scale of g(y), or with ``latent=False`` y itself. They take the inputs to be independent and
    uniform within bounds, and need a constant mean.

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
        num_features: The most features m, of which each input gets an equal share, and at least two. By default the
            model is exact if its n × n matrices fit on the device, and otherwise has 192 features, or ten for each
            input if that is more.
        **options: The other keywords of :class:`GP`, except ``kernel``, ``x_variance`` and ``process_group``.

    Example:
        >>> import torch, gpyx
        >>> x = torch.quasirandom.SobolEngine(2).draw(32)
        >>> model = gpyx.TAG(x, torch.exp(x[:, 0] + 2 * x[:, 1])).fit()
        >>> model.importance().round(decimals=1).tolist()
        [0.2, 0.8]
    """

    _kernel_class = AdditiveCorrelationKernel
    _feature_kernel_class = AdditiveFeatureKernel
    _peak_matrices = 7  # of n × n, which the exact model's loss and gradient hold at once

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        transform: Transform | str | None = "auto",
        nu: float | None = None,
        refine: bool = True,
        shortcut: bool | None = None,
        num_features: int | None = None,
        **options: Any,
    ) -> None:
        without_kernel(self, options)
        refuse_varying_noise(options.get("likelihood"), self)
        self._nu, self._standardizes = nu, options.get("standardize", True)
        count = None if num_features is None else check_count("num_features", num_features)
        self._asked_features = count, "vfe" if is_gaussian(options.get("likelihood")) else "fitc"
        if isinstance(transform, str) and transform == "auto":
            transform = _default_transform(x, y, options)
        super().__init__(x, y, transform=transform, **options)
        del self._asked_features  # the kernel now has them
        many = self._rows.head().x.shape[-1] > _MANY_INPUTS
        self._shortcut = many if shortcut is None else check_flag("shortcut", shortcut)
        self._refine = check_flag("refine", refine)

    def _require_exact_fits(self, num_rows: int) -> None:
        matrices = self._peak_matrices * self._rows.batch_shape.numel()
        advice = "Build it with num_features=, so that its memory does not grow with n."
        require_dense_fits(num_rows, matrices, torch.float64, self.device, type(self).__name__, advice)

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        options, (count, approximation) = {"nu": self._nu, **initializer.kernel_options()}, self._asked_features
        initializer._require_room("num_features", count)
        if count is None:
            try:
                self._require_exact_fits(initializer.num_rows)
            except MemoryError:
                each = max(_LEAST_FEATURES, _FEATURES_PER_INPUT * initializer.num_dims)
                count = self._feature_kernel_class._num_parts * each
            else:
                return initializer.scaled(self._kernel_class(**options))
        options |= {"num_features": count, "approximation": approximation}
        scaled = initializer.scaled(self._feature_kernel_class(**options))
        ends = self._x_units().standardize(self._box(None))
        scaled.base_kernel.place(torch.cat([initializer.x, ends], -2))
        return scaled

    def _check_size(self, num_rows: int) -> None:
        if not self._rows.group.alone:
            name = type(self).__name__
            raise ValueError(f"{name} needs all rows in one process. For process_group= use InducingGP or SSGP.")
        if not is_low_rank(self.kernel):
            self._require_exact_fits(num_rows)

    def _fit(self, run: Run) -> None:
        kernel, is_first = self.kernel.base_kernel, run.max_iter > 0 and is_unfitted(self)
        has_open_weights = kernel.num_dims > 1 and self._defaults.untouched(kernel.raw_weights)
        if is_first and has_open_weights and self._unset_lengthscales() is None:
            # The user has given the lengthscales, so the hook does not apply, but the rest still needs a start.
            run.checkpointed_step("start", partial(self._run_algorithms, run))
            call_hook(self, "_optimize", run=run)
        else:
            super()._fit(run)

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        self._run_algorithms(run)

    def _run_algorithms(self, run: Run) -> None:
        start_additive(self, run, shortcut=self._shortcut)
        self._refine_on_sample(run)

    def _refine_on_sample(self, run: Run) -> None:
        """Do most of the work of a fit to many rows on few of them."""
        with on_sample(self) as rows:
            if len(rows) < len(self._rows):
                self._last_stage(run.subrun(run.max_iter), "start", rows)

    def _optimize(self, run: Run) -> None:
        self._last_stage(run)

    def _last_stage(self, run: Run, label: str = "fit", rows: Rows | None = None) -> None:
        shapes = [*self.kernel.base_kernel.parameters(), *self._response.parameters()]
        per_row = _SHORTCUT_TOLERANCE_PER_ROW if self._shortcut else _TOLERANCE_PER_ROW
        frozen = [] if self._refine else shapes
        replace(run, tolerance=per_row * (rows or self._rows).num_targets).minimize(self, frozen=frozen, label=label)

    def _box(self, bounds: Any) -> Tensor:
        """The lower and upper bounds in raw units, (..., 2, p)."""
        if bounds is None and len(self._rows) == 0:  # saved for prediction alone, so the knots tell the range
            return self._x_units().restore(self.kernel.base_kernel.knots[..., [0, -1]].mT.double())
        if bounds is None:
            return torch.cat([self._rows.statistics[0].low, self._rows.statistics[0].high], -2)
        try:
            box = self._read_x(bounds)
        except ValueError as error:
            raise ValueError(f"bounds must be two rows like those of x: {error}") from None
        if box.shape[:-1] != (*self._rows.batch_shape, 2):
            raise ValueError(f"bounds must be two rows, the lower and the upper, got shape {tuple(box.shape)}.")
        widths = box.diff(dim=-2)
        require(widths >= 0, widths, "The upper less the lower of bounds", "at least 0", has_columns=True)
        return box.detach()

    def _anova(self, bounds: Any, latent: bool) -> Anova | SampledAnova:
        if not is_constant(self.mean, or_subclass=True):
            raise TypeError(f"Effects need a constant mean, since they would miss those of {type(self.mean).__name__}.")
        if not check_flag("latent", latent) and not self._has_additive_noise():
            raise ValueError(
                f"latent=False needs additive noise, but under {type(self.likelihood).__name__} y is not a transform "
                "of the latent function. Leave it out."
            )
        model, (lower, upper) = self._snapshot(), self._x_units().standardize(self._box(bounds)).split(1, -2)
        expansion, units = expand(model.kernel, model._posterior), model._get_latent_units()
        units = Units(units.restore(model._mean_at(lower.to(self.dtype))), units.scale)
        if latent or self.transform is None:
            return Anova(expansion, lower, upper, units)
        return SampledAnova(expansion, lower, upper, units, self._get_latent_map())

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

    def importance(self, *, bounds: Any = None, latent: bool = True) -> Any:
        """The importance of each input: its main effect's share of the variance of all main effects. They sum to 1.

        Lin and Joseph (2020) read importance from the weights ω of the additive kernel. Those trade off against long
        lengthscales, so that a straight line can have any weight. This measures the fitted curves instead.

        Args:
            bounds: The box over which the inputs are uniform: two rows like those of x, the lower and the upper bounds,
                in raw units. The default is the range of the training inputs.
            latent: Whether to describe the posterior mean m(x) of g(y). Otherwise it is g⁻¹(m(x)), the emulator of y
                itself, for which fixed Sobol points take the place of quadrature. Without a transform they are the
                same. It is an error if m(x) has no finite inverse somewhere in the box.

        Returns:
            A tensor of shape (..., d), or (..., d, k) for k columns of y. If x was a data frame, it is a pandas series
            or frame indexed by the inputs' names, or without pandas a dictionary.
        """
        variances = self._anova(bounds, latent).main_variances()
        return self._labelled(_share(variances, variances.sum(-2, keepdim=True), 1 / variances.shape[-2]))

    def interaction(self) -> Tensor:
        """The weight η of the kernel's product part, from 0 to 1, shape (...). It is 0 for a purely additive model."""
        kernel = self.kernel.base_kernel
        return getattr(kernel, "interaction", torch.zeros_like(self.kernel.outputscale)).detach()

    def sobol_indices(self, *, bounds: Any = None, latent: bool = True) -> SobolIndices:
        """The first-order and total Sobol indices of the posterior mean of the latent function, or of y itself.

        Input k has the first-order index Var(E[f | xₖ]) / Var(f), and its total index adds the interactions that it
        takes part in. Their differences on the two scales show how much of the interactions the transform removes.
        Every term of the kernel is a product over the inputs, so those of the latent function come from one-dimensional
        quadrature, without sampling.

        Args:
            bounds, latent: The box over which the inputs are uniform, and the scale, as for :meth:`importance`.
        """
        *parts, whole = self._anova(bounds, latent).variances()
        return SobolIndices(*(self._labelled(_share(part, whole, 0.0)) for part in parts))

    def main_effects(
        self, x: Any = None, *, num_points: int = 101, bounds: Any = None, latent: bool = True
    ) -> MainEffects:
        """The main effect of each input, E[f | xₖ] − E[f], as a curve with its posterior uncertainty.

        Args:
            x: Rows in raw units, shape (..., t, d), whose k-th column has the values at which to evaluate the k-th
                curve.
            num_points: Without ``x``, the number of evenly spaced values between the bounds.
            bounds, latent: The box over which the other inputs are averaged, and the scale, as for :meth:`importance`.
                In the units of y the standard deviations are those of g⁻¹ linearised about the posterior mean.
        """
        anova = self._anova(bounds, latent)
        if x is None:
            lower, upper = self._box(bounds).split(1, -2)
            count = check_count("num_points", num_points, minimum=2)
            x = lower.lerp(upper, torch.linspace(0, 1, count, dtype=lower.dtype, device=lower.device).unsqueeze(-1))
            x = self._mark_encoded(x)
        x = self._read_x(x)
        standardized, effects = self._x_units().standardize(x), MainEffects()
        for k, name in enumerate(self._x_names or range(x.shape[-1])):
            mean, variance = anova.main_effect(k, standardized[..., k])
            curves = (part.squeeze(-1).to(self.dtype) for part in (mean, variance.sqrt()))
            effects[name] = MainEffect(x[..., k], *curves)
        effects.intercept = anova.average().squeeze(-2).squeeze(-1).to(self.dtype)
        return effects


@checks_keywords(hidden=["kernel", "x_variance", "process_group"])
class TAAG(TAG, family="TAAG", settings={"calibrate": "_calibrate"}, attributes=["variance_factor"]):
    """The transformed approximately additive GP: :class:`TAG` with a term for interactions in the place of its noise.

        g(y) ~ GP(μ, τ² [(1 − η) Σₖ ωₖ r(xₖ, x'ₖ) + η Πₖ r(xₖ, x'ₖ)])

    Here r is a one-dimensional correlation, with separate lengthscales in the sum and in the product. The product lets
    the model interpolate noise-free runs of a simulator, and η measures how far from additive g(y) is (Lin and Joseph,
    2020). An iteration takes O(n³ + n²d) time. The first ``fit`` starts from that of :class:`TAG`, and takes the
    product's lengthscales from a standard GP.

    With ``num_features``, up to half of the features are the curves' knots, and the rest are inducing points of the
    product. The default number is twice that of :class:`TAG`.

    Args:
        x, y: The training inputs and targets, as for :class:`GP`.
        nugget: ``True`` to learn a noise variance, or a fixed one as a share of the variance of g(y). By default the
            noise stays at its floor, unless ``noise``, ``min_noise`` or ``likelihood`` is given. Features cannot
            interpolate, so with them the default is to learn a noise, which takes up what they miss.
        calibrate: Whether ``fit`` ends by finding ``variance_factor`` through cross-validation, which costs up to five
            more fits, or ten below 50 rows. Without it the intervals of a model with no noise are far too narrow. A
            model with noise keeps the factor 1.
        **options: The other keywords of :class:`TAG`.

    Example:
        >>> import torch, gpyx
        >>> x = torch.quasirandom.SobolEngine(2).draw(32)
        >>> model = gpyx.TAAG(x, torch.exp(x[:, 0] + 2 * x[:, 1]) + x[:, 0]).fit()
        >>> round(model.predict([[0.3, 0.35]]).median.item(), 2)
        3.02
    """

    _kernel_class = ApproximatelyAdditiveKernel
    _feature_kernel_class = ApproximatelyAdditiveFeatureKernel
    _peak_matrices = 9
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
        if is_low_rank(self.kernel) and not fixed:
            self._calibrate = False
        elif not own_noise and nugget is not True:
            raw, floor = self.likelihood.raw_noise, self.likelihood.noise_covar.raw_noise_constraint.lower_bound
            variance = self.kernel.outputscale.detach().unsqueeze(-1)
            self.likelihood.noise = torch.maximum(fixed * variance, 1.01 * floor)
            raw.requires_grad_(False)

    def _run_algorithms(self, run: Run) -> None:
        start_interacting(self, run, shortcut=self._shortcut)
        self._refine_on_sample(run)

    def _optimize(self, run: Run) -> None:
        super()._optimize(run)
        if self._calibrate and run.max_iter > 0:
            self.variance_factor.copy_(run.checkpointed_step("calibrate", partial(_calibrated, self, run)))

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
        if self._stored_posterior is not None:  # which notes the state that it holds for, and has missed that buffer
            self._stored_posterior = StoredPosterior.from_record(record["posterior"], self)

    def _without_rows(self) -> Self:
        if is_low_rank(self.kernel) and (self.variance_factor != 1).any():
            raise ValueError("prediction_only needs a variance_factor of 1. Save the model whole.")
        return super()._without_rows()


def _calibrated(model: TAAG, run: Run) -> Tensor:
    """The variance factor, from folds that are started and refined as the model was."""

    def refit(fold: TAAG) -> None:
        own, kernel = run.subrun(run.max_iter), fold._unset_lengthscales()
        if kernel is None:
            fold._run_algorithms(own)
        else:
            call_hook(fold, "_initialize", run=own, kernel=kernel)
        fold._last_stage(own, "calibrate")

    unwidened = model._copy()
    unwidened.variance_factor.fill_(1)
    return variance_factor(unwidened, refit)
