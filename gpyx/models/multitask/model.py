""":class:`MultitaskGP`: several related outputs, each of which may be missing at any row."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Self

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import AdditiveKernel, Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from linear_operator import LinearOperator
from torch import Tensor

from ..._checks import check_count
from ..._keywords import checks_keywords
from ..._modules import evaluated
from ..._parameters import InitialValues
from ...data.spacing import thinned
from ...distributions import Prediction
from ...distributions.functions import SampledFunctions
from ...distributions.joint import CorrelatedJoint, GaussianJoint
from ...distributions.selected import select
from ...encoding import Encoder
from ...io.file import Record
from ...io.reader import Reader
from ...io.writer import Writer
from ...kernels.covariance import refuse_buried_vecchia
from ...kernels.lowrank import at_new_rows, has_penalty, is_low_rank, uses_features
from ...kernels.tasks import TaskKernel
from ...linalg import FeatureOperator
from ...linalg.chunks import map_rows
from ...linalg.elementwise import Hadamard
from ...linalg.exact import ExactSum
from ...linalg.tasks import TaskPosterior
from ...observation import ObservationModel
from ...observation.noise import noise_module
from ...observation.tasks import TaskObservation, entries_of, has_exact_entries, refuse_exact_entries
from ...observation.transformed import refuse_known_noise
from ...observation.transformed_tasks import TransformedTasks
from ...training import Run
from ...training.stopping import EarlyStop, still_tolerance
from ..evaluation import Evaluation, Parts
from ..foreign import check_kernel, check_mean, refuse_loss_terms, require_kernel_fits
from ..gp import GP
from ..hooks import call_hook
from ..initialization import Initializer
from ..rescue import rescue_lengthscales
from . import points
from .detach import detach_unrelated
from .labels import as_columns, task_codes
from .scarce import shrink_scarce
from .start import Request, build_kernel, is_unset, start_from_tasks_alone
from .stored import StoredSums

_TYPICAL_ROWS = 1000
_SMALL_GAIN = 0.2
"""In ten iterations. Terms that can stand in for each other keep gaining that little for hundreds."""


@checks_keywords()
class MultitaskGP(
    GP,
    family="MultitaskGP",
    settings={
        "num_inducing": "num_inducing",
        "long_form": "_is_long",
        "placement_seed": "_placement_seed",
        "approximated": "_approximated",
    },
    attributes=["_request"],
):
    """A GP of k related outputs, or tasks, in which a task that is seldom observed borrows from the others.

        cov(fₛ(x), fₜ(x′)) = Σ_q B_q[s, t] k_q(x, x′) + [s = t] kₜ(x, x′)        yₜ = fₜ(x) + εₜ

    Each shared term is a kernel k_q times a learned task covariance B_q of low rank, so tasks can move together on one
    scale and apart on another. It is the linear model of coregionalisation (Álvarez, Rosasco and Lawrence, 2012). Each
    task also has its own kernel kₜ, mean, units and noise, so one that is unrelated to the rest loses little.

    On few observations the model is exact. On more, each kernel goes through inducing points under VFE, as many as
    ``fit`` finds that it needs. An iteration then takes time in proportion to the number of observations.

    Args:
        x: The n training inputs, shape (n,) or (n, d), as for :class:`GP`. There are no batches of models.
        y: The targets, shape (n, k), with NaN for what was not observed: a tensor, an array, or a data frame whose
            columns name the tasks. With ``task`` it has one value for each row, shape (n,).
        kernel: Any GPyTorch kernel, or a list with one for each term, in place of the default ones. The tasks then have
            no kernels of their own, and B_q = W Wᵀ + diag(v), as in GPyTorch's ``MultitaskKernel`` and ``LCMKernel``.
            A feature kernel is used as it is for any number of rows.
        task: For the long form, the task of each row, shape (n,): text or whole numbers. The columns of predictions
            are then the distinct labels in ascending order.
        num_terms: The number of shared terms of the default kernel. The default is 2.
        rank: The number of columns of each W, which is how many patterns the tasks can share in one term.
        num_inducing: The number of inducing points of each kernel, for any number of observations.
        max_exact: The most observations, of all tasks together, with which the model is built as an exact one.
        mean: The prior mean, with one value or k for each row. The default is a learned constant for each task.
        likelihood: A ``GaussianLikelihood``, for a prior or a constraint on the standardised noise. With
            ``batch_shape=torch.Size([k])`` each task has its own, as by default.
        noise: The known noise variance in the squared units of y: a scalar, shape (n,) for each row, (1, k) for each
            task, or (n, k). It is then not learned.
        transform, min_noise, encoder, standardize, dtype, device, seed: As for :class:`GP`.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 12, 60)
        >>> y = torch.stack([torch.sin(x), 50 - 10 * torch.sin(x)], dim=-1)
        >>> y[30:, 1] = torch.nan
        >>> model = gpyx.MultitaskGP(x, y, min_noise=1e-4).fit()
        >>> model.predict([11.0]).mean.round()
        tensor([[-1., 60.]], dtype=torch.float64)
        >>> model.task_correlation()[0, 1].item() < -0.8
        True
    """

    kernel: TaskKernel
    """Its ``kernels`` are the k_q, its ``covariances`` give the B_q when called, and its ``own_kernels`` are the kₜ."""
    likelihood: Any
    """A ``GaussianLikelihood`` with a batch of the k standardised noise variances, or ``None`` under known noise."""
    _approximated: tuple[int, ...]
    """The positions, among the kernel's parts, of those to which the model has given inducing points."""
    _posterior: Any
    _stored_posterior: Any

    def __init__(
        self,
        x: Any,
        y: Any,
        kernel: Kernel | Sequence[Kernel] | None = None,
        *,
        task: Any = None,
        num_terms: int | None = None,
        rank: int | None = None,
        num_inducing: int | None = None,
        max_exact: int = 1500,
        mean: Mean | None = None,
        likelihood: GaussianLikelihood | None = None,
        transform: Any = None,
        noise: Any = None,
        min_noise: float | None = None,
        encoder: Encoder | None = None,
        standardize: bool = True,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
    ) -> None:
        y, tasks = (y, None) if task is None else as_columns(y, task, None)
        self._request = Request.of(kernel, num_terms, rank, max_exact, tasks)
        self.num_inducing = None if num_inducing is None else check_count("num_inducing", num_inducing)
        self._is_long = task is not None
        given = AdditiveKernel(*self._request.kernels) if self._request.kernels else None
        parts: dict[str, Any] = {"mean": mean, "likelihood": likelihood, "transform": transform, "encoder": encoder}
        options: dict[str, Any] = {"standardize": standardize, "dtype": dtype, "device": device, "seed": seed}
        super().__init__(x, y, given, noise=noise, min_noise=min_noise, **parts, **options)
        if tasks is not None:
            self._y_labels = tuple(map(str, tasks))
        if given is not None:  # what the model has added to the user's kernels starts as it sees fit too
            added = set(self.kernel.parameters()) - set(given.parameters())
            self._defaults = InitialValues(
                raw for raw in self.parameters() if raw in added or self._defaults.untouched(raw)
            )
        del self._request

    @property
    def tasks(self) -> tuple[Hashable, ...]:
        """The names of the tasks in the order of the columns of a prediction, or else their positions."""
        return self._get_observation()._y_names or tuple(range(self.kernel.num_tasks))

    def _choose_observation(self, *keywords: Any) -> ObservationModel:
        likelihood, per_row, _, transform, min_noise = keywords
        if transform is not None:
            refuse_known_noise(likelihood, per_row["noise"], min_noise)
        plain = TaskObservation(likelihood, noise=per_row["noise"], min_noise=min_noise, tasks=self._request.tasks)
        return plain if transform is None else TransformedTasks(plain, transform)

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        self._placement_seed, self._approximated = initializer.random.seed(), ()
        built = build_kernel(initializer, self._request)
        refuse_buried_vecchia(built)
        is_many = len(entries_of(self._rows)) > self._request.max_exact
        if self.num_inducing is not None or has_penalty(built) or (is_many and not has_exact_entries(self._rows)):
            initializer._require_room("num_inducing", self.num_inducing)
            self._approximated = points.approximate(built, initializer.x, self.num_inducing, self._placement_seed)
        return built

    def _takes_features(self, x: Tensor) -> bool:
        parts, count = self.kernel.parts(), len(entries_of(self._rows))
        if has_penalty(self.kernel):  # which has no dense form
            return all(map(is_low_rank, parts))
        return all(uses_features(part, x, count) for part in parts) and not has_exact_entries(self._rows)

    def _check_size(self, num_rows: int) -> None:
        """It is the entries that count, in :meth:`_check_parts` and :meth:`_check_more`."""

    def _check_parts(self, x: Tensor) -> None:
        for part in (self.kernel, self.mean):
            refuse_loss_terms(part, f"in {type(self).__name__}")
        for part in self.kernel.modules():
            require_kernel_fits(part, self.kernel.num_tasks, self.device)
        for part in self.kernel.kernels:
            check_kernel(part, x)
        if getattr(self.mean, "batch_shape", ()):
            raise TypeError("The mean of a MultitaskGP has no batch_shape. For one of each task, use MultitaskMean.")
        check_mean(self.mean, x, self.kernel.num_tasks)
        if not self._takes_features(x):
            self._require_dense_fits(len(entries_of(self._rows)), f"An exact {type(self).__name__}")

    def _check_more(self, new: Any) -> None:
        x = self._standardize_x(new.x)
        if has_penalty(self.kernel):
            refuse_exact_entries(new)
        if not self._takes_features(x) or has_exact_entries(new):
            count = len(entries_of(self._rows)) + len(entries_of(new))
            self._require_dense_fits(count, f"An exact {type(self).__name__}")

    def _evaluation(self) -> Evaluation:
        x, entries = self._standardize_x(self._rows.x), entries_of(self._rows)
        covariance: Any = (self.kernel.low_rank if self._takes_features(x) else self.kernel.dense)(x, entries)
        parts = Parts(self.kernel, self.mean, self.likelihood, self._response)
        return Evaluation(parts, self._rows, (x,), covariance)

    def _fit(self, run: Run) -> None:
        count = len(entries_of(self._rows))
        run.tolerance = still_tolerance(count)
        if run.early_stop is not None:
            run.tolerance, run.early_stop = run.tolerance + _SMALL_GAIN, EarlyStop(count)
        is_first = any(is_unset(self, each, "factor") for each in self.kernel.covariances)
        if is_first and run.max_iter > 0:
            run.checkpointed_step("start", lambda: call_hook(self, "_initialize", run=run, kernel=self.kernel))
        call_hook(self, "_optimize", run=run)

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        starts_noise = is_unset(self, noise_module(self.likelihood), "noise")
        is_rough = start_from_tasks_alone(self, run)
        if not self.kernel.own_kernels:
            rescue_lengthscales(self, run.subrun(run.max_iter))
        points.place(self, run, generously=is_rough)
        if starts_noise:
            points.add_missed_to_noise(self)

    def _optimize(self, run: Run) -> None:
        """The points are held at first. Under a rough kernel their gradients jump, which stalls the rest."""
        if self._approximated:
            run.minimize(self, frozen=points.parameters(self))
            if run.early_stop and run.checkpointed_step("points", lambda: points.add_if_too_few(self, run)):
                run.minimize(self, frozen=points.parameters(self))
        run.minimize(self)
        is_done = run.early_stop or run.history.stop_reason == "converged"
        if is_done and self._may_revise():
            for step in (detach_unrelated, shrink_scarce):
                if run.checkpointed_step(step.__name__, partial(step, self, run)):
                    run.history.losses.append(self.loss().item())

    def _may_revise(self) -> bool:
        """Whether fits to single tasks may replace what the joint fit found. They know of nothing that a user adds."""
        are_free = all(raw.requires_grad or name.endswith("rates") for name, raw in self.kernel.named_parameters())
        priors = [prior for part in (self.kernel, self.likelihood) if part for prior in part.named_priors()]
        return len(self.kernel.own_kernels) > 0 and are_free and not priors

    def _may_stop_early(self) -> bool:
        """Not while a user's frequencies or weights are learned."""
        own = {raw for name, raw in self.kernel.named_parameters() if name.endswith((".raw_z", ".raw_factor"))}
        return all(raw in own for raw in self._find_weights())

    def predict(self, x: Any, latent: bool = False, *, task: Any = None, noise: Any = None) -> Prediction:  # type: ignore[override]
        """The predictive distribution of each task at each new input, shape (t, k). See :meth:`Model.predict`.

        Args:
            task: One of :attr:`tasks`, or one for each of the t rows, to predict only those. The shape is then (t,).
            noise: The noise variance of the new rows, in a form that the constructor takes. It is needed if the
                training rows each had their own, and otherwise takes the place of the model's.
        """
        whole = super().predict(x, latent, noise=noise)
        if task is None:
            return whole
        return self._of_tasks(whole, task_codes(task, self.tasks, whole.shape[-1 - (len(self.tasks) > 1)]))

    def _of_tasks(self, whole: Prediction, codes: Tensor) -> Prediction:
        """The prediction of one task at each row."""
        count, codes = len(self.tasks), codes.to(self.device).squeeze(-1)
        return whole if count == 1 else select(whole, codes + count * torch.arange(len(codes), device=self.device))

    def loo(self, latent: bool = False) -> Prediction:
        """The distribution of all tasks at each training row, given the other rows. See :meth:`Model.loo`.

        It is shaped like y, and so in the long form has only each row's own task. There a row is one observation, and
        the other tasks at the same input still count.
        """
        whole = super().loo(latent)
        if not self._is_long:
            return whole
        return self._of_tasks(whole, entries_of(self._rows).observed.long().argmax(-1, keepdim=True))

    def condition_on(self, x: Any, y: Any, *, task: Any = None, noise: Any = None) -> Self:  # type: ignore[override]
        """A new model that has also seen these rows. See :meth:`Model.condition_on`.

        Args:
            y: A table with the model's k columns and any gaps, or with ``task`` one value for each row.
            task: One of :attr:`tasks`, or one for each row.
            noise: The known noise variance of the new rows, if the model was built with known noise.
        """
        model = super().condition_on(x, y if task is None else as_columns(y, task, self.tasks)[0], noise=noise)
        model._is_long = self._is_long and task is not None
        return model

    def _joint(self, x: Tensor, posterior: Any) -> MultivariateNormal:
        x, scale = self._standardize_x(x), self._get_latent_units().scale.to(self.dtype)
        mean, covariance = self._standardized_joint(x, posterior)
        mean = self._get_latent_units().restore(mean + self._mean_at(x)).to(self.dtype)
        units = FeatureOperator.from_features(scale.expand(mean.shape).flatten(-2).unsqueeze(-1))
        covariance = ExactSum(Hadamard(covariance, units))
        if len(self.tasks) == 1:
            return MultivariateNormal(mean.squeeze(-1), covariance)
        return MultitaskMultivariateNormal(mean, covariance)

    def _standardized_joint(self, x: Tensor, posterior: Any) -> tuple[Tensor, LinearOperator]:
        if posterior is None and not self._takes_features(x):
            return self.kernel.dense(x, entries_of(self._rows)).prior(x)
        if posterior is None:
            features = self.kernel.features(x)
            size = sum(features.sizes) + 1
            posterior = TaskPosterior(features, x.new_zeros(len(self.tasks), size, size, dtype=torch.float64))
        mean, covariance = posterior.joint(x)
        is_explained = isinstance(posterior, TaskPosterior)
        return mean, ExactSum(*covariance.linear_ops, *self.kernel.omitted(x)) if is_explained else covariance

    @torch.no_grad()
    def task_covariance(self, term: int | None = None) -> Tensor:
        """The prior covariance of the tasks' latent functions at one input, shape (k, k), in the units of y.

        Where a kernel's variance depends on the input, it is the average over the training rows.

        Args:
            term: The position of a shared term, for its part alone. The default is the whole kernel.
        """
        count = len(self.kernel.kernels)
        if term is not None and check_count("term", term, minimum=0) >= count:
            raise ValueError(f"term must be the position of a shared term, from 0 to {count - 1}, got {term}.")
        terms = torch.stack([shared for _, shared in self.kernel.terms()]) * self._measure_terms()[:, None, None]
        scale = self._get_latent_units().scale.to(self.dtype)
        return scale.mT * (terms.sum(0) if term is None else terms[term]) * scale

    def task_correlation(self, term: int | None = None) -> Tensor:
        """The learned correlation of the tasks' latent functions, shape (k, k), in the order of :attr:`tasks`.

        It is :meth:`task_covariance` of that ``term``, with ones on the diagonal. Noise is not part of it.
        """
        covariance = self.task_covariance(term)
        size = covariance.diagonal().sqrt().clamp_min(torch.finfo(self.dtype).tiny ** 0.5)
        return (covariance / size / size.unsqueeze(-1)).clamp(-1, 1).fill_diagonal_(1.0)

    @torch.no_grad()
    def _measure_terms(self) -> Tensor:
        """The variance of each kernel at a typical row."""
        if self._stored_posterior is not None:
            return self._stored_posterior.read_variances(self)
        x = self._standardize_x(thinned(self._rows.x, _TYPICAL_ROWS))
        return torch.stack([evaluated(at_new_rows(part), x, diag=True).mean() for part in self.kernel.parts()])

    def _weigh_features(self) -> Any:
        if isinstance(self._posterior, TaskPosterior):
            return self._posterior
        if not all(map(is_low_rank, self.kernel.parts())):
            return None
        refuse_exact_entries(self._rows)
        evaluation: Any = self._evaluation()
        return self.kernel.low_rank(evaluation.inputs[0], entries_of(self._rows)).condition(evaluation.sites())

    def sample_functions(self, n: int = 1, *, seed: int | None = None) -> SampledFunctions:
        """Joint posterior draws of all tasks' latent functions. See :meth:`GP.sample_functions`.

        It needs features: from many observations, from ``num_inducing``, or from a feature kernel.
        """
        n, model = check_count("n", n), self._snapshot()
        if (posterior := model._weigh_features()) is None:
            raise TypeError(
                "sample_functions needs features, but this model is exact. Build it with num_inducing=, or for joint "
                "draws at given inputs use model(x).sample()."
            )
        random, (count, _, own), like = self._random.unless(seed), posterior.own_root.shape, posterior.mean
        shared = random.normal((n, posterior.shared_root.shape[-1]), like)
        weights = posterior.draw(shared, random.normal((n, count, own), like))
        return SampledFunctions(model._evaluate_draws, weights.to(self.dtype))

    def _evaluate_draws(self, weights: Tensor, x: Any) -> Tensor:
        x = self._standardize_x(self._read_x(x))
        features = getattr(self._posterior, "features", None) or self.kernel.features(x)

        def at(rows: slice) -> tuple[Tensor]:
            return (torch.einsum("...kim,nkm->n...ik", features(x[..., rows, :]).phi, weights),)

        (values,) = map_rows(at, features.slices(x))
        return self._get_latent_units().restore(values + self._mean_at(x)).squeeze(-1).to(self.dtype)

    def _draw_by_matherons_rule(self, features_of: Callable[[Kernel], Any], count: int) -> None:
        return None

    def _get_latent_joint(self, x: Any) -> GaussianJoint:
        latent = self(x)
        return (
            GaussianJoint.of(latent)
            if len(self.tasks) == 1
            else CorrelatedJoint(latent.mean, latent.lazy_covariance_matrix)
        )

    def _get_summary_notes(self) -> dict[str, str]:
        return {"tasks": f"{len(self.tasks)}; task_correlation() tells how they relate"}

    def _write_kernel(self, writer: Writer, path: str) -> Record:
        """``load`` takes the shared kernels one by one, as ``kernel`` or as ``kernel_0``, ``kernel_1`` and so on."""
        parts = self.kernel.kernels
        for index, part in enumerate(parts):
            inner, place = part, f"{path}.kernels.{index}"
            if index in self._approximated:
                inner, place = part.base_kernel, f"{place}.base_kernel"
            writer.argument("kernel" if len(parts) == 1 else f"kernel_{index}", inner, place)
        return {"part": writer.part(self.kernel, path)}

    def _read_record(self, record: Record, reader: Reader) -> None:
        super()._read_record(record | {"posterior": None}, reader)
        self._stored_posterior = record["posterior"] and StoredSums.from_record(record["posterior"], self)

    def _without_rows(self) -> Self:
        if (posterior := self._snapshot()._weigh_features()) is None:
            raise TypeError(
                "prediction_only needs a sparse model, but this MultitaskGP is exact, and predicts from all its rows. "
                "Save it whole, or build it with num_inducing=."
            )
        model = self._on_rows(self._rows.emptied())
        model._stored_posterior = StoredSums(model, posterior.sums, self._measure_terms())
        return model
