""":class:`InducingGP`: sparse GPs on inducing points or inter-domain features.

The approximations themselves are in :class:`gpyx.kernels.InducingFeatureKernel`. The model adds what needs the data:
placing the features, converting them between raw and standardised units, and answering a search for knots.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from linear_operator import to_linear_operator
from torch import Tensor

from .._checks import check_choice, check_count, check_flag
from .._files import plain
from .._group import built_together
from .._keywords import checks_keywords
from .._modules import copy_module, is_constant
from .._parameters import InitialValues
from ..inducing import InducingFeatures, Multiscale, Points
from ..inducing.base import TabulatedFeatures
from ..inducing.pairs import covariance_with_prepared
from ..inducing.placement import KINDS, PLACEMENTS, start_features
from ..inducing.rbf import RBF, rbf_parameters
from ..inducing.windows import WindowFeatures
from ..io import records
from ..io.file import Record
from ..io.reader import Reader
from ..io.writer import Writer, own_obstacles
from ..kernels.inducing import APPROXIMATIONS, InducingFeatureKernel, column_lengthscales
from ..knots import KnotSearch
from ..knots.gains import batched_gain, rank_one_gain
from ..knots.history import KnotHistory
from ..knots.proposals import Gain
from ..knots.residual import ResidualCharge
from ..knots.search import Search
from ..linalg import Covariance, LowRankPosterior, Observations
from ..linalg.sites import sites_at
from ..observation import is_gaussian
from ..training import Run
from .gp import GP
from .initialization import Initializer
from .pilot import descend_on_sample, fit_pilot
from .rescue import rescue_lengthscales
from .starts import choose_lengthscales, take_start

_SEARCH_OPTIONS = ("max_knots", "tol", "patience", "num_candidates", "num_starting", "refine")


@dataclass(frozen=True)
class _Request:
    """What the constructor's keywords ask of the features. It is kept because a first fit places them again."""

    features: str | InducingFeatures
    count: int | None
    placement: str
    approximation: str
    gaussian: bool


@built_together
@checks_keywords(hidden=["x_variance"])
class InducingGP(GP, family="InducingGP", attributes=["_request", "_search", "_placed", "_placement_seed"]):
    """A sparse GP that summarises the data through m inducing variables u, such as the function's values at m points.

    The prior covariance K of the rows is approximated through

        Q = K_xu K_uu⁻¹ K_ux

    and ``approximation`` says what becomes of the rest, K − Q (Titsias, 2009; Lázaro-Gredilla, 2010, chapter 4). The
    inducing variables are learned with the hyperparameters, at O(nm²) an iteration. With the default kernel, the first
    ``fit`` takes its starting lengthscales from an exact GP on a sample of the rows.

    Args:
        x, y: The training inputs and targets, as for :class:`GP`.
        kernel: The kernel to approximate. Points serve any kernel, and the other features need a scaled or plain
            ``RBFKernel``. The default is that of :class:`GP`.
        num_inducing: The number of inducing variables, m. The default is 64 for each input, up to 256 and the number of
            rows. With ``"auto"`` or a :class:`gpyx.knots.KnotSearch`, ``fit`` chooses the number of points, as
            :func:`gpyx.select_knots` does.
        features: The kind of inducing variable: ``"points"``, ``"multiscale"``, ``"frequency"`` or
            ``"time-frequency"``. It may also be an object from :mod:`gpyx.inducing` in the raw units of x, of which the
            model takes a standardised copy. Features of your own class are used as they are, and see standardised
            inputs.
        approximation: ``"vfe"``, the default under Gaussian noise; ``"fitc"``, the default otherwise; ``"dtc"``; or
            ``"sor"``. :class:`gpyx.kernels.InducingFeatureKernel` defines them.
        placement: Where points and the centres of multiscale features start: at ``"kmeans"`` centres, which for two
            classes are found in each class; on a ``"grid"``; or at ``"random"`` rows.
        **options: The other keywords of :class:`GP`, except ``x_variance``.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 6, 200)
        >>> model = gpyx.InducingGP(x, torch.sin(x), num_inducing=10, min_noise=1e-4).fit()
        >>> round(model.predict([1.5]).mean.item(), 1), model.inducing_points.shape
        (1.0, torch.Size([10, 1]))
    """

    kernel: InducingFeatureKernel

    def __init__(
        self,
        x: Any,
        y: Any,
        kernel: Kernel | None = None,
        *,
        num_inducing: int | str | KnotSearch | None = None,
        features: str | InducingFeatures = "points",
        approximation: str | None = None,
        placement: str = "kmeans",
        **options: Any,
    ) -> None:
        if isinstance(num_inducing, str):
            check_choice("num_inducing", num_inducing, ["auto"])
            num_inducing = KnotSearch()
        self._search = num_inducing if isinstance(num_inducing, KnotSearch) else None
        count = None if num_inducing is None or self._search else check_count("num_inducing", num_inducing)
        if isinstance(features, str):
            check_choice("features", features, KINDS)
        elif not isinstance(features, InducingFeatures):
            raise TypeError(
                f"features must be a name or from gpyx.inducing, got {type(features).__name__}. For points of your "
                "own use gpyx.inducing.Points(z)."
            )
        gaussian = is_gaussian(options.get("likelihood"))
        approximation = ("vfe" if gaussian else "fitc") if approximation is None else approximation
        check_choice("approximation", approximation, APPROXIMATIONS)
        self._request = _Request(
            features, count, check_choice("placement", placement, PLACEMENTS), approximation, gaussian
        )
        super().__init__(x, y, kernel, **options)
        if count is not None and count != self.num_inducing:
            raise ValueError(f"num_inducing is {count}, but features holds {self.num_inducing}. Leave it out.")
        if self._search is not None:
            self._check_can_search()
        self._placed = InitialValues(self.kernel.inducing.parameters() if isinstance(features, str) else ())

    @property
    def num_inducing(self) -> int:
        """The number of inducing variables, m. A search for knots changes it."""
        inducing = self.kernel.inducing
        return len(inducing) if isinstance(inducing, TabulatedFeatures) else self.kernel._prepare()[0].shape[-1]

    @property
    def approximation(self) -> str:
        """The name of the sparse approximation: ``"vfe"``, ``"fitc"``, ``"dtc"`` or ``"sor"``."""
        return self.kernel.approximation

    @property
    def features(self) -> InducingFeatures:
        """A copy of the inducing features as they are now, in the raw units of x."""
        shift, scale = self._x_units()
        return copy_module(self.kernel.inducing)._in_units(-shift / scale, 1 / scale)

    @property
    def inducing_points(self) -> Tensor:
        """The inducing points in the raw units of x, shape (..., m, d). Other features raise a ``TypeError``."""
        inducing = self.kernel.inducing
        if not isinstance(inducing, Points):
            raise TypeError(f"{type(inducing).__name__} features are not points. Read model.features instead.")
        return self._x_units().restore(inducing.z.detach()).to(self.dtype)

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        base, request = initializer.rbf() if kernel is None else kernel, self._request
        if isinstance(request.features, str):
            initializer._require_room("num_inducing", request.count)
            self._placement_seed = initializer.random.seed()
            count = request.count or min(initializer.num_rows, 64 * initializer.num_dims, 256)
            if self._search is not None:
                count = min(self._search.num_starting, self._search.max_knots or count, initializer.num_rows)
            features: InducingFeatures = self._place(base, count)
        else:
            features = self._standardized(request.features)
        return InducingFeatureKernel(base, features, approximation=request.approximation)

    def _place(self, base: Kernel, count: int) -> TabulatedFeatures:
        """New features of the kind that was asked for, to suit the lengthscales of ``base``."""
        request, sample = self._request, self._rows.sample()
        x, y = self._x_units().standardize(sample.x), sample.y
        assert isinstance(request.features, str)
        labels = y if not request.gaussian and y.shape[-1] == 1 and y.unique().numel() == 2 else None
        lengthscale = column_lengthscales(base, x)
        return start_features(request.features, x, lengthscale, count, request.placement, self._placement_seed, labels)

    def _standardized(self, features: InducingFeatures) -> InducingFeatures:
        """A user's features, checked against the training inputs and in their standardised units."""
        x = self._rows.head().x
        if isinstance(features, TabulatedFeatures):
            features._check_columns(x)
            if features._names and self._x_names and features._names != self._x_names:
                raise ValueError(f"features has the columns {features._names}, but x has {self._x_names}.")
            if features.batch_shape not in ((), x.shape[:-2]):
                shapes = tuple(features.batch_shape), tuple(x.shape[:-2])
                raise ValueError("features has the batch shape {}, but x sets the batch {}.".format(*shapes))
        return features._in_units(*self._x_units())

    def _exact_kernel(self, run: Run) -> RBF:
        """The signal variance and the lengthscales of an exact GP on a sample of the rows."""
        return RBF(*(value.detach().to(self.dtype) for value in rbf_parameters(fit_pilot(self, run).kernel)))

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        self._start_from(kernel, self._exact_kernel(run).lengthscale)

    def _start_from(self, kernel: Kernel, lengthscales: Tensor) -> None:
        """Take these lengthscales, and place the features again to suit them.

        If the user supplied or moved the features, keep these lengthscales only where they raise the evidence.
        """
        if not isinstance(self._request.features, str) or not all(
            map(self._placed.untouched, self.kernel.inducing.parameters())
        ):
            choose_lengthscales(self, kernel, [lengthscales])
            return
        take_start(self, {(kernel, "lengthscale"): lengthscales})
        self.kernel.inducing.load_state_dict(self._place(self.kernel.base_kernel, self.num_inducing).state_dict())

    def _may_stop_early(self) -> bool:
        """Moving points gains less and less, unlike moving frequencies. A search for knots has a rule of its own."""
        inducing = self.kernel.inducing
        located = set(map(id, inducing.parameters())) if isinstance(inducing, Points | Multiscale) else set()
        return self._search is None and all(id(raw) in located for raw in self._find_weights())

    def _optimize(self, run: Run) -> None:
        descend_on_sample(self, run)
        super()._optimize(run)

    def _fit(self, run: Run) -> None:
        if self._search is None:
            super()._fit(run)
            return
        reference, kernel = cache(partial(self._exact_kernel, run)), self._unset_lengthscales()
        search = Search(self, self._search, run, reference)
        if kernel is not None and run.max_iter > 0:
            self._start_from(kernel, reference().lengthscale)
        else:
            rescue_lengthscales(self, run)
        search()

    @property
    def _has_gaussian_noise(self) -> bool:
        return self._request.gaussian

    def _check_can_search(self) -> None:
        if type(self.kernel.inducing) is not Points:
            raise TypeError(f"Knots are Points, but this model has {type(self.kernel.inducing).__name__} features.")
        if self._rows.batch_shape:
            raise ValueError("A batch of models has one number of knots. Search for those of each member on its own.")

    def _fit_with_search(self, search: KnotSearch, **options: Any) -> Self:
        """Fit with this search for knots, whatever the model was built with. :func:`gpyx.select_knots` calls it."""
        self._check_can_search()
        own, self._search = self._search, search
        try:
            return self.fit(**options)
        finally:
            self._search = own

    def _knot_gain(self) -> Gain:
        """A function that gives what each standardised candidate knot would add to the log evidence."""
        if self._rows.at_hand() is not self._rows:  # candidates are ranked on a sample, and kept for the whole evidence
            return self._on_rows(self._rows.at_hand())._knot_gain()
        evaluation, x = self._evaluation(), self._standardize_x(self._rows.x)
        mean = evaluation.mean
        if self._request.gaussian and self.approximation != "fitc":
            sites = evaluation.sites()
            assert isinstance(sites, Observations)
            return rank_one_gain(self.kernel, x, sites)

        def log_evidence(prior: Covariance, batch: torch.Size) -> Tensor:
            rows = evaluation.targets.map(lambda tensor: tensor.expand(*batch, -1, -1))
            return self._response.log_evidence(self.likelihood, prior, mean.expand(*batch, -1, -1), rows)

        return batched_gain(self.kernel, x, log_evidence)

    @torch.no_grad()
    def _charge_for_residual(self) -> ResidualCharge:
        """The charge for tr(K − Q) under the present noise or sites, estimated from the sample of the rows."""
        rows = self._rows.sample()
        weights = sites_at(self._on_rows(rows)._evaluation().sites(), slice(None)).absorb(None).weight.clamp_min(0)
        share = len(rows) / (len(self._rows) * rows.y.shape[-1])
        return ResidualCharge(self.kernel, self._standardize_x(rows.x), weights / share)

    def feature_posterior(self, features: InducingFeatures | None = None, *, mean: bool = True) -> MultivariateNormal:
        """The joint posterior of linear functionals v = ∫ f(x) g(x) dx of the latent function, on its latent scale.

        Depending on the features, v may be the function's values, its local averages, or the strength of waves in it.
        For m' functionals the cost does not depend on the number of rows, once the model has predicted.

        Args:
            features: The functionals, as an object from :mod:`gpyx.inducing` in the raw units of x. The default is the
                model's own inducing variables. Either these features or the model's must be points, unless both are of
                gpyx's own kinds.
            mean: Whether f includes its prior mean. For anything but points, that needs a constant mean and gpyx's own
                features.

        Returns:
            A Gaussian over the m' functionals. If y has k columns, its last batch dimension runs over them.
        """
        if features is not None and not isinstance(features, InducingFeatures):
            raise TypeError(f"features must be from gpyx.inducing, got {type(features).__name__}.")
        model = self._snapshot()
        kernel, posterior = model.kernel, model._posterior
        assert isinstance(posterior, LowRankPosterior)
        base, inducing = map(self._widened, (kernel.base_kernel, kernel.inducing))
        targets = inducing if features is None else self._widened(self._standardized(features))
        targets.check_kernel(base)
        phi = covariance_with_prepared(base, targets, inducing) @ kernel._prepare()[0].mT
        centre, root = posterior.project(phi)
        covariance = root @ root.mT
        if kernel._has_residual():
            covariance = covariance + targets.covariance(base) - phi @ phi.mT
        units = self._get_latent_units()
        centre = centre * units.scale
        if check_flag("mean", mean):
            centre = centre + model._mean_of(targets)
        covariance = covariance.unsqueeze(-3) * units.scale.square().mT.unsqueeze(-1)
        centre, covariance = centre.mT.to(self.dtype), covariance.to(self.dtype)
        if centre.shape[-2] == 1:
            centre, covariance = centre.squeeze(-2), covariance.squeeze(-3)
        return MultivariateNormal(centre, to_linear_operator(covariance))

    def _widened(self, part: Any) -> Any:
        """A constant copy of a part in float64."""
        return copy_module(part).to(self.device, torch.float64).requires_grad_(False)

    def _mean_of(self, targets: InducingFeatures) -> Tensor:
        """The features of the prior mean, (..., m', k), on the reported scale."""
        units = self._get_latent_units()
        if isinstance(targets, Points):
            return units.restore(self._mean_at(targets.z.to(self.dtype)))
        if isinstance(targets, WindowFeatures) and is_constant(self.mean):
            level = units.restore(self._mean_at(self._standardize_x(self._x_units.shift)))
            return targets._windows().integrals() * level
        raise TypeError(
            f"The {type(targets).__name__} features of a {type(self.mean).__name__} are unknown. Pass mean=False for "
            "those of the function less its prior mean."
        )

    def _leave_old_device(self) -> None:
        """A search for knots leaves its rounds, and the starts of the parameters that it has replaced."""
        super()._leave_old_device()
        for starts in (self._defaults, self._placed):
            starts.keep_only(self.parameters())
        if isinstance(self.history, KnotHistory):
            rounds = self.history.rounds
            rounds[:] = [entry._replace(knot=entry.knot.to(self.device)) for entry in rounds]

    def _write_kernel(self, writer: Writer, path: str) -> Record:
        """``load`` takes the base kernel and the features apart, as the constructor does."""
        if any(own_obstacles(self.kernel)):
            return super()._write_kernel(writer, path)
        writer.argument("kernel", self.kernel.base_kernel, f"{path}.base_kernel")
        writer.argument("features", self.kernel.inducing, f"{path}.inducing")
        return {"part": writer.part(self.kernel, path)}

    def _write_record(self, writer: Writer, prefix: str) -> Record:
        request, search, record = self._request, self._search, super()._write_record(writer, prefix)
        record |= {"placement": None, "search": None, "gaussian_noise": request.gaussian}
        if isinstance(request.features, str):
            placement = {"features": request.features, "method": request.placement, "seed": self._placement_seed}
            record["placement"] = placement | {"unset": records.write_unset(self._placed, self, writer)}
        if search is not None:
            options = plain({name: getattr(search, name) for name in _SEARCH_OPTIONS})
            record["search"] = {"proposal": writer.argument("proposal", search.proposal), "options": options}
        return record

    def _read_record(self, record: Record, reader: Reader) -> None:
        super()._read_record(record, reader)
        search = record["search"]
        self._search = search and KnotSearch(proposal=reader.argument(search["proposal"]), **search["options"])
        given: dict[str, Any] = {"features": self.kernel.inducing, "method": "kmeans", "seed": 0, "unset": []}
        placement = record["placement"] or given
        features, method = placement["features"], placement["method"]
        self._request = _Request(features, None, method, self.approximation, record["gaussian_noise"])
        self._placement_seed, self._placed = placement["seed"], records.read_unset(placement["unset"], reader)

    def _without_rows(self) -> Self:
        model = super()._without_rows()
        model._search = None  # whose proposal function would have to be passed to load
        return model
