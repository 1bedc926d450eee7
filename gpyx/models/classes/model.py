""":class:`LeastSquaresClassifier`: a GP regression of the classes' indicators, and a link to probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ZeroMean
from torch import Tensor

from ..._checks import check_count
from ..._keywords import checks_keywords
from ..._modules import Fingerprint
from ..._parameters import minus_log_priors
from ...distributions import Binary, Categorical, Prediction
from ...distributions.joint import GaussianJoint, Joint
from ...encoding import Encoder
from ...io.file import Record
from ...io.reader import Reader
from ...io.writer import Writer
from ...kernels.covariance import has_vecchia
from ...kernels.lowrank import is_low_rank, may_be_dense
from ...linalg import Marginals
from ...linalg.vecchia import VecchiaCovariance
from ...observation.classes import ClassObservation, with_first_class
from ...observation.link import SoftmaxLink
from ...training import Run
from ..base import Keywords
from ..evaluation import Evaluation, Parts
from ..gp import GP
from ..initialization import Initializer
from ..stored_posterior import StoredPosterior
from .approximation import points_and_neighbors
from .objectives import Blocks, Calibration, favour_rare
from .start import choose_start, default_kernel

_CALIBRATION_ROWS = 3000
_CALIBRATION_ITERATIONS = 100
_WINDOW, _GAIN_PER_ROW = 5, 5e-4
"""A default fit ends once so many iterations have together gained less than that."""


@checks_keywords()
class LeastSquaresClassifier(
    GP,
    family="LeastSquaresClassifier",
    settings={name: name for name in ("max_exact_rows", "num_inducing", "num_neighbors")},
    attributes=["link", "_blocks"],
):
    """Probabilistic least-squares classification, for any number of classes and of rows.

        1[y = j] = fⱼ(x) + ε        p(y = j | x) = softmaxⱼ link(mean of f(x), variance of f(x) + ε)

    A GP regresses the indicators of the k classes, which all share one factorisation. A link with a few parameters,
    fitted on leave-one-out predictions, turns the result into probabilities (Rasmussen and Williams, 2006, section
    6.5). The latent function is that regression: it has k columns, or for two classes one, that of the second.

    ``fit`` learns the kernel and the noise from at most 2,048 rows, as :meth:`loss` describes, and then the link from
    up to about 3,000, each predicted from all the others. Predictions use all rows. Above ``max_exact_rows`` they come
    from inducing points and nearest neighbours, and a fit takes time in proportion to the number of rows.

    Args:
        x: The n training inputs, shape (n,) or (n, d), as for :class:`GP`. There are no batches of models.
        y: Their labels, shape (n,): text, booleans, categories, or numbers, each of which is taken as a class.
        kernel: Any GPyTorch kernel. The default is a scaled :class:`gpyx.kernels.RankMaternKernel`, whose relevances
            have a prior that holds them together until the data sets some apart. A feature kernel or a
            ``VecchiaKernel`` is used as it is for any number of rows.
        max_exact_rows: The most rows for which the regression is exact.
        num_inducing: The number of inducing points for more rows. They are a fixed random choice of the rows.
        num_neighbors: The number of nearest rows whose residuals then add to a prediction.
        encoder, dtype, device, seed: As for :class:`GP`. The one-hot levels of a column share a relevance.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 9, 60)
        >>> model = gpyx.LeastSquaresClassifier(x, [["ash", "elm", "oak"][int(at // 3.01)] for at in x]).fit()
        >>> prediction = model.predict([1.0, 8.0])
        >>> prediction.labels.tolist(), prediction.probabilities.shape
        (['ash', 'oak'], torch.Size([2, 3]))
    """

    link: SoftmaxLink
    """The module that turns the regression into logits."""
    _response: Any
    _blocks: tuple[Any, Blocks] | None = None
    """The rows from which the blocks of the loss were chosen, and those blocks."""
    _default_max_iter = 100

    def __init__(
        self,
        x: Any,
        y: Any,
        kernel: Kernel | None = None,
        *,
        max_exact_rows: int = 2500,
        num_inducing: int = 512,
        num_neighbors: int = 32,
        encoder: Encoder | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
    ) -> None:
        self.max_exact_rows = check_count("max_exact_rows", max_exact_rows, minimum=0)
        self.num_inducing = check_count("num_inducing", num_inducing)
        self.num_neighbors = check_count("num_neighbors", num_neighbors)
        super().__init__(x, y, kernel, mean=ZeroMean(), encoder=encoder, dtype=dtype, device=device, seed=seed)
        self.link = SoftmaxLink(len(self.classes)).to(self.device, self.dtype)

    @property
    def classes(self) -> tuple[Any, ...]:
        """The labels of the classes in ascending order, which is that of the columns of ``probabilities``."""
        return self._response.classes.classes

    def _choose_observation(self, *keywords: Any) -> ClassObservation:
        return ClassObservation()

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        if initializer.num_rows > self.max_exact_rows:
            initializer._require_room("num_inducing", min(self.num_inducing, initializer.num_rows))
        if kernel is not None:
            return kernel
        features = self._x_encoder and self._x_encoder.encoding.features
        return default_kernel(initializer, [feature.group for feature in features] if features else None)

    def _is_approximated(self, num_rows: int) -> bool:
        is_sparse = (is_low_rank(self.kernel) and not may_be_dense(self.kernel)) or has_vecchia(self.kernel)
        return num_rows > self.max_exact_rows and not is_sparse

    def _check_size(self, num_rows: int) -> None:
        if not self._is_approximated(num_rows):
            super()._check_size(num_rows)

    def _check_prior(self) -> None:
        """Any covariance suits a learned Gaussian noise."""

    def _evaluation(self) -> Evaluation:
        if not self._is_approximated(len(self._rows)):
            return super()._evaluation()
        rows = self._rows.take(slice(None))
        x, parts = self._standardize_x(rows.x), Parts(self.kernel, self.mean, self.likelihood, self._response)
        return Evaluation(
            parts, rows, (x,), points_and_neighbors(self.kernel, x, self.num_inducing, self.num_neighbors)
        )

    def _choose_blocks(self) -> Blocks:
        if self._blocks is None or self._blocks[0] is not self._rows:
            with torch.inference_mode(False):
                units = self._rows.statistics[0].units()
                units = units if self._x_encoder is None else self._x_encoder.widened(units)
                self._blocks = self._rows, Blocks(self._rows, units, len(self.classes))
        return self._blocks[1]

    def loss(self) -> Tensor:
        """The scalar that :meth:`fit` minimises first: a sum over up to eight blocks of rows, less the log priors.

        A block adds the log loss of its rows, each predicted from the rest of the block, and minus half the log
        evidence of its indicators, averaged over their columns. Of more than 2,048 rows the blocks are a fixed sample.
        """
        self._require_rows("loss")
        loss = self._choose_blocks().loss(self.kernel, self.likelihood.noise, self.link, self._x_units())
        return minus_log_priors(loss, self).to(self.dtype)

    def _fit(self, run: Run) -> None:
        if run.max_iter > 0 and self._unset_lengthscales() is not None:
            run.checkpointed_step("start", lambda: choose_start(self))
        losses, start = run.history.losses, len(run.history.losses)
        tolerance = _GAIN_PER_ROW * sum(map(len, self._choose_blocks().rows))

        def has_settled() -> bool:
            return len(losses) > start + _WINDOW and losses[-_WINDOW - 1] - losses[-1] < tolerance

        run.minimize(self, until=has_settled if run.early_stop and run.optimizer == "lbfgs" else None)
        is_whole = len(self._choose_blocks().rows) == 1 and not self._is_approximated(len(self._rows))
        if run.max_iter > 0 and not is_whole:
            run.checkpointed_step("link", lambda: self._calibrate(run))

    def _may_stop_early(self) -> bool:
        return True

    def _calibrate(self, run: Run) -> None:
        """Fit the link again, to predictions from all other rows. Those are sharper than the ones within a block."""
        codes = self._rows.y.to(self.device)
        chosen = favour_rare(codes.flatten().long().cpu().numpy(), _CALIBRATION_ROWS, np.random.default_rng(1))
        rows, chances = (torch.from_numpy(part).to(self.device) for part in chosen)
        snapshot = self._snapshot()
        with torch.no_grad():
            inputs = snapshot._prepare_link(snapshot._leave_out(rows))
        own = Run(_CALIBRATION_ITERATIONS, progress=False, tolerance=0.05)
        own.minimize(Calibration(self.link, inputs, codes[rows], chances))
        snapshot.link.load_state_dict(self.link.state_dict())  # its posterior does not depend on the link
        self._cache = Fingerprint(self), snapshot

    def _leave_out(self, rows: Tensor) -> Marginals:
        """A snapshot's standardised latent function at some training rows, each from all the others."""
        evaluation = self._evaluation()
        covariance = evaluation.covariance
        if isinstance(covariance, VecchiaCovariance):
            return covariance.cavities(evaluation.sites(), self._posterior, rows)
        return Marginals(*(part[rows] for part in covariance.cavities(evaluation.sites(), self._posterior)))

    def _prepare_link(self, latent: Marginals) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of the link, in float64."""
        units = self._get_latent_units()
        return (
            latent.mean * units.scale,
            latent.variance.double() + self.likelihood.noise,
            with_first_class(units.shift),
        )

    def _distribution(self, latent: Marginals, per_row: Mapping[str, Tensor] | None) -> Prediction:
        regression = super()._distribution(latent, None)
        if per_row is None:
            return regression
        logits, classes = self.link(*self._prepare_link(latent)), self._response.classes
        if len(self.classes) == 2:
            return Binary((logits[..., 1] - logits[..., 0]).to(self.dtype), classes, self._random)
        return Categorical(logits.to(self.dtype), classes, self._random)

    def _warn_about_fit(self, *, limit_chosen: bool) -> None:
        """A fit that has learned nothing predicts the frequencies of the classes, which is a sound answer."""
        if self.history.stop_reason == "converged":
            self._evaluate_at_end_of_fit()
        else:
            super()._warn_about_fit(limit_chosen=limit_chosen)

    @torch.no_grad()
    def _evaluate_at_end_of_fit(self) -> None:
        """The last fit of the link has changed the loss, so the history gets that too."""
        loss = self.loss().item()
        if self.history.losses[-1:] != [loss]:
            self.history.losses.append(loss)

    def _get_joint_given_latent(self, latent: GaussianJoint, x: Tensor, keywords: Keywords | None) -> Joint:
        if keywords is not None:
            raise TypeError("LeastSquaresClassifier has no joint distribution of labels. Use its latent function.")
        return latent

    def _get_summary_notes(self) -> dict[str, str]:
        notes = {"mean": "the frequencies of the classes", "classes": str(self._response.classes)}
        if self._is_approximated(len(self._rows)):
            notes["regression"] = f"through {self.num_inducing} inducing points and {self.num_neighbors} neighbours"
        return notes

    def _write_record(self, writer: Writer, prefix: str) -> Record:
        return super()._write_record(writer, prefix) | {"link": writer.argument("link", self.link, f"{prefix}link")}

    def _read_record(self, record: Record, reader: Reader) -> None:
        super()._read_record(record | {"posterior": None}, reader)
        self.link = reader.argument(record["link"])
        if record["posterior"] is not None:  # which remembers the whole model, and so comes last
            self._stored_posterior = StoredPosterior.from_record(record["posterior"], self)

    def _leave_old_device(self) -> None:
        super()._leave_old_device()
        self._blocks = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_blocks": None}
