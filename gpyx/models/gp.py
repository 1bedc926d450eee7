""":class:`GP`, the general model: any kernel, mean, likelihood and transform.

It holds the parts and converts between raw and standardised units. The algebra is in :mod:`gpyx.linalg`, and all that
depends on the kind of target is in the model's observation model, from :mod:`gpyx.observation`.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, Self

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import GridKernel, InducingPointKernel, Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from linear_operator.operators import BlockInterleavedLinearOperator
from torch import Tensor

from .._arrays import display_names, stays_in_place
from .._checks import check_count
from .._group import Group, built_together
from .._keywords import checks_keywords
from .._parameters import InitialValues
from ..data.read import agreed_names, is_empty, read_x
from ..data.rows import PerRow, Rows
from ..data.streaming import StreamedRows
from ..data.units import Units
from ..distributions import Prediction
from ..distributions.functions import SampledFunctions
from ..distributions.joint import GaussianJoint, Joint
from ..encoding import Encoder, read_target
from ..exceptions import NumericalError
from ..io import records
from ..io.file import Record
from ..io.model import family_of
from ..io.reader import Reader
from ..io.writer import Writer
from ..kernels.covariance import covariance_of, is_vecchia
from ..kernels.lowrank import count_features, feature_map, is_low_rank, joint_moments, may_be_dense, under_scales
from ..kernels.rank import set_missing_ranks
from ..likelihoods.heteroskedastic import LEARNED_NOISE, HeteroskedasticLikelihood, varying_noise
from ..linalg import Inputs, LowRankCovariance, LowRankPosterior, Marginals, Posterior
from ..linalg.chunks import map_rows, row_slices, take_rows
from ..linalg.exact import exact
from ..linalg.lazy import transfer
from ..linalg.memory import require_dense_fits, require_features_fit
from ..linalg.vecchia import NOT_GAUSSIAN
from ..observation import ObservationModel, choose_observation
from ..observation.gaussian import GaussianObservation, starts_noise
from ..training import Run
from ..training.objective import is_being_tried
from .arguments import check_parts, check_takes_variance, encode_training_table, input_variance, resolve_device
from .base import Keywords, Model
from .evaluation import Evaluation, Parts, StreamedEvaluation, mean_at
from .foreign import check_kernel, check_mean, collecting_loss_terms, refuse_loss_terms, require_kernel_fits
from .hooks import call_hook
from .initialization import Initializer
from .paths import by_matherons_rule
from .rescue import rescue_lengthscales
from .route import takes_features
from .starts import search_starts
from .stored_posterior import StoredPosterior

_DENSE_MATRICES = 7
"""How many n × n matrices the loss and gradient of a dense model hold at their peak."""
_PREDICTION_WIDTH = 64


@built_together
@checks_keywords()
class GP(
    Model, family="GP", attributes=["kernel", "mean", "likelihood", "_response", "_defaults", "_stored_posterior"]
):
    """A Gaussian process with any GPyTorch kernel, mean and likelihood.

        f ~ GP(mean, kernel)        yᵢ = f(xᵢ) + εᵢ        εᵢ ~ N(0, σ²)

    Another ``likelihood`` replaces the Gaussian noise, and a ``transform`` g puts g(yᵢ) in the place of yᵢ. Feature
    kernels with m features, and scales, sums and products of them, take O(nm²) time and read the rows in chunks. All
    other kernels take O(n³) time and O(n²) memory.

    The kernel, the mean and the likelihood see standardised data, so their parameters and priors are on that scale.
    Those that you pass in are used, not copied, and keep their starting values.

    To write a model of your own, subclass this one and override any of :meth:`_make_kernel`, :meth:`_initialize` and
    :meth:`_optimize`.

    Args:
        x: The n training inputs, shape (n,) or (..., n, d), in any units: a tensor, array, list or data frame. Leading
            dimensions make a batch of independent models. Under a feature kernel, memory maps and large arrays are not
            copied.
        y: The training targets, shape (..., n), or (..., n, k) for k columns that share the kernel and the standardised
            noise. They are real numbers, or the labels or counts that the likelihood takes.
        kernel: The prior covariance function. The default is a scaled RBF kernel with a lengthscale for each input.
        mean: The prior mean function. The default is a learned constant for each column of y.
        likelihood: The distribution of y given f: one from :mod:`gpyx.likelihoods`, or any one-dimensional likelihood
            of GPyTorch's. The default is Gaussian noise of a learned variance.
        inference: How to approximate the posterior under a likelihood that is not Gaussian: ``"ep"``, ``"laplace"``, or
            an object from :mod:`gpyx.inference` with options. The default is the likelihood's own choice.
        transform: An increasing map of y from :mod:`gpyx.transforms`, learned with the kernel (Snelson et al., 2004).
            It does not go with ``noise`` or ``min_noise``.
        noise: The known noise variance in the squared units of y: a scalar, or shape (..., n). It is then not learned.
        min_noise: A floor for the learned noise variance, in the squared units of y. The default is 1e-8 of the
            variance of y, or 1e-4 of it in float32. A ``likelihood`` that you pass in keeps its own floor by default.
        exposure: For counts, the known factor on each row's rate, such as the time observed: a scalar, or shape
            (..., n).
        x_variance: The known variance of uncertain inputs, in the squared units of x: a scalar, shape (d,), or the
            shape of x. It needs :class:`gpyx.kernels.SparseSpectrumKernel` or one of gpyx's kernels that build on it,
            as :class:`SSGP` and :class:`SSWIM` have.
        encoder: A :class:`Encoder`, for a table with text, categories, dates or gaps. It is fitted on x and y unless it
            is fitted already. The kernel and the mean then see its features, and all methods take raw tables. It does
            not go with a batch, ``x_variance`` or ``process_group``.
        standardize: Whether to give each column of x, and of y under additive noise, the mean 0 and the variance 1
            inside the model.
        dtype: The precision to compute in: ``torch.float64``, the default whatever the data's type, or
            ``torch.float32``.
        device: The device to compute on. The default is that of x.
        seed: The seed of the random starting values and of samples. The default follows ``torch.manual_seed``.
        process_group: A ``torch.distributed`` group, each of whose ranks passes its own share of the rows. It needs a
            feature kernel.

    Example:
        >>> import torch, gpytorch, gpyx
        >>> x = torch.linspace(0, 6, 50)
        >>> kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=2.5))
        >>> model = gpyx.GP(x, torch.sin(x), kernel, min_noise=1e-4).fit()
        >>> round(model.predict([1.5]).mean.item(), 1)
        1.0
    """

    kernel: Any
    """The GPyTorch kernel: the covariance of the standardised latent function at standardised inputs."""
    mean: Any
    """The GPyTorch mean function, from standardised inputs to the standardised latent function."""
    likelihood: Any
    """The GPyTorch likelihood of the standardised targets, or ``None`` if the noise was given as ``noise=``."""
    _posterior: Posterior
    """The posterior of the latent function. Only a snapshot has one."""
    _stored_posterior: StoredPosterior | None = None
    """What stands in for the rows of a model that was saved for prediction alone."""

    def __init__(
        self,
        x: Any,
        y: Any,
        kernel: Kernel | None = None,
        *,
        mean: Mean | None = None,
        likelihood: Likelihood | None = None,
        inference: Any = None,
        transform: Any = None,
        noise: Any = None,
        min_noise: float | None = None,
        exposure: Any = None,
        x_variance: Any = None,
        encoder: Encoder | None = None,
        standardize: bool = True,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        per_row = {"noise": noise, "exposure": exposure}
        observation = self._choose_observation(likelihood, per_row, inference, transform, min_noise)
        target = y if encoder is None else observation.for_encoder(y)
        attached, x, names = encode_training_table(
            encoder, x, target, x_variance=x_variance, process_group=process_group
        )
        group, device = Group.of(process_group), resolve_device(x, device)
        names = agreed_names(names, "x", group)
        observation.read_labels(y, group)
        parts = []
        if group.alone or not is_empty(x, y):
            own = observation.read(read_x(x, device, names=names, in_place=True).detach(), y, per_row, None)
            check_parts(kernel, mean, own.x)
            parts = [own.plus(input_variance(x_variance, own.x, names, kernel, in_place=True)).map(torch.detach)]
        streams = not group.alone or any(map(stays_in_place, (x, y, noise, x_variance)))
        rows = StreamedRows(parts, torch.empty(0, device=device).device, group) if streams else parts[0]
        super().__init__(rows, names, standardize=standardize, dtype=dtype, seed=seed, encoder=attached)
        self._y_labels = display_names(y)
        self._keep_columns_raw(kernel)
        own_likelihood = starts_noise(likelihood)
        self._rows, likelihood = observation.start(rows, likelihood, standardize=standardize, dtype=self.dtype)
        sample = rows.sample()
        latent = observation.initial_latent(sample).detach()
        initializer = Initializer(self._x_units().standardize(sample.x), latent, self.dtype, self._random, len(rows))
        self.kernel = call_hook(self, "_make_kernel", initializer=initializer, kernel=kernel)
        check_takes_variance(self.kernel, x_variance)
        self._keep_columns_raw(self.kernel)
        self.mean = initializer.mean() if mean is None else mean
        self.likelihood = likelihood
        self._response = observation
        self.to(self.device, self.dtype)
        set_missing_ranks(self.kernel, initializer.x)
        self._check_size(len(rows))
        self._check_parts(self._standardize_x(sample.x))
        self._synchronize()
        started = ((self.kernel, kernel is None), (self.mean, mean is None), (likelihood, own_likelihood))
        self._defaults = InitialValues(raw for part, is_own in started if is_own and part for raw in part.parameters())
        self._check_prior()
        if attached is not None:
            attached.share_fit()

    @property
    def transform(self) -> Any:
        """The increasing map of y that the model was built with, or ``None``."""
        return getattr(self._response, "transform", None)

    def _choose_observation(self, *keywords: Any) -> ObservationModel:
        return choose_observation(*keywords)

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        """A hook for subclasses: build the model's kernel. The constructor calls it once.

        The default returns the kernel that was passed in, or else a scaled RBF kernel. Set any option that your version
        reads before you call ``super().__init__``.

        Args:
            initializer: A sample of the standardised data, with methods that start a kernel from it.
                ``initializer.scaled(base)`` puts a kernel under a scale and starts both, and
                ``initializer.kernel_options()`` has the keywords for a lengthscale for each input and batch member.
            kernel: The constructor's ``kernel`` argument, which may be ``None``.

        Returns:
            Any GPyTorch kernel, for standardised inputs.
        """
        return initializer.rbf() if kernel is None else kernel

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        """A hook for subclasses: find better starting values, in place, before the first fit optimises them.

        The default tries starts that differ in the lengthscales and the noise, and takes the one of lowest loss.
        ``fit`` calls this if the constructor was given no kernel, whenever some lengthscales are still trainable and at
        their starting values. For a kernel without lengthscales, any of its parameters counts. Nothing else is checked,
        so an override must itself leave alone other parameters that the user has set or frozen.

        Args:
            run: The fit in progress. ``run.subrun(max_iter)`` gives one for fitting a helper model.
            kernel: The first part of ``self.kernel`` that has such lengthscales, or else the whole kernel.
        """
        if kernel.has_lengthscale:
            search_starts(self, kernel)

    def _optimize(self, run: Run) -> None:
        """A hook for subclasses: run the stages of a fit.

        Every ``fit`` ends with it, except that of :class:`SSWIM` with trainable warps, and a search for knots. The
        default is the one stage ``run.minimize(self)``. Each stage gets the user's optimiser and ``max_iter``, adds to
        ``history``, and can resume from a checkpoint.

        Args:
            run: The fit in progress. ``run.minimize(self, frozen=parameters, max_iter=count)`` runs a stage that holds
                some parameters fixed, for at most that many iterations.
        """
        run.minimize(self)

    def _fit(self, run: Run) -> None:
        kernel = self._unset_lengthscales()
        has_lengthscales = any(getattr(part, "has_lengthscale", False) for part in self.kernel.modules())
        if not has_lengthscales and family_of(self).cls is GP:  # the named models' hooks need lengthscales
            kernel = self.kernel if any(map(self._defaults.untouched, self.kernel.parameters())) else None
        if kernel is not None and run.max_iter > 0:
            run.checkpointed_step("start", lambda: call_hook(self, "_initialize", run=run, kernel=kernel))
        else:
            rescue_lengthscales(self, run)
        call_hook(self, "_optimize", run=run)

    def _may_stop_early(self) -> bool:
        """Not while frequencies or weights are learned, whose many small gains add up."""
        return not self._find_weights()

    def _find_weights(self) -> list[Tensor]:
        """The kernel's trainable tensors that are no hyperparameters: those have a constraint, or a single entry."""
        found = self.kernel.named_parameters_and_constraints()
        count = self._rows.batch_shape.numel()
        return [raw for _, raw, constraint in found if raw.requires_grad and constraint is None and raw.numel() > count]

    def _unset_lengthscales(self) -> Kernel | None:
        """The kernel whose lengthscales are still as the model started them, if there is one."""
        parts = (part for part in self.kernel.modules() if getattr(part, "has_lengthscale", False))
        return next((part for part in parts if self._defaults.untouched(part.raw_lengthscale)), None)

    def _inputs(self, x: Tensor, per_row: Mapping[str, Any]) -> Inputs:
        """What the kernel sees of rows with raw inputs ``x``."""
        if "x_variance" not in per_row:
            return (self._standardize_x(x),)
        return self._standardize_x(x), self._x_units().standardize_variance(per_row["x_variance"]).to(self.dtype)

    def _mean_at(self, x: Tensor) -> Tensor:
        return mean_at(self.mean, x)

    def _check_parts(self, x: Tensor) -> None:
        """Refuse the parts that the model cannot serve. ``x`` is a sample of the standardised rows."""
        columns, is_dense = self._rows.head().y.shape[-1], not (takes_features(self) or is_vecchia(self.kernel))
        if not (is_dense and columns == 1 and family_of(self).cls is GP):
            for part in (self.kernel, self.mean):
                refuse_loss_terms(part, f"in this {type(self).__name__}")
        for part in self.kernel.modules():
            if isinstance(part, InducingPointKernel) and part.likelihood is not self.likelihood:
                raise ValueError(
                    "InducingPointKernel takes its bound from its own likelihood. Pass that as likelihood=."
                )
            require_kernel_fits(part, self._rows.batch_shape.numel(), self.device)
        if not is_dense and may_be_dense(self.kernel):
            self._require_features_fit(x)
        check_kernel(self.kernel, x)
        check_mean(self.mean, x, columns)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for part in self.modules():
            if isinstance(part, InducingPointKernel):  # whose copy would keep the original's likelihood
                part.likelihood = self.likelihood

    def _check_size(self, num_rows: int) -> None:
        """Refuse a dense kernel on rows that it cannot have."""
        if takes_features(self):
            return
        name = f"{type(self).__name__} with a dense kernel"
        if is_vecchia(self.kernel):
            name = f"{type(self).__name__} with a VecchiaKernel"
            if self._rows.group.alone and not under_scales(self.kernel)[0]._is_exact(num_rows):
                return
        if not self._rows.group.alone:
            raise ValueError(f"{name} needs all rows in one process. For process_group= use InducingGP or SSGP.")
        self._require_dense_fits(num_rows, name)

    def _require_features_fit(self, x: Tensor) -> None:
        count, members = count_features(self.kernel, x), self._rows.batch_shape.numel()
        require_features_fit("The kernel's number of features", count, members, self.device)

    def _require_dense_fits(self, num_rows: int, name: str) -> None:
        require_dense_fits(num_rows, _DENSE_MATRICES * self._rows.batch_shape.numel(), torch.float64, self.device, name)

    def _evaluation(self) -> Evaluation:
        """The prior at the training rows under the present parameters. Only a feature kernel streams the rows."""
        parts = Parts(self.kernel, self.mean, self.likelihood, self._response)
        rows, features = self._rows, takes_features(self)
        if isinstance(rows, StreamedRows):
            if features:
                return StreamedEvaluation(parts, rows, self._x_units(), self.dtype)
            self._check_size(len(rows))
            rows = rows.take(slice(None))
            if not is_vecchia(self.kernel):  # whose rows may be many, and so are not kept twice
                self._rows = rows
        inputs = self._inputs(rows.x, rows.per_row)
        return Evaluation(parts, rows, inputs, covariance_of(self.kernel, *inputs, features=features))

    @torch.no_grad()
    def _check_prior(self) -> None:
        if is_vecchia(self.kernel) and not isinstance(self._get_observation(), GaussianObservation):
            raise TypeError(NOT_GAUSSIAN)
        self._response.check_covariance(self._evaluation().covariance, self._rows)

    def log_evidence(self) -> Tensor:
        self._require_rows("log_evidence")
        group, adding, terms = self._rows.group, [], list[Tensor]()
        for part in self.modules():
            if not part.training and isinstance(part, GridKernel | InducingPointKernel):
                part._clear_cache()  # which they keep in evaluation mode, whatever changes
            if getattr(part, "_added_loss_terms", None):
                adding.append(part)
        with group.agreement(), group.sharing(self), collecting_loss_terms(adding, terms) if adding else nullcontext():
            evidence = group.settled(self._evaluation().log_evidence())
        evidence = sum(terms, evidence)
        # The check waits for the device. A loss that a subclass has written may count on its error.
        if not (is_being_tried(self.loss) and type(self).loss is GP.loss):
            _require_finite(evidence, "The evidence")
        return evidence.to(self.dtype)

    def loss(self) -> Tensor:
        """The scalar that :meth:`fit` minimises, as for :meth:`Model.loss`.

        Where targets repeat, a learned transform can raise their density without limit by growing steep at one value.
        Such a spike adds a penalty to the loss.
        """
        return (super().loss() + self._response.penalty(self._rows)).to(self.dtype)

    def _condition(self, earlier: Self | None) -> None:
        if self._stored_posterior is not None:
            self._posterior = self._stored_posterior.for_snapshot(self)
            return
        reused = earlier._posterior if earlier is not None and self._response.sites_are_fixed else None
        with self._rows.group.agreement():
            evaluation = self._evaluation()
            self._posterior = evaluation.covariance.condition(evaluation.sites(), reused)

    def predict(
        self, x: Any, latent: bool = False, *, noise: Any = None, exposure: Any = None, x_variance: Any = None
    ) -> Prediction:
        """The predictive distribution of y at each new input. See :meth:`Model.predict` for ``x`` and ``latent``.

        Args:
            noise: The noise variance of the t new rows in the squared units of y: a scalar, or shape (..., t). It is
                needed if the training rows each had their own, and otherwise takes the place of the model's. It needs
                Gaussian noise and no transform.
            exposure: For counts, the exposure of the new rows: a scalar, or shape (..., t). It is needed if the
                training rows each had their own.
            x_variance: The variance of the new inputs, if they are uncertain, in the form that the constructor takes.
        """
        in_place = stays_in_place(x)
        x, per_row = self._read_x(x, in_place=in_place), {"noise": noise, "exposure": exposure}
        known = None if latent else self._response.read_per_row(x, per_row, self._rows.head())
        uncertain, model = self._read_variance(x_variance, x), self._snapshot()
        if not in_place:
            return model._distribution(
                model._latent(x, uncertain), None if known is None else model._add_learned_noise(x, known)
            )

        def at(rows: slice) -> tuple[Tensor, ...]:
            chunk, *more = (transfer(part, self.device) for part in take_rows([x, *uncertain.values()], rows))
            latent_part = model._latent(chunk, dict(zip(uncertain, more, strict=True)))
            return *latent_part, *model._add_learned_noise(chunk, {}).values()

        slices = row_slices(x.shape[-2], _PREDICTION_WIDTH + x[..., 0, :].numel(), self.device)
        mean, variance, *learned = map_rows(at, slices)
        if known is not None:
            known = {name: table.to(self.device) for name, table in known.items()}
            known |= zip([LEARNED_NOISE], learned, strict=False)
        return model._distribution(Marginals(mean, variance), known)

    def _add_learned_noise(self, x: Tensor, known: PerRow) -> PerRow:
        """The ``known`` quantities of rows with the raw inputs ``x``, and any noise that was learned for each."""
        if not isinstance(self.likelihood, HeteroskedasticLikelihood):
            return known
        return {**known, **varying_noise(self.likelihood, self._standardize_x(x))}

    def _read_variance(self, x_variance: Any, x: Tensor) -> PerRow:
        """The variance of new inputs, if they have one, as their per-row quantity."""
        if x_variance is not None and self._x_encoder is not None:
            raise ValueError("x_variance does not go with a model that has an encoder. Leave it out.")
        return input_variance(x_variance, x, self._x_names, self.kernel)

    def _latent(self, x: Tensor, per_row: PerRow) -> Marginals:
        """A snapshot's standardised latent function, with its mean, at raw inputs."""
        inputs = self._inputs(x, per_row)
        mean, variance = self._posterior.marginals(*inputs)
        return Marginals(mean + self._mean_at(inputs[0]), variance)

    def loo(self, latent: bool = False) -> Prediction:
        self._require_rows("loo")
        model, group = self._snapshot(), self._rows.group
        with group.agreement():
            evaluation = model._evaluation()
            mean, variance = evaluation.covariance.cavities(evaluation.sites(), model._posterior)
        own = slice(None if group.counts else 0)
        marginals = Marginals((mean + evaluation.mean)[..., own, :], variance[..., own, :])
        return model._distribution(marginals, None if latent else evaluation.targets.take(own).per_row)

    def _distribution(self, latent: Marginals, per_row: Mapping[str, Tensor] | None) -> Prediction:
        """The prediction of y at rows with these ``per_row`` quantities, or without them of the latent function."""
        _require_finite(latent.mean + latent.variance, "The prediction")
        if per_row is None:
            return self._response.latent_predictive(latent, self._rows.head(), self._random)
        return self._response.predictive(self.likelihood, latent, per_row, self._rows.head(), self._random)

    def condition_on(self, x: Any, y: Any, *, noise: Any = None, exposure: Any = None, x_variance: Any = None) -> Self:
        """A new model that has also seen these rows. See :meth:`Model.condition_on` for ``x`` and ``y``.

        Under a feature kernel and Gaussian noise, a model that has predicted since it last changed computes features
        for the new rows only. In a process group each rank gives its own new rows, or empty arrays, and all rows are
        read again.

        Args:
            noise, exposure, x_variance: The known quantities of the new rows, in the form that :meth:`predict` takes.
                ``noise`` is allowed only if the model was built with known noise.
        """
        self._require_rows("condition_on")
        group, per_row = self._rows.group, {"noise": noise, "exposure": exposure}
        with group.agreement():
            has_rows = group.alone or not is_empty(x, y)
            return self._with_rows(self._read_more(x, y, per_row, x_variance) if has_rows else None)

    def _read_more(self, x: Any, y: Any, per_row: Mapping[str, Any], x_variance: Any) -> Rows:
        """The rows that a user adds, checked against the training rows."""
        earlier = self._rows.head()
        if self._x_encoder is not None:
            read_target(y)
        new = self._response.read(self._read_x(x).detach(), y, per_row, earlier)
        uncertain = self._read_variance(x_variance, new.x)
        new = new.plus({name: value.detach() for name, value in uncertain.items()})
        if new.y.shape[-1] != earlier.y.shape[-1]:
            raise ValueError(f"y must have the model's {earlier.y.shape[-1]} columns, got {new.y.shape[-1]}.")
        self._check_more(new)
        return new

    def _check_more(self, new: Rows) -> None:
        """Refuse rows that the kernel could not have beside the training rows."""
        count, features = len(self._rows) + len(new), takes_features(self, new)
        if not features:
            self._check_size(count)
        if not features and takes_features(self):
            self._require_dense_fits(count, f"{type(self).__name__} without noise")
        inputs = self._inputs(new.x, new.per_row)
        self._response.check_covariance(covariance_of(self.kernel, *inputs, features=features), new)

    def forward(self, x: Any) -> MultivariateNormal:
        model = self._snapshot()
        return model._joint(self._read_x(x), model._posterior)

    def prior(self, x: Any) -> MultivariateNormal:
        return self._joint(self._read_x(x), None)

    def _joint(self, x: Tensor, posterior: Posterior | None) -> MultivariateNormal:
        """The joint distribution of the latent function at raw inputs, under this ``posterior`` or else the prior."""
        inputs = self._inputs(x, {})
        mean, covariance = joint_moments(self.kernel, posterior, *inputs)
        units = self._get_latent_units()
        mean = units.restore(mean + self._mean_at(inputs[0])).to(self.dtype)
        _require_finite(mean, "The mean")
        variance = units.scale.square().to(self.dtype).expand(*mean.shape[:-2], 1, -1)
        if mean.shape[-1] == 1:
            return MultivariateNormal(mean.squeeze(-1), exact(covariance * variance))
        blocks = covariance.evaluate_kernel().unsqueeze(-3).expand(*variance.mT.shape[:-1], *covariance.shape[-2:])
        return MultitaskMultivariateNormal(
            mean, BlockInterleavedLinearOperator(exact(blocks * variance.mT.unsqueeze(-1)))
        )

    def sample_functions(self, n: int = 1, *, seed: int | None = None) -> SampledFunctions:
        """Posterior draws of the latent function, as functions that can be evaluated and differentiated anywhere.

        A draw is f(x) = μ(x) + φ(x)ᵀw, with the weights w of the kernel's m features drawn from their posterior. So it
        needs a feature kernel, costs O(m) a point once the features are computed, and lacks any variance that the
        features miss, such as FITC's diagonal. Its main use is Thompson sampling.

        Args:
            n: The number of draws.
            seed: The seed of the draws. By default they come from the model's own random stream.
        """
        n, model = check_count("n", n), self._snapshot()
        if (posterior := model._weigh_features()) is None:
            raise TypeError(
                f"sample_functions needs a feature kernel, such as SSGP's, not {type(self.kernel).__name__}. "
                "For joint draws at given inputs use model(x).sample()."
            )
        draws = self._random.unless(seed).normal((n, *posterior.mean.shape), posterior.mean)
        weights = posterior.mean + torch.einsum("...ij,n...jk->n...ik", posterior.root, draws)
        return SampledFunctions(model._evaluate_draws, weights.to(self.dtype))

    def _weigh_features(self) -> LowRankPosterior | None:
        """A snapshot's posterior of the weights of its kernel's features, also if it predicts by dense algebra."""
        if isinstance(self._posterior, LowRankPosterior):
            return self._posterior
        if not is_low_rank(self.kernel):
            return None
        with torch.no_grad():
            evaluation = self._evaluation()
            self._require_features_fit(evaluation.inputs[0])
            covariance = LowRankCovariance(feature_map(self.kernel), evaluation.inputs)
            self._response.check_covariance(covariance, self._rows)
            return covariance.condition(evaluation.sites())

    def _evaluate_draws(self, weights: Tensor, x: Any) -> Tensor:
        features = getattr(self._posterior, "feature_map", None) or feature_map(self.kernel)
        inputs = self._inputs(self._read_x(x), {})

        def at(rows: slice) -> tuple[Tensor]:
            return (torch.einsum("...im,n...mk->n...ik", features(*take_rows(inputs, rows)).phi, weights),)

        (values,) = map_rows(at, row_slices(inputs[0].shape[-2], weights.shape[1:-1].numel(), self.device))
        return self._get_latent_units().restore(values + self._mean_at(inputs[0])).squeeze(-1).to(self.dtype)

    def _draw_by_matherons_rule(
        self, features_of: Callable[[Kernel], Any], count: int
    ) -> Callable[[Any], Tensor] | None:
        if not isinstance(self._get_observation(), GaussianObservation):
            return None
        model = self._snapshot()
        return by_matherons_rule(model, features_of(model.kernel), count)

    def _get_observation(self) -> ObservationModel:
        return self._response.untransformed

    def _get_latent_units(self) -> Units:
        return self._response.units(self._rows)

    def _get_latent_noise(self, x: Tensor, keywords: Keywords) -> Tensor:
        model, rows = self._snapshot(), self._rows.head()
        known = model._add_learned_noise(x, model._response.read_per_row(x, keywords, rows))
        return model._response.noise_variance(model.likelihood, x, known, rows, self._random)

    def _get_joint_given_latent(self, latent: GaussianJoint, x: Tensor, keywords: Keywords | None) -> Joint:
        if keywords is None or isinstance(self._get_observation(), GaussianObservation):
            return super()._get_joint_given_latent(latent, x, keywords)
        model, rows = self._snapshot(), self._rows.head()
        known = model._response.read_per_row(x, keywords, rows)
        return model._response.joint_predictive(model.likelihood, latent, known, rows, self._random)

    def _write_record(self, writer: Writer, prefix: str) -> Record:
        record = super()._write_record(writer, prefix) | {"kernel": self._write_kernel(writer, f"{prefix}kernel")}
        record |= {name: writer.argument(name, getattr(self, name), prefix + name) for name in ("mean", "likelihood")}
        snapshot, stored = self._current_snapshot(), self._stored_posterior
        return record | {
            "response": records.write_observation(self._response, getattr(snapshot, "_response", None), writer, prefix),
            "unset": records.write_unset(self._defaults, self, writer),
            "posterior": stored and stored.write_record(self),
        }

    def _write_kernel(self, writer: Writer, path: str) -> Record:
        """The kernel's entry in the model's record."""
        return writer.argument("kernel", self.kernel, path)

    def _read_record(self, record: Record, reader: Reader) -> None:
        super()._read_record(record, reader)
        for name in ("kernel", "mean", "likelihood"):
            setattr(self, name, reader.argument(record[name]))
        self._response = records.read_observation(record["response"], self.likelihood, reader)
        self._defaults = records.read_unset(record["unset"], reader)
        if record["posterior"] is not None:
            self._stored_posterior = StoredPosterior.from_record(record["posterior"], self)

    def _without_rows(self) -> Self:
        if not is_low_rank(self.kernel):
            return super()._without_rows()
        posterior: Any = self._snapshot()._weigh_features()
        model = self._on_rows(self._rows.emptied())
        if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
            model.likelihood.noise_covar.noise = model.likelihood.noise_covar.noise.new_empty(0)
        model._get_observation().forget_sites()
        model._stored_posterior = StoredPosterior(model, posterior.mean, posterior.system.factor, posterior.num_rows)
        return model

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        dtype = self.dtype
        super()._apply(fn, recurse)
        if self.dtype != dtype:
            self._response.follow_dtype(self.likelihood, self.dtype)
        return self


def _require_finite(result: Tensor, name: str) -> None:
    if not result.isfinite().all():
        raise NumericalError(f"{name} is not finite. Check the mean, the kernel, their parameters and the size of x.")
