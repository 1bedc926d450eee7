""":class:`BTG`: its parts, its fit, its record in a file, and the checks of its arguments."""

from collections.abc import Callable, Iterator
from functools import partial
from numbers import Real
from typing import Any, Self

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator import to_linear_operator
from linear_operator.operators import BlockInterleavedLinearOperator
from torch import Tensor

from ..._arrays import column_names, display_names
from ..._checks import check_choice, check_count, check_positive
from ..._files import plain
from ..._keywords import checks_keywords
from ..._parameters import InitialValues
from ...data.read import read_x, read_y
from ...data.rows import Rows
from ...data.units import Units
from ...distributions.joint import Joint
from ...distributions.student_mixture import StudentMixture
from ...encoding import Encoder, read_target
from ...exceptions import NumericalError
from ...io import records
from ...io.file import Record
from ...io.reader import Reader
from ...io.writer import Writer
from ...kernels.covariance import has_vecchia
from ...kernels.lowrank import is_low_rank
from ...likelihoods.heteroskedastic import refuse_varying_noise
from ...linalg.exact import exact
from ...linalg.memory import require_dense_fits
from ...observation import refuse_other_gaussians
from ...observation.base import refuse_unknown
from ...observation.noise import default_floor, set_noise_floor
from ...observation.transformed import adapt_transform, check_domain
from ...training import Run
from ...transforms.base import Transform, check_transform
from ...transforms.rounding import Rounding, StoredRounding
from ..arguments import check_parts, encode_training_table, resolve_device
from ..base import Keywords, Model
from ..foreign import check_kernel, refuse_loss_terms, require_kernel_fits
from ..initialization import Initializer
from ..rescue import rescue_lengthscales
from ..starts import scan_lengthscales
from .basis import Basis, BasisChoice, basis_at, check_basis
from .blocks import Block, TrainingSet
from .nodes import DEFAULT_NUM_NODES, NodeSet
from .posterior import NodePosterior, Nodes
from .priors import NOISE_MEDIAN, Space

_PARTS = ("kernel", "likelihood", "transform")
_SETTINGS = ("quadrature", "num_nodes", "drop_weight", "max_bytes")
_STATE = ("_mean", "_y_names", "_defaults", "_trainable", "_placement", "_rounding", "_x_scale", "_transform_start")

_DENSE_MATRICES = 8
"""How many n × n matrices the loss and gradient at one node hold at their peak."""
_SIZE_ADVICE = "Give it a feature kernel, such as gpyx.kernels.SparseSpectrumKernel, or use gpyx.SSGP with transform=."


class _Prepared:
    """A model's loss for the optimiser, with whatever no step of the fit changes worked out once."""

    def __init__(self, loss: Callable[[], Tensor], parameters: Callable[[], Iterator[Any]]) -> None:
        self.loss, self.parameters = loss, parameters


@checks_keywords()
class BTG(Model, family="BTG", settings={name: f"_{name}" for name in _SETTINGS}, attributes=[*_PARTS, *_STATE]):
    """The Bayesian transformed GP, which averages over its hyperparameters in place of optimising them.

        g(y) ~ GP(βᵀm(x), (k(x, x') + σ²δ) / τ)

    Here g is the transform, m a basis for the mean, k the kernel, and σ²δ white noise. The coefficients β and the
    precision τ have the usual improper prior and are integrated exactly, which makes g(y) Student-t. The parameters of
    k, σ² and g are integrated by quadrature, under their GPyTorch priors or else under weak defaults. Those that do not
    require a gradient stay fixed (Zhu et al., 2023).

    It suits few or skewed observations, on which a single estimate of the hyperparameters gives intervals that are too
    narrow. ``fit`` moves the parameters to their posterior mode and places the quadrature :attr:`nodes`. Each node
    costs O(n³), or O(nm²) under a kernel with m features.

    Args:
        x, y: The training inputs and targets, as for :class:`GP`. Each column of y has its own β and τ.
        kernel: Any GPyTorch kernel. It needs no ``ScaleKernel``, as τ is the scale. The default is an RBF kernel with a
            lengthscale for each input.
        transform: The map g, from :mod:`gpyx.transforms`. The default is none.
        mean: The basis m: ``"constant"``, ``"linear"``, or a function from raw inputs of shape (..., n, d) to the
            values of p basis functions, shape (..., n, p).
        likelihood: A ``GaussianLikelihood``, for a prior or a constraint on σ², the noise variance relative to the
            kernel.
        resolution: The step to which y was rounded, in its units, or 0. It keeps the transform from growing a spike at
            a repeated value. By default it is the least gap between the values of y if any of them repeats, or if the
            end of the transform's domain is learned.
        quadrature: The rule that places the nodes. ``"adaptive"`` follows the posterior. ``"sparse-grid"``, ``"qmc"``
            and ``"mc"`` follow the prior, as in the paper, and need many more nodes.
        num_nodes: The most nodes to use. The default is 64 for the adaptive rule, and 1,024 for the others.
        drop_weight: Predictions leave out the lightest nodes, up to this total weight. It must be below 0.5.
        max_bytes: About the most memory, in bytes, for the nodes that are evaluated together, and again for the
            factorisations that are kept between predictions.
        encoder, standardize, dtype, device, seed: As for :class:`GP`.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 3, 12)
        >>> y = (x + 0.1 * torch.sin(40 * x)).exp()
        >>> model = gpyx.BTG(x, y, transform=gpyx.transforms.BoxCox(), seed=0).fit()
        >>> lower, upper = model.predict([1.0]).interval(0.95)
        >>> bool(lower < 2.72 < upper)
        True
    """

    kernel: Any
    """The GPyTorch kernel k, on standardised inputs. After ``fit`` its parameters are at their posterior mode."""
    likelihood: Any
    """The ``GaussianLikelihood`` whose ``noise`` is σ², the noise variance relative to the kernel."""
    _posterior: NodePosterior
    """The posterior over the nodes. Only a snapshot has one."""
    _x_scale: Tensor
    _transform_start: Tensor

    def __init__(
        self,
        x: Any,
        y: Any,
        kernel: Kernel | None = None,
        *,
        transform: Transform | None = None,
        mean: BasisChoice = "constant",
        likelihood: GaussianLikelihood | None = None,
        resolution: float | None = None,
        quadrature: str = "adaptive",
        num_nodes: int | None = None,
        drop_weight: float = 1e-3,
        max_bytes: int = 2**28,
        encoder: Encoder | None = None,
        standardize: bool = True,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
    ) -> None:
        device = resolve_device(x, device)
        attached, x, names = encode_training_table(encoder, x, y)
        inputs = read_x(x, device, in_place=True).detach()  # so that a memory map is refused before it is copied
        check_parts(kernel, None, inputs)
        _check_size(kernel, inputs.shape[:-2], inputs.shape[-2], device)
        inputs = inputs.to(device, torch.float64)
        rows = Rows(inputs, read_y(y, inputs))
        refuse_varying_noise(likelihood, self)
        refuse_other_gaussians(likelihood)
        _check_likelihood(likelihood, rows.batch_shape)
        super().__init__(rows, names, standardize=standardize, dtype=dtype, seed=seed, encoder=attached)
        self._y_names, self._mean = column_names(y), (check_basis(mean),)  # in a tuple, so a module is not trained
        self._y_labels = display_names(y)
        self._keep_columns_raw(kernel)
        self._quadrature = check_choice("quadrature", quadrature, DEFAULT_NUM_NODES)
        self._num_nodes = DEFAULT_NUM_NODES[quadrature] if num_nodes is None else check_count("num_nodes", num_nodes)
        self._drop_weight = _zero_or_positive("drop_weight", drop_weight)
        if self._drop_weight >= 0.5:
            raise ValueError(f"drop_weight must be at least 0 and below 0.5, such as 0.001. Got {drop_weight}.")
        self._max_bytes = check_count("max_bytes", max_bytes)
        self._check_rows(transform)
        rounding = Rounding.of(rows.y, None if transform is None else check_transform(transform))
        if resolution is not None:
            rounding.step.fill_(_zero_or_positive("resolution", resolution))
        self._rounding = StoredRounding(rounding)
        if transform is not None:
            adapt_transform(transform, rows, standardize=standardize)
        start = Initializer(self._x_units().standardize(inputs), rows.y, self.dtype, self._random)
        self.kernel = RBFKernel(**start.kernel_options()) if kernel is None else kernel
        self.likelihood = GaussianLikelihood(batch_shape=rows.batch_shape) if likelihood is None else likelihood
        self.transform = transform
        self._placement = NodeSet(self._random.seed())
        self.register_buffer("_x_scale", Units.of(start.x).scale if attached is None else self._measure_spreads())
        self.to(self.device, self.dtype)
        refuse_loss_terms(self.kernel, "in BTG")
        for part in self.kernel.modules():
            require_kernel_fits(part, rows.batch_shape.numel(), self.device)
        check_kernel(self.kernel, start.x.to(self.dtype))
        if kernel is None:
            self.kernel.lengthscale = (start.num_dims**0.5 * self._x_scale).to(self.dtype)
        if likelihood is None:
            noise = self.likelihood.noise
            set_noise_floor(self.likelihood, noise.new_tensor(default_floor(self.dtype)), 0 * noise + NOISE_MEDIAN)
        starts = [parameter.detach().flatten() for parameter in self._transform_parameters().values()]
        self.register_buffer("_transform_start", torch.cat([self._anchor, *starts]))
        self._defaults = InitialValues(self.kernel.parameters() if kernel is None else ())
        self._trainable: list[str] | None = None
        if attached is not None:
            attached.share_fit()

    def _check_rows(self, transform: Transform | None) -> None:
        """Refuse targets that leave the precision τ without a posterior."""
        y, basis = self._rows.y, Basis.of(self._basis_at(self._rows.x)).orthonormal
        if (y.amax(-2) == y.amin(-2)).any():
            raise ValueError("y is constant, so its precision has no posterior. Use gpyx.GP for such targets.")
        if transform is None and ((y - basis @ (basis.mT @ y)).norm(dim=-2) <= 1e-14 * y.norm(dim=-2)).any():
            raise ValueError('The mean fits y exactly, so its precision has no posterior. Use mean="constant".')

    def _transform_parameters(self) -> dict[str, Tensor]:
        return {} if self.transform is None else dict(self.transform.named_parameters("transform"))

    def _basis_at(self, x: Tensor) -> Tensor:
        return basis_at(self._mean[0], x, self._x_units().standardize(x))

    def _make_training_set(self) -> TrainingSet:
        x = self._rows.x
        return TrainingSet(
            self,
            self._standardize_x(x),
            self._rows.y,
            Basis.of(self._basis_at(x)),
            self._rounding(),
            self._max_bytes,
        )

    def _names_trained(self) -> list[str]:
        return [name for name, parameter in self.named_parameters() if parameter.requires_grad]

    def _space(self, names: Any = None) -> Space:
        """The priors and coordinates of the parameters with these ``names``, or else of all trainable ones."""
        own = self._transform_parameters()
        flat = self._transform_start.split([parameter.numel() for parameter in own.values()])
        starts = {name: start.view_as(own[name]) for name, start in zip(own, flat, strict=False)}
        names = self._names_trained() if names is None else names
        return Space(self, names, self._rows.batch_shape, starts, self._x_scale)

    def _at_parameters(self, training: TrainingSet) -> Block:
        """The model at its present parameters, as a block of one node."""
        return Block(training, {}, torch.zeros(1, 1, dtype=torch.long, device=self.device), stacked=False)

    def log_evidence(self) -> Tensor:
        """The log evidence at the present hyperparameters, with β and τ integrated out, shape (...).

        It is differentiable, and costs as much as one node. ``nodes.log_evidence`` has the other hyperparameters
        integrated out too.
        """
        return self._log_evidence(self._make_training_set())

    def _log_evidence(self, training: TrainingSet) -> Tensor:
        evidence = self._at_parameters(training).log_evidence()[0]
        if not evidence.isfinite().all():
            raise NumericalError("The evidence is not finite. Check the kernel, the noise and the transform's domain.")
        return evidence.to(self.dtype)

    def loss(self) -> Tensor:
        """The scalar that :meth:`fit` minimises: −(log evidence + log priors), summed over the batch.

        Each prior is taken as a density of an unbounded coordinate, such as the logarithm of a lengthscale. So the
        minimum is the posterior mode in those coordinates. If the end of the transform's domain is learned, the penalty
        of :meth:`GP.loss` keeps the search from running into the least target. The nodes' weights do not have it.
        """
        return self._loss(self.log_evidence, self._space())

    def _loss(self, log_evidence: Callable[[], Tensor], space: Space) -> Tensor:
        u = space.current()
        if not u.isfinite().all():
            raise NumericalError("A parameter is outside the support of its prior. Set it inside, or call fit.")
        loss = -log_evidence().sum() - space.at(u[None])[1].sum().to(self.dtype)
        if self.transform is None or not self.transform._has_learned_end:
            return loss
        rounding = self._rounding().map(lambda table: table.movedim(-1, 0))
        return loss + rounding.spike_penalty(self.transform, self._rows.y.movedim(-1, 0)).sum().to(self.dtype)

    def _fit(self, run: Run) -> None:
        self._space().enter_support()
        lengthscale = getattr(self.kernel, "raw_lengthscale", None)
        if run.max_iter > 0 and lengthscale is not None and self._defaults.untouched(lengthscale):
            run.checkpointed_step("start", lambda: scan_lengthscales(self, self.kernel))
        else:
            rescue_lengthscales(self, run)
        self._space().enter_support()
        training, space = self._make_training_set(), self._space()
        is_own = type(self).loss is BTG.loss and type(self).log_evidence is BTG.log_evidence
        prepared = _Prepared(partial(self._loss, partial(self._log_evidence, training), space), self.parameters)
        run.minimize(prepared if is_own else self)
        rule = self._quadrature, self._num_nodes
        run.checkpointed_step(f"nodes {rule}", lambda: self._placement.place(training, space, *rule))
        self._snapshot()  # which warns if few nodes are effective

    def _copy(self) -> Self:
        model = super()._copy()
        model._trainable = self._names_trained()  # a snapshot's own parameters are all constant
        return model

    def _current_snapshot(self) -> Self | None:
        snapshot = super()._current_snapshot()
        return snapshot if snapshot is not None and snapshot._trainable == self._names_trained() else None

    def _condition(self, earlier: Self | None) -> None:
        training, node_set = self._make_training_set(), self._placement
        if not node_set.serves(self):
            node_set.place(training, self._space(self._trainable), self._quadrature, self._num_nodes)
        self._posterior = NodePosterior(training, self._space(node_set.integrated(self)), node_set, self._drop_weight)

    @property
    def nodes(self) -> Nodes:
        """The quadrature nodes that predictions average over, with their weights and parameter values.

        They are those of the last ``fit``. If a parameter has changed since, they are placed anew around its value.
        """
        return self._snapshot()._posterior.nodes

    def _new_rows(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What the kernel sees of raw inputs, and the orthonormal basis there."""
        return self._standardize_x(x), self._posterior.basis.converted(self._basis_at(x))

    def predict(self, x: Any, latent: bool = False) -> StudentMixture:
        """The predictive distribution of y at each new input: a mixture of transformed Student-t distributions.

        Its mean need not exist, so use its ``median`` and ``interval``. A point costs O(n²) for each node, or O(m²)
        under a kernel with m features.

        Args:
            x: The new inputs, as for :meth:`Model.predict`.
            latent: Whether to predict the function without noise, on the scale of ``self.transform(y)``.
        """
        x, model = self._read_x(x), self._snapshot()
        return model._posterior.predict(*model._new_rows(x), latent, self._random)

    def loo(self, latent: bool = False) -> StudentMixture:
        """The leave-one-out predictions, as for :meth:`Model.loo`.

        The nodes stay where they are, but for each row they are weighed anew by the evidence of the other rows.
        """
        return self._snapshot()._posterior.loo(latent, self._random)

    def condition_on(self, x: Any, y: Any) -> Self:
        """A new model that has also seen these rows, as for :meth:`Model.condition_on`.

        It weighs the nodes of the last ``fit`` anew. After many new rows, call ``fit`` to place them again.
        """
        x = self._read_x(x).detach()
        if self._x_encoder is not None:
            read_target(y)
        new = Rows(x, read_y(y, x, self._y_names))
        if new.y.shape[-1] != self._rows.y.shape[-1]:
            raise ValueError(f"y must have the model's {self._rows.y.shape[-1]} columns, got {new.y.shape[-1]}.")
        _check_size(self.kernel, self._rows.batch_shape, len(self._rows) + len(new), self.device)
        if self.transform is not None:
            check_domain(self.transform, new)
        return self._with_rows(new)

    def forward(self, x: Any) -> MultivariateNormal:
        """The Gaussian with the mean and covariance of the joint latent posterior at ``x``, which is itself a mixture.

        See :meth:`Model.forward` for the shapes.
        """
        x, model = self._read_x(x), self._snapshot()
        return self._gaussian(x, lambda rows: model._posterior.joint(*model._new_rows(rows)))

    def prior(self, x: Any) -> MultivariateNormal:
        """The joint latent prior at ``x`` under the present hyperparameters, as a Gaussian.

        β and τ have no proper prior, so their estimates from the training rows stand in for them.
        """
        training = self._make_training_set()
        block = self._at_parameters(training)

        def moments(rows: Tensor) -> tuple[Tensor, Tensor]:
            basis = training.basis.converted(self._basis_at(rows))
            mean, unit, quadratic = (part[0] for part in block.joint(self._standardize_x(rows), basis, prior=True))
            return mean, unit.unsqueeze(-3) * (quadratic.mT / training.freedom).unsqueeze(-1)

        return self._gaussian(self._read_x(x), moments)

    def _gaussian(self, x: Tensor, moments: Any) -> MultivariateNormal:
        mean, blocks = (part.to(self.dtype) for part in moments(x))
        if mean.shape[-1] == 1:
            return MultivariateNormal(mean.squeeze(-1), exact(to_linear_operator(blocks.squeeze(-3))))
        return MultitaskMultivariateNormal(mean, BlockInterleavedLinearOperator(exact(to_linear_operator(blocks))))

    def _get_latent_noise(self, x: Tensor, keywords: Keywords) -> Tensor:
        refuse_unknown(keywords, None, "to BTG")
        return self._snapshot()._posterior.noise()

    def _get_joint_distribution(self, x: Any, keywords: Keywords | None) -> Joint:
        refuse_unknown(keywords or {}, None, "to BTG")
        x, model = self._read_x(x), self._snapshot()
        return model._posterior.components(*model._new_rows(x), noisy=keywords is not None)

    def _get_node_transforms(self, member: tuple[int, ...], count: int) -> list[Transform]:
        return self._snapshot()._posterior.transforms(member, count)

    def _get_summary_notes(self) -> dict[str, str]:
        (basis,), node_set = self._mean, self._placement
        notes = {"mean": f"{basis if isinstance(basis, str) else 'a given basis'}, integrated out with the scale"}
        if node_set.serves(self):
            rule = f"{len(node_set.signs)} ({self._quadrature})"
            notes["nodes"] = f"{rule}, over which predictions average; the values above are the mode"
        return notes

    def _write_record(self, writer: Writer, prefix: str) -> Record:
        """Whatever the model keeps in the order of its parameters is stored by their names."""
        record = super()._write_record(writer, prefix)
        record |= {name: writer.argument(name, getattr(self, name), prefix + name) for name in _PARTS}
        own, node_set = self._transform_parameters().values(), self._placement
        starts = zip(own, self._transform_start.split([parameter.numel() for parameter in own]), strict=False)
        nodes = None  # any that were placed for other parameters would be placed anew
        if node_set.serves(self):
            raws = node_set.nodes(self._space(node_set.integrated(self)))
            values = {writer.path_of(self.get_parameter(name)): raw for name, raw in raws.items()}
            nodes = plain({"values": values, "log_sizes": node_set.log_sizes, "signs": node_set.signs})
        return record | {
            "mean": writer.argument("mean", self._mean[0]),
            "y_columns": writer.argument("y_columns", self._y_names),
            "resolution": plain(self._rounding.step),
            "least_target": plain(self._rounding.least),
            "input_spread": plain(self._x_scale),
            "transform_starts": {writer.path_of(raw): plain(start) for raw, start in starts},
            "unset": records.write_unset(self._defaults, self, writer),
            "node_seed": int(node_set.seed),
            "nodes": nodes,
        }

    def _read_record(self, record: Record, reader: Reader) -> None:
        super()._read_record(record, reader)
        for name in _PARTS:
            setattr(self, name, reader.argument(record[name]))
        self._mean = (reader.argument(record["mean"]),)
        self._y_names = records.read_columns(record["y_columns"], reader)
        self._defaults, self._trainable = records.read_unset(record["unset"], reader), None
        self._rounding = StoredRounding(Rounding(*reader.value([record["resolution"], record["least_target"]])))
        self.register_buffer("_x_scale", reader.value(record["input_spread"]))
        starts = {id(reader.parameter(path)): start for path, start in reader.value(record["transform_starts"]).items()}
        flat = [starts[id(parameter)] for parameter in self._transform_parameters().values()]
        self.register_buffer("_transform_start", torch.cat([self._anchor, *flat]))
        self._placement = NodeSet(record["node_seed"]).to(reader.device, reader.dtype)
        if (nodes := reader.value(record["nodes"])) is not None:
            by_id = {id(reader.parameter(path)): raw for path, raw in nodes["values"].items()}
            raws = {name: by_id[id(raw)] for name, raw in self.named_parameters() if id(raw) in by_id}
            self._placement.keep(self, self._space(raws), raws, nodes["log_sizes"], nodes["signs"])


def _check_size(kernel: Kernel | None, batch: torch.Size, num_rows: int, device: torch.device) -> None:
    """Refuse a dense kernel, which the default is, on so many rows that a single node cannot fit."""
    if kernel is None or not is_low_rank(kernel):
        if kernel is not None and has_vecchia(kernel):
            raise TypeError("BTG does not take a VecchiaKernel. Use gpyx.VecchiaGP with transform=.")
        matrices = _DENSE_MATRICES * batch.numel()
        require_dense_fits(num_rows, matrices, torch.float64, device, "BTG with a dense kernel", _SIZE_ADVICE)


def _zero_or_positive(name: str, value: Any) -> float:
    """Return ``value`` if it is a finite number that is not negative."""
    return 0.0 if isinstance(value, Real) and value == 0 else check_positive(name, value)


def _check_likelihood(likelihood: Any, batch: torch.Size) -> None:
    """Raise unless ``likelihood`` is left out, or is Gaussian and suits the ``batch``."""
    if likelihood is None:
        return
    if not isinstance(likelihood, GaussianLikelihood):
        raise TypeError(f"BTG needs a GaussianLikelihood, got {type(likelihood).__name__}. Use gpyx.GP for others.")
    own = likelihood.raw_noise.shape[:-1]
    if len(own) > len(batch) or any(
        size not in (1, wanted) for size, wanted in zip(own[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(f"likelihood has the batch shape {tuple(own)}, but x sets the batch {tuple(batch)}.")
