""":class:`VecchiaGP`: global features for what is smooth, and nearest neighbours for the fine structure."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._checks import check_choice
from ..._keywords import checks_keywords
from ..._parameters import InitialValues
from ...io.file import Record
from ...io.writer import Writer, own_obstacles
from ...kernels import VecchiaKernel
from ...kernels.vecchia import NO_BATCHES
from ...linalg.vecchia import NOT_GAUSSIAN, Conditioning, VecchiaCovariance
from ...observation import is_gaussian
from ...training import Run
from ...training.run import held_constant
from ..evaluation import Evaluation
from ..gp import GP
from ..initialization import Initializer
from . import schedule
from .frequencies import new_spectrum
from .local import default_kernel
from .terms import on_terms


@checks_keywords(hidden=["inference", "exposure", "x_variance", "process_group"])
class VecchiaGP(
    GP,
    family="VecchiaGP",
    settings={"own_local_kernel": "_own_local_kernel"},
    attributes=["_request", "_chosen_terms", "_is_stand_in"],
):
    """A GP for thousands to millions of rows: global features, plus a local kernel under Vecchia's approximation.

        y = Φw + r        p(r) ≈ Πᵢ p(rᵢ | the k nearest rows before i)

    The residual r has the covariance of the local ``kernel`` plus the noise, and holds the fine structure that a few
    hundred basis functions cannot (Vecchia, 1988). The m features Φ hold what is smooth in many inputs, where
    neighbours are far apart. An evaluation takes O(n(k³ + km + m²)) time.

    ``fit`` first finds the local parameters from a sample of the terms of that product, and searches for neighbours
    again as the lengthscales change. Its last stage takes all terms, or 10,000 of them. With the default local kernel
    it then raises all variances by a common factor, if the errors at left-out rows are larger than they predict.

    Args:
        x: The n training inputs, shape (n,) or (n, d), as for :class:`GP`. There are no batches of models.
        y: The training targets, shape (n,) or (n, k).
        kernel: The local kernel: any GPyTorch kernel. The default is a scaled
            :class:`gpyx.kernels.MaternMixtureKernel`, which learns its smoothness and a lengthscale for each input.
        global_kernel: A feature kernel; ``None``, or in a config ``"none"``; or ``"auto"``. Then ``fit`` learns a
            sparse spectrum that is sized from the data, and keeps it if it raises the log evidence by more than its
            number of parameters plus 0.01 for each target. Inducing features may be ``"fitc"`` or ``"sor"``.
        num_neighbors: The number of earlier rows on which a training row is conditioned, k. With all of them the model
            is exact. The default is all for up to 1,000 rows, and 20 for more.
        num_prediction_neighbors: The number of training rows on which a prediction is conditioned. It is at least
            ``num_neighbors``, and by default at least 80.
        **options: The other keywords of :class:`GP`. The ``likelihood`` must be Gaussian, and there is no
            ``process_group``.

    Example:
        >>> import torch, gpyx
        >>> x = torch.linspace(0, 200, 2000)
        >>> model = gpyx.VecchiaGP(x, torch.sin(x), global_kernel=None, num_neighbors=8, min_noise=1e-4).fit()
        >>> round(model.predict([1.5]).mean.item(), 1)
        1.0
    """

    auto_frequencies: Tensor
    """Under ``"auto"``, the number of frequencies that were kept. It tells a new model what state it is to load."""
    _is_stand_in = False
    """Whether it is fitted only to be compared with another, for which a brief fit does."""
    _chosen_terms: Conditioning | None = None
    """The terms that stand in for the evidence during a stage of a fit."""

    def __init__(
        self,
        x: Any,
        y: Any,
        kernel: Kernel | None = None,
        *,
        global_kernel: Kernel | str | None = "auto",
        num_neighbors: int | None = None,
        num_prediction_neighbors: int | None = None,
        **options: Any,
    ) -> None:
        if not is_gaussian(options.get("likelihood")):
            raise TypeError(f"likelihood cannot be a {type(options['likelihood']).__name__}: {NOT_GAUSSIAN}")
        if options.get("process_group") is not None:
            raise ValueError("VecchiaGP needs all rows in one process. For process_group= use InducingGP or SSGP.")
        name = (
            check_choice("global_kernel", global_kernel, ["auto", "none"]) if isinstance(global_kernel, str) else None
        )
        self._request: list[Any] = [None if name else global_kernel, num_neighbors, num_prediction_neighbors]
        self._own_local_kernel = kernel is None
        super().__init__(x, y, kernel, **options)
        given = set() if self.global_kernel is None else set(map(id, self.global_kernel.parameters()))
        self._defaults = InitialValues(
            raw for raw in self.parameters() if self._defaults.untouched(raw) and id(raw) not in given
        )
        del self._request
        if name == "auto":
            self.register_buffer("auto_frequencies", torch.tensor(0, device=self.device))

    @property
    def local_kernel(self) -> Kernel:
        """The kernel of the residual, on standardised data. ``kernel`` is the whole :class:`kernels.VecchiaKernel`."""
        return self.kernel.local_kernel

    @property
    def global_kernel(self) -> Kernel | None:
        """The kernel of the features, if there is one. Under ``"auto"`` there is none before ``fit`` has kept one."""
        return self.kernel.global_kernel

    @property
    def num_neighbors(self) -> int:
        """The number of earlier rows on which a training row is conditioned, k. It is n − 1 if the model is exact."""
        return self.kernel._count_neighbors(len(self._rows))[0]

    @property
    def num_prediction_neighbors(self) -> int:
        """The number of training rows on which a prediction is conditioned."""
        return self.kernel._count_neighbors(len(self._rows))[1]

    def _make_kernel(self, initializer: Initializer, kernel: Kernel | None) -> Kernel:
        if initializer.x.ndim > 2:
            raise ValueError(f"x must have the shape (n,) or (n, d): {NO_BATCHES}")
        features, count, predicting = self._request
        local = default_kernel(initializer) if kernel is None else kernel
        local.to(self.device, self.dtype)  # so that the lengthscales are recorded as they will be
        return VecchiaKernel(
            local, features, count, num_prediction_neighbors=predicting, seed=initializer.random.seed()
        )

    def _evaluation(self) -> Evaluation:
        evaluation = super()._evaluation()
        if self._chosen_terms is not None and isinstance(evaluation.covariance, VecchiaCovariance):
            evaluation.covariance = evaluation.covariance.with_terms(self._chosen_terms)
        return evaluation

    def _initialize(self, run: Run, kernel: Kernel) -> None:
        """Under neighbours, which are still the wrong ones, the noise is left to the rounds that follow."""
        is_exact = self.kernel._is_exact(len(self._rows))
        noise = () if is_exact or self.likelihood is None else self.likelihood.parameters()
        with on_terms(self, schedule.FIRST_TERMS), held_constant(noise):
            super()._initialize(run, kernel)

    def _optimize(self, run: Run) -> None:
        schedule.optimize(self, run)

    @torch.no_grad()
    def _evaluate_at_end_of_fit(self) -> None:
        """The calibration and a last search for neighbours have changed the loss, so the history gets that too."""
        with on_terms(self, schedule.LAST_TERMS):
            loss = float(self.loss())
        if self.history.losses[-1:] != [loss]:
            self.history.losses.append(loss)

    def _set_spectrum(self, spectrum: Kernel | None) -> None:
        """Make this the global kernel of an ``"auto"`` model."""
        self.kernel.global_kernel = spectrum
        self.auto_frequencies.fill_(0 if spectrum is None else spectrum.base_kernel.num_frequencies)

    def _get_summary_notes(self) -> dict[str, str]:
        if self.kernel._is_exact(len(self._rows)):
            return {"neighbours": "all rows, which is exact"}
        return {"neighbours": f"{self.num_neighbors}, and {self.num_prediction_neighbors} for a prediction"}

    def _write_kernel(self, writer: Writer, path: str) -> Record:
        """``load`` takes the local and the global kernel apart, as the constructor does."""
        if any(own_obstacles(self.kernel)):
            return super()._write_kernel(writer, path)
        writer.argument("kernel", self.local_kernel, f"{path}.local_kernel")
        if self.global_kernel is not None:
            writer.argument("global_kernel", self.global_kernel, f"{path}.global_kernel")
        return {"part": writer.part(self.kernel, path)}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        count = state_dict.get(f"{prefix}auto_frequencies")
        if count is not None and hasattr(self, "auto_frequencies") and int(count) != int(self.auto_frequencies):
            num_dims = self._x_units.scale.shape[-1]
            self._set_spectrum(new_spectrum(int(count), num_dims, 0).to(self.device, self.dtype) if count else None)
        super()._load_from_state_dict(state_dict, prefix, *args)
