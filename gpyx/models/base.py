""":class:`Model`, the base of all models.

Whatever its mathematics, a model keeps its rows in raw units, has one precision and one device, is fitted by the same
loop, and predicts from a cached snapshot: a conditioned copy of itself that is made again after any change.
"""

import copy
import inspect
import os
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor

from .._arrays import Names, as_float64
from .._checks import check_flag
from .._derivatives import first_order_only
from .._files import plain
from .._modes import is_transformed, ordinary_tensors, without_autocast
from .._modules import Fingerprint, Slots, copy_module
from .._parameters import minus_log_priors
from .._priors import convert_priors
from .._random import RandomStream
from .._warn import warn
from ..data.read import read_x
from ..data.rows import Rows
from ..data.units import StoredUnits, Units
from ..distributions import Prediction
from ..distributions.joint import GaussianJoint, Joint, TransformedJoint
from ..encoding import Encoder
from ..encoding.attached import AttachedEncoder, Encoded
from ..exceptions import ConvergenceWarning
from ..io import records
from ..io.file import Record
from ..io.model import Storable, read_attributes, save, write_attributes
from ..io.reader import Reader
from ..io.writer import Writer
from ..kernels.columns import check_codes, has_kinks, kink_at, raw_columns
from ..linalg.chunks import broadcast_shapes
from ..observation import ObservationModel
from ..observation.transformed import on_each_column
from ..summary import summarize
from ..training import History, OptimizerChoice, Run
from ..training.checkpoint import checkpointed
from ..training.run import held_constant
from ..training.state import Resumable
from ..training.stopping import EarlyStop, still_tolerance
from ..transforms import Transform
from .collapse import warn_if_collapsed
from .diagnosis import has_learned_nothing
from .starts import leave_bounds

Keywords = Mapping[str, Any]
"""The per-row keywords of ``predict``, such as ``noise``, as the user gave them."""

_STILL_FALLING_PER_ROW = 1e-2
_LAZY_RESULTS = ("_evaluate_draws", "_get_joint_distribution")
"""The private methods that a user's call reaches by no public one."""


class _ModelsEncoder:
    """``model.encoder``. Unlike a property, it gives way to whatever a subclass keeps under that name."""

    def __get__(self, model: Any, owner: type | None = None) -> Encoder | None:
        if model is None:
            return None
        for store in (model._modules, model._parameters, model._buffers):
            if "encoder" in store:
                return store["encoder"]
        return None if model._x_encoder is None else model._x_encoder.encoder


class Model(
    gpytorch.Module,
    Storable,  # second, as mixins such as BoTorch's have Module before ABC
    attributes=[
        *["_rows", "_x_names", "_y_labels", "_x_units", "_x_encoder"],
        *["_random", "_given_seed", "_cache", "_fit_choices", "history"],
    ],
):
    """The type of every gpyx model, and the methods that they all have.

    A model is built from its training data, fitted in place by :meth:`fit`, and queried by :meth:`predict`. It takes
    and reports values in the data's own units, which it standardises internally. It is a ``gpytorch.Module``, so
    ``.to(device)``, ``.float()``, ``state_dict()``, priors and constraints work as in GPyTorch. No result depends on
    whether it is in training or evaluation mode, and predictions follow any change of a parameter at once.

    The latent function f is the Gaussian process itself, without observation noise. Its latent scale is the units
    of y under additive noise, those of the transformed target under a ``transform``, and otherwise that of the
    likelihood's link, such as the log of a rate.

    This class is for ``isinstance`` and for annotations. To write a model of your own, subclass :class:`GP`.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 40)
        >>> model = gpyx.GP(x, torch.sin(x), min_noise=1e-4).fit()
        >>> isinstance(model, gpyx.Model)
        True
        >>> lower, upper = model.predict([1.5, 4.0]).interval(0.95)
        >>> lower.shape
        torch.Size([2])
    """

    history: History
    """The losses of the last :meth:`fit`, and why it stopped."""
    transform: Any
    """The increasing map of y from :mod:`gpyx.transforms` that the model was built with, or ``None``."""
    encoder = _ModelsEncoder()
    """The fitted :class:`Encoder` that turns raw tables into the model's inputs, or ``None``."""
    _default_max_iter = 300
    _anchor: Tensor
    _y_labels: tuple[str, ...] | None = None
    """What the data called the columns of y. They are only shown, never matched."""
    _fit_choices: tuple[tuple[str, str], ...] = ()
    """If :func:`gpyx.fit` built the model, what it chose and why: the label and text of each line of the summary."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("gpyx."):
            for name, value in vars(cls).items():
                if inspect.isfunction(value) and (name in _LAZY_RESULTS or not name.startswith("_")):
                    setattr(cls, name, without_autocast(value))

    def __init__(
        self,
        rows: Rows,
        names: Names | None,
        *,
        standardize: bool,
        dtype: torch.dtype | None,
        seed: int | None,
        encoder: AttachedEncoder | None = None,
    ) -> None:
        super().__init__()
        if dtype not in (None, torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float64 or torch.float32, got {dtype!r}.")
        self._rows = rows
        self._x_names = names
        self._x_encoder = encoder
        self._random = rows.group.broadcast(RandomStream(seed))
        self._given_seed = rows.group.broadcast(None if seed is None else int(seed))
        self._cache: tuple[Fingerprint, Model] | None = None
        units = rows.statistics[0].units(standardize=check_flag("standardize", standardize))
        self._x_units = StoredUnits(encoder.widened(units) if standardize and encoder else units)
        self.register_buffer("_anchor", rows.head().x.new_empty(0, dtype=dtype), persistent=False)
        self.history = History()

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the model's parameters and results: float64, unless it was built or cast otherwise."""
        return self._anchor.dtype

    @property
    def device(self) -> torch.device:
        """The device on which the model computes and returns its results. New inputs are moved there."""
        return self._anchor.device

    @abstractmethod
    def log_evidence(self) -> Tensor:
        """The log marginal likelihood of the training targets, as a density in their own units.

        With a prior mean μ, a prior covariance K and Gaussian noise of covariance S, it is

            log p(y) = −½ (y − μ)ᵀ(K + S)⁻¹(y − μ) − ½ log|K + S| − (n/2) log 2π

        (Rasmussen and Williams, 2006, section 2.2). Other likelihoods give the approximation of EP or Laplace's method,
        VFE gives its lower bound, and a transform g adds Σᵢ log g′(yᵢ). It leaves out the priors on the parameters and,
        unlike GPyTorch's objectives, is not divided by n. It costs O(nm²) for a kernel with m features, and O(n³) for
        any other.

        Returns:
            One value for each batch member, shape (...), summed over the columns of y and differentiable in the
            parameters.

        Example:
            >>> import torch, gpyx
            >>> x = torch.linspace(0, 6, 40).expand(3, 40).unsqueeze(-1)  # a batch of three data sets
            >>> gpyx.GP(x, torch.sin(x[..., 0])).log_evidence().shape
            torch.Size([3])
        """

    def loss(self) -> Tensor:
        """The scalar that :meth:`fit` minimises: −(log evidence + log priors), summed over the batch.

        Call ``backward`` on it in a training loop of your own, or override it in a subclass to add a penalty.

        Raises:
            NumericalError: If the parameters give no finite value, or one lies outside the support of its prior.
        """
        return minus_log_priors(-self.log_evidence().sum(), self)

    def fit(
        self,
        *,
        max_iter: int | None = None,
        optimizer: OptimizerChoice = "lbfgs",
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Minimise :meth:`loss` over the parameters that require a gradient.

        A fit runs in one or more stages, which each model describes. The first call also searches for better starting
        values, and a later call goes on from where the model is. Each stage ends at the lowest finite loss that it saw,
        also after Ctrl-C, unless the model stops on held-out rows. ``history`` records how it went.

        Args:
            max_iter: The most iterations for each stage. The default is 300 for most models. An iteration costs one or
                a few evaluations of :meth:`log_evidence` and its gradient. By default, a fit to many rows also ends
                once its gains would not show in a prediction. With a number here it goes on until the loss is still.
            optimizer: ``"lbfgs"``, ``"adam"``, any torch optimiser or its class, or a function that builds one from a
                list of parameters.
            progress: Whether to show a progress bar. By default terminals and notebooks get one.
            checkpoint: The path of a file in which to keep the fit's progress. If it exists, the fit resumes from
                there, also to a larger ``max_iter``. A checkpoint of another model, other data or another version of
                gpyx is refused.

        Returns:
            The model itself.
        """
        self._require_rows("fit")
        tolerance = still_tolerance(self._rows.num_targets)
        early = EarlyStop.of(self._rows) if max_iter is None and self._may_stop_early() else None
        group, limit = self._rows.group, self._default_max_iter if max_iter is None else max_iter
        with ordinary_tensors(), torch.enable_grad(), group.agreement():
            run = Run(limit, optimizer, progress, tolerance, group=group, model=self, early_stop=early)
            run.left_out = run.find_left_out(self)
            try:
                self._synchronize()
                with checkpointed(run, checkpoint, Resumable(self)), held_constant(run.left_out):
                    leave_bounds(self, run)
                    self._fit(run)
            except KeyboardInterrupt:
                if not group.alone:  # the others may be anywhere
                    raise
                run.history.stop_reason = "interrupted"
            self.history = run.history
            if run.history.stop_reason != "interrupted":
                self._synchronize()
                self._warn_about_fit(limit_chosen=max_iter is not None)
                if max_iter is None or run.history.stop_reason != "max_iter":  # else it was cut short on purpose
                    warn_if_collapsed(self)
            if not group.alone:
                self._prepare_to_predict()
        return self

    @abstractmethod
    def predict(self, x: Any, latent: bool = False) -> Prediction:
        """The predictive distribution of y at each new input, given the training rows.

        It is pointwise: for the latent function's covariance between points, see :meth:`forward`. The first prediction
        after a change of the model factorises the training covariance. Each point then costs O(m²) under a kernel with
        m features, and O(n²) under any other.

        Args:
            x: The t new inputs in the units of the training inputs, shape (t,) or (..., t, d). The columns of a data
                frame are matched by name. A model with an encoder takes a raw table, here and in every other method.
            latent: Whether to predict the latent function, without observation noise, in place of y.

        Returns:
            A distribution whose mean, variance, quantiles and densities have shape (..., t), or (..., t, k) for k
            columns of y. They are differentiable in ``x``, and not in the parameters.
        """

    @abstractmethod
    def loo(self, latent: bool = False) -> Prediction:
        """The leave-one-out predictions: the distribution of each training target given all the other rows.

        The hyperparameters and the standardisation stay those of all rows, so nothing is fitted again, and the n
        predictions together cost about as much as predicting at the training inputs (Rasmussen and Williams, 2006,
        section 5.4.2). Under EP or Laplace's method they come from the cavity distributions. In a process group, each
        rank gets the predictions of its own rows.

        Args:
            latent: Whether to predict the latent function, without observation noise, in place of y.

        Returns:
            A distribution as from :meth:`predict`, shaped like the training targets.
        """

    @abstractmethod
    def condition_on(self, x: Any, y: Any) -> Self:
        """A new model that has also seen these rows. This one does not change.

        The new model has copies of the present hyperparameters and standardisation. Call its :meth:`fit` to adapt the
        hyperparameters to the added rows.

        Args:
            x: The inputs of the t new rows in raw units, shape (t,) or (..., t, d), with the model's batch shape.
            y: Their targets in raw units, shape (..., t), or (..., t, k) for k columns.
        """

    @abstractmethod
    def forward(self, x: Any) -> MultivariateNormal:
        """The joint posterior of the latent function at new inputs. Call it as ``model(x)``.

        Args:
            x: The t new inputs in raw units, shape (t,) or (..., t, d).

        Returns:
            GPyTorch's ``MultivariateNormal`` over the t points, on the latent scale. For k columns of y it is a
            ``MultitaskMultivariateNormal``.
        """

    @abstractmethod
    def prior(self, x: Any) -> MultivariateNormal:
        """The joint prior of the latent function at ``x``, under the present hyperparameters.

        The argument and the result are as for :meth:`forward`, and the result is differentiable in the parameters.
        """

    def save(self, path: str | os.PathLike[str], *, prediction_only: bool = False) -> None:
        """Write the model to one file, atomically. :func:`gpyx.load` opens it, in this and every later release.

        The file holds the training rows, the parameters with their constraints and priors, and ``history``. There is a
        warning if ``load`` will need to be given something that gpyx cannot rebuild, such as a kernel of your own
        class.

        Args:
            path: The file to write. Any that is there is replaced.
            prediction_only: Whether a sparse model stores the posterior of its m weights in place of its rows, so that
                the size does not depend on n. The loaded model then predicts and samples as this one does, but cannot
                be fitted.
        """
        save(self, path, prediction_only=prediction_only)

    # What storage, the summary, the plots and the adapters may ask of any model. Apart from these methods they use only
    # the attributes in the class statement, _anchor, _read_x and _mark_encoded. The names are verbs, because a stored
    # subclass may hold a value under any noun.

    def _write_record(self, writer: Writer, prefix: str) -> Record:
        return {
            "dtype": records.write_dtype(self.dtype),
            "x_columns": writer.argument("x_columns", self._x_names),
            "y_labels": plain(self._y_labels),
            "seed": self._given_seed,
            "x_units": records.write_units(self._x_units),
            "history": records.write_history(self.history),
            "random": records.write_random(self._random),
            **({"encoder": writer.part(self._x_encoder, "_x_encoder")} if self._x_encoder else {}),
            **({"choices": plain(self._fit_choices)} if self._fit_choices else {}),
            **write_attributes(self, writer, prefix),
        }

    def _read_record(self, record: Record, reader: Reader) -> None:
        names = records.read_columns(record["x_columns"], reader)
        row = torch.zeros(1, 1, dtype=torch.float64, device=reader.device)  # so that no statistics of x are taken
        Model.__init__(self, Rows(row, row), names, standardize=False, dtype=reader.dtype, seed=0)
        self._rows, self._y_labels, self._given_seed = reader.rows, record["y_labels"], record["seed"]
        self._x_units = records.read_units(record["x_units"], reader)
        if "encoder" in record:
            self._x_encoder = reader.part(record["encoder"]).to(reader.device)
        if "choices" in record:
            self._fit_choices = record["choices"]
        self._random = records.read_random(record["random"])
        self.history = records.read_history(record["history"], reader)
        read_attributes(self, record, reader)

    def _without_rows(self) -> Self:
        raise TypeError(
            f"prediction_only needs a sparse model, but this {type(self).__name__} predicts from all its rows. Save "
            "it whole, or use SSGP, InducingGP or a feature kernel."
        )

    def _get_components(self) -> list["Model"]:
        """The models that have a kernel and a likelihood: a mixture's members, or else the model itself."""
        return [self]

    def _get_observation(self) -> ObservationModel | None:
        """How y, after any transform, relates to the latent function. ``None`` stands for additive Gaussian noise."""
        return None

    def _has_additive_noise(self) -> bool:
        """Whether y, after any transform, is the latent function plus noise, and not a label, a count or the like."""
        observation = self._get_observation()
        return observation is None or observation.is_additive

    def _get_latent_units(self) -> Units | None:
        """The map from what the kernel and the mean see to the reported latent scale, if there is a fixed one."""
        return None

    def _get_latent_map(self) -> Transform:
        """The model's transform as it is now, with constant parameters, for values that are shaped like y."""
        return on_each_column(self._snapshot().transform, self._rows.head().y)

    def _get_node_transforms(self, member: tuple[int, ...], count: int) -> list[Transform]:
        """At most ``count`` likely transforms of one batch member, if the model averages over several."""
        return []

    @abstractmethod
    def _get_latent_noise(self, x: Tensor, keywords: Keywords) -> Tensor:
        """The variance of additive noise at raw inputs, on the latent scale. It broadcasts against (..., m, k)."""

    def _get_joint_distribution(self, x: Any, keywords: Keywords | None) -> Joint:
        """The joint distribution of y at ``x`` with these per-row ``keywords``, or for ``None`` without its noise.

        Under additive noise the function without noise is in the units of y, with any transform undone. Otherwise it
        has the scale of the link.
        """
        x = self._read_x(x)
        return self._get_joint_given_latent(self._get_latent_joint(self._mark_encoded(x)), x, keywords)

    def _get_latent_joint(self, x: Any) -> GaussianJoint:
        """``model(x)`` as the adapters take it."""
        return GaussianJoint.of(self(x))

    def _get_joint_given_latent(self, latent: GaussianJoint, x: Tensor, keywords: Keywords | None) -> Joint:
        """What :meth:`_get_joint_distribution` would be if the latent function at ``x`` had this distribution."""
        noisy = latent if keywords is None else latent.plus_noise(self._get_latent_noise(x, keywords))
        return noisy if self.transform is None else TransformedJoint(noisy, self._get_latent_map())

    def _draw_by_matherons_rule(
        self, features_of: Callable[[Kernel], Any], count: int
    ) -> Callable[[Any], Tensor] | None:
        """Draws of the latent function through random features of the kernel, if the model is one Gaussian GP."""
        return None

    def _get_summary_notes(self) -> dict[str, str]:
        """Lines of the model's own for its summary, by label. One for ``"mean"`` takes the place of the usual line."""
        return {}

    # What the families build on.

    def _fit(self, run: Run) -> None:
        """Run the stages of a fit. A family with a schedule of its own overrides this."""
        run.minimize(self)

    def _may_stop_early(self) -> bool:
        """Whether a default fit may end once its gains are too small to show in a prediction."""
        return False

    @torch.no_grad()
    def _evaluate_at_end_of_fit(self) -> None:
        """A run drops the warnings of the points that it tries. Those of the point where it has ended matter."""
        self.loss()

    def _warn_about_fit(self, *, limit_chosen: bool) -> None:
        """Warn if the fit failed, used up its default iterations while the loss fell fast, or has learned nothing."""
        self._evaluate_at_end_of_fit()
        losses, reason = self.history.losses, self.history.stop_reason
        if reason == "failed":
            message = "The fit's steps led to no finite loss. The best state was kept. Try more noise, or priors."
            warn(message, ConvergenceWarning)
        elif reason == "max_iter" and not limit_chosen:
            gain = losses[-min(len(losses), 11)] - losses[-1]
            if gain > _STILL_FALLING_PER_ROW * self._rows.num_targets:
                message = f"The loss still fell by {gain:.3g} in the last ten iterations. Call fit again to go on."
                warn(message, ConvergenceWarning)
        elif reason == "converged" and has_learned_nothing(self):
            message = (
                "The fit has learned nothing: the model explains y as well when its rows are shuffled, and predicts "
                "little but a constant. Either y does not depend on x, or the kernel, its starting values, its "
                "constraints or its frozen parameters do not suit the data."
            )
            warn(message, ConvergenceWarning)

    def _require_rows(self, action: str) -> None:
        """Refuse a model that was saved for prediction alone. Its rows have their columns, and a length of 0."""
        if len(self._rows) == 0:
            raise RuntimeError(
                f"{action} needs the training rows, but this model was saved with prediction_only=True. "
                "Load a file that was saved without it."
            )

    def _synchronize(self) -> None:
        """Give this model on every rank the parameters, buffers and random numbers that it has on rank 0."""
        group = self._rows.group
        if not group.alone:
            group.synchronize(Slots(self).tensors())
            group.synchronize([buffer for buffer in self.buffers() if not buffer.is_floating_point()])
            models = [part for part in self.modules() if isinstance(part, Model)]
            for model, random in zip(models, group.broadcast([model._random for model in models]), strict=True):
                model._random = random

    def _prepare_to_predict(self) -> None:
        """Do now what the first prediction would, for which it needs the other ranks."""
        self._snapshot()

    def _read_x(self, x: Any, *, in_place: bool = False) -> Tensor:
        """New inputs as the training rows are kept, in raw units but after any encoder, and checked against them."""
        x = x if self._x_encoder is None else self._x_encoder(x)
        x = read_x(x, self.device, names=self._x_names, num_dims=self._x_units.scale.shape[-1], in_place=in_place)
        batch, kernel = self._rows.batch_shape, self._modules.get("kernel")
        if kernel is not None and not in_place:
            check_codes(kernel, x)
            if (x.requires_grad or is_transformed()) and has_kinks(kernel):
                x = first_order_only(x, partial(self._find_kink, x))
        try:
            return x.expand(*broadcast_shapes(x.shape[:-2], batch), -1, -1)
        except RuntimeError:
            raise ValueError(f"x of shape {tuple(x.shape)} does not suit a batch of {tuple(batch)} models.") from None

    def _find_kink(self, x: Tensor) -> str | None:
        return kink_at(self.kernel, self._standardize_x(x), self._standardize_x(self._rows.take(slice(None)).x))

    def _keep_columns_raw(self, kernel: Kernel | None) -> None:
        """Leave out of the standardisation the columns that this kernel takes as they are, such as task numbers."""
        shift, scale = self._x_units()
        if kernel is not None and (columns := raw_columns(kernel, shift.shape[-1])):
            index = torch.tensor(columns, device=shift.device)
            self._x_units = StoredUnits(Units(shift.index_fill(-1, index, 0), scale.index_fill(-1, index, 1)))

    def _mark_encoded(self, x: Any) -> Any:
        """Inputs from ``_rows`` or :meth:`_read_x`, for a method that takes a user's and would encode them again."""
        return x if self._x_encoder is None else Encoded(as_float64(x, "x"))

    def _measure_spreads(self) -> Tensor:
        """The spread of each input as the kernel sees it, (..., 1, d). It is 1 unless ``standardize=False``."""
        units = self._rows.statistics[0].units()
        return (self._x_encoder.widened(units) if self._x_encoder else units).scale / self._x_units.scale

    def _standardize_x(self, x: Tensor) -> Tensor:
        """Raw inputs as the kernel and the mean see them."""
        return self._x_units().standardize(x).to(self.dtype)

    def _snapshot(self) -> Self:
        """A conditioned copy of the model as it is now, with constant parameters and in evaluation mode.

        It is made again after any change. Predictions come from it, so they share no graph with the parameters or with
        each other, and what they evaluate lazily does not change when the model does.
        """
        current = self._current_snapshot()
        return self._take_snapshot(None) if current is None else current

    def _current_snapshot(self) -> Self | None:
        """The cached snapshot, unless a parameter, buffer or setting has changed since it was taken."""
        cache = self._cache
        with ordinary_tensors():
            return cache[1] if cache is not None and cache[0].matches(self) else None

    def _take_snapshot(self, earlier: Self | None) -> Self:
        with ordinary_tensors(), torch.no_grad():
            snapshot = self._copy().requires_grad_(False).eval()
            snapshot._condition(earlier)
            self._cache = Fingerprint(self), snapshot
        return snapshot

    def _condition(self, earlier: Self | None) -> None:
        """Compute and store what predictions need. ``earlier`` is the snapshot of the same model on its first rows."""

    def _copy(self) -> Self:
        """A copy with parameters of its own. It shares the rows, which never change, and the random stream."""
        return copy_module(self, share=[self._rows, self._random])

    def _on_rows(self, rows: Rows, *, shared: bool = False) -> Self:
        """The model on other training rows, in the same units. Its parameters are copies, unless ``shared``."""
        model = copy.copy(self) if shared else self._copy()
        model._rows = rows
        return model

    def _with_rows(self, new: Rows | None) -> Self:
        """A copy of the model that has these rows too. One rank of several may add none."""
        if new is not None and new.batch_shape != self._rows.batch_shape:
            raise ValueError(
                f"New rows need the model's batch shape {tuple(self._rows.batch_shape)}, got x of shape "
                f"{tuple(new.x.shape)}."
            )
        model, earlier = self._on_rows(self._rows.followed_by(new)), self._current_snapshot()
        if earlier is not None or not self._rows.group.alone:
            model._take_snapshot(earlier)
        return model

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = self.device
        super()._apply(fn, recurse)
        convert_priors(self, fn)
        if self.device != device:
            self._leave_old_device()
        self._rows = self._rows.to(self.device)
        if self._current_snapshot() is None:  # one that still serves is kept, as a new one needs the other ranks
            self._cache = None
        return self

    def _leave_old_device(self) -> None:
        """After a move, bring along or drop the tensors that are no buffers. A pickle would ask for their device."""
        if (observation := self._get_observation()) is not None:
            observation.forget_sites()

    def __repr__(self) -> str:
        return summarize(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}
