"""The general model: any kernel, mean and response."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from linear_operator.operators import BlockInterleavedLinearOperator
from torch import Tensor

from .._arrays import Names, column_names, display_names
from .._checks import check_count
from .._keywords import checks_keywords
from ..distributions import Prediction
from ..exceptions import NumericalError
from ..kernels.lowrank import covariance_of, joint_moments, takes_input_variance
from ..linalg import Covariance, Inputs, LowRankPosterior, Marginals, Posterior
from ..linalg.chunks import map_rows, row_slices, take_rows
from ..training import Run
from .base import Model, resolve_device
from .data import PerRow, read_x, read_x_variance
from .functions import SampledFunctions
from .responses import choose_response
from .starts import Defaults, Start, scan_lengthscales


@checks_keywords()
class GP(Model):
    """y = f(x) + ε with f ~ GP(mean, kernel): in O(nm²) for feature kernels, their scales and sums, else in O(n³).

    The model takes and reports raw units. Its kernel, mean and likelihood see standardised data; those passed in are
    used, not copied, and keep their starting values.

    Args:
        x: Inputs, (n,) or (..., n, d): a tensor, array, list or data frame. Leading dimensions make a batch of models.
        y: Targets, (..., n), or (..., n, k) for k columns that share the kernel and the standardised noise.
        kernel: Any GPyTorch kernel. The default is a scaled RBF kernel with a lengthscale for each input.
        mean: Any GPyTorch mean. The default is a constant.
        likelihood: The default is GPyTorch's ``GaussianLikelihood``.
        inference: For other noise than Gaussian: ``"ep"``, ``"laplace"`` or an object with options.
        transform: A monotone map of y from :mod:`gpyx.transforms`, learned with the kernel.
        noise: A known noise variance, one or one for each row, which is then not learned.
        min_noise: A floor for the learned noise variance. The default is 1e-8 of y's variance, or 1e-4 in float32.
        exposure: What each row's rate is multiplied by, for counts.
        x_variance: The known variance of the inputs: one number, one for each column, or one for each entry of x.
        standardize: Whether to centre and scale each column of x and y.
        dtype: ``torch.float64``, the default whatever the data's type, or ``torch.float32``.
        device: The default is that of x.
        seed: For random starting values and samples. The default follows ``torch.manual_seed``.

    Example:
        >>> x = torch.linspace(0, 6, 50)
        >>> model = GP(x, torch.sin(x), min_noise=1e-4).fit()
        >>> round(model.predict([1.5]).mean.item(), 1)
        1.0
    """

    _posterior: Posterior
    """Only a snapshot has one."""
    _stored_posterior: Any = None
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
        standardize: bool = True,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
    ) -> None:
        per_row = {"noise": noise, "exposure": exposure}
        response = choose_response(likelihood, per_row, inference=inference, transform=transform, min_noise=min_noise)
        rows = response.read(read_x(x, resolve_device(x, device)).detach(), y, per_row, None)
        check_parts(kernel, mean, rows.x)
        rows = rows.plus(input_variance(x_variance, rows.x, column_names(x), kernel)).map(torch.detach)
        super().__init__(rows, column_names(x), standardize=standardize, dtype=dtype, seed=seed)
        self._y_labels = display_names(y)
        own_likelihood = likelihood is None
        self._rows, likelihood = response.start(rows, likelihood, standardize=standardize, dtype=self.dtype)
        start = Start(
            self._x_units().standardize(rows.x), response.rough_latent(rows).detach(), self.dtype, self._random
        )
        self.kernel = self._start_kernel(start, kernel)
        _check_takes_variance(self.kernel, x_variance)
        self.mean = start.mean() if mean is None else mean
        self.likelihood = likelihood
        self._response = response
        self.to(self.device, self.dtype)
        own = [
            part for part, is_own in ((self.kernel, kernel is None), (likelihood, own_likelihood)) if is_own and part
        ]
        self._defaults = Defaults(parameter for part in own for parameter in part.parameters())
        self._check_prior()

    @property
    def transform(self) -> Any:
        """The map of y, or ``None``."""
        return getattr(self._response, "transform", None)

    def _start_kernel(self, start: Start, kernel: Kernel | None) -> Kernel:
        """The model's kernel, given the one that was passed in, if any."""
        return start.rbf() if kernel is None else kernel

    def _unset_lengthscales(self) -> Kernel | None:
        """The kernel whose lengthscales are still as the model started them, if there is one."""
        parts = (part for part in self.kernel.modules() if getattr(part, "has_lengthscale", False))
        return next((part for part in parts if self._defaults.untouched(part.raw_lengthscale)), None)

    def _fit(self, run: Run) -> None:
        kernel = self._unset_lengthscales()
        if kernel is not None and run.max_iter > 0:
            run.once("start", lambda: self._improve_start(run, kernel))
        self._run_stages(run)

    def _improve_start(self, run: Run, kernel: Kernel) -> None:
        """Find better starting values, before the first fit of ``kernel``'s default lengthscales."""
        scan_lengthscales(self, kernel)

    def _run_stages(self, run: Run) -> None:
        run.minimize(self)

    def _inputs(self, x: Tensor, per_row: Mapping[str, Any]) -> Inputs:
        """What the kernel sees of rows with raw inputs ``x``."""
        if "x_variance" not in per_row:
            return (self._standardize_x(x),)
        return self._standardize_x(x), (per_row["x_variance"] / self._x_units.scale.square()).to(self.dtype)

    def _mean_at(self, x: Tensor) -> Tensor:
        """The prior mean at standardised inputs, (..., n, 1 or k)."""
        mean = self.mean(x)
        return mean if mean.ndim == x.ndim else mean.unsqueeze(-1)

    def _training_prior(self) -> tuple[Covariance, Tensor]:
        inputs = self._inputs(self._rows.x, self._rows.per_row)
        return covariance_of(self.kernel, *inputs), self._mean_at(inputs[0])

    @torch.no_grad()
    def _check_prior(self) -> None:
        self._response.check_covariance(self._training_prior()[0], self._rows)

    def log_evidence(self) -> Tensor:
        self._require_rows("log_evidence")
        evidence = self._response.log_evidence(self.likelihood, *self._training_prior(), self._rows)
        _require_finite(evidence, "The evidence")
        return evidence.to(self.dtype)

    def _condition(self, earlier: Self | None) -> None:
        if self._stored_posterior is not None:
            self._posterior = self._stored_posterior.for_snapshot(self)
            return
        covariance, mean = self._training_prior()
        sites = self._response.sites(self.likelihood, covariance, mean, self._rows)
        reused = earlier._posterior if earlier is not None and self._response.sites_are_fixed else None
        self._posterior = covariance.condition(sites, reused)

    def predict(
        self, x: Any, latent: bool = False, *, noise: Any = None, exposure: Any = None, x_variance: Any = None
    ) -> Prediction:
        """The pointwise distribution of y at new inputs, differentiable in ``x``.

        Args:
            x: (n,) or (..., n, d), in raw units. The columns of a data frame are matched by name.
            latent: Whether to predict the function f alone, without observation noise.
            noise: The new rows' noise variance. It is needed if the training rows each had their own.
            exposure: The new rows' exposure, for counts.
            x_variance: The variance of the new inputs, if they are uncertain.
        """
        x, per_row = self._read_x(x), {"noise": noise, "exposure": exposure}
        known = None if latent else self._response.read_per_row(x, per_row, self._rows)
        model = self._snapshot()
        inputs = model._inputs(x, input_variance(x_variance, x, self._x_names, self.kernel))
        return model._distribution(model._posterior.marginals(*inputs), model._mean_at(inputs[0]), known)

    def loo(self, latent: bool = False) -> Prediction:
        """The prediction of each training row from all the others, with the same hyperparameters and units."""
        self._require_rows("loo")
        model = self._snapshot()
        covariance, mean = model._training_prior()
        sites = model._response.sites(model.likelihood, covariance, mean, self._rows)
        cavities = covariance.cavities(sites, model._posterior)
        return model._distribution(cavities, mean, None if latent else self._rows.per_row)

    def _distribution(self, centred: Marginals, mean: Tensor, per_row: Mapping[str, Tensor] | None) -> Prediction:
        """The prediction of y at rows with these ``per_row`` quantities, or without them of the latent function."""
        latent = Marginals(centred.mean + mean, centred.variance)
        _require_finite(latent.mean + latent.variance, "The prediction")
        if per_row is None:
            return self._response.latent_predictive(latent, self._rows, self._random)
        return self._response.predictive(self.likelihood, latent, per_row, self._rows, self._random)

    def condition_on(self, x: Any, y: Any, *, noise: Any = None, exposure: Any = None, x_variance: Any = None) -> Self:
        """A new model with these rows added, and with copies of the hyperparameters and units.

        A low-rank model that has predicted since it last changed computes features for the new rows only.
        """
        self._require_rows("condition_on")
        new = self._response.read(self._read_x(x).detach(), y, {"noise": noise, "exposure": exposure}, self._rows)
        uncertain = input_variance(x_variance, new.x, self._x_names, self.kernel)
        new = new.plus({name: value.detach() for name, value in uncertain.items()})
        if new.y.shape[-1] != self._rows.y.shape[-1]:
            raise ValueError(f"y must have the model's {self._rows.y.shape[-1]} columns, got {new.y.shape[-1]}.")
        self._response.check_covariance(covariance_of(self.kernel, *self._inputs(new.x, new.per_row)), new)
        return self._with_rows(new)

    def forward(self, x: Any) -> MultivariateNormal:
        """The joint posterior of the latent function at ``x``, in either mode."""
        model = self._snapshot()
        return model._joint(self._read_x(x), model._posterior)

    def prior(self, x: Any) -> MultivariateNormal:
        """The joint prior of the latent function at ``x``."""
        return self._joint(self._read_x(x), None)

    def _joint(self, x: Tensor, posterior: Posterior | None) -> MultivariateNormal:
        inputs = self._inputs(x, {})
        mean, covariance = joint_moments(self.kernel, posterior, *inputs)
        units = self._response.units(self._rows)
        mean = units.restore(mean + self._mean_at(inputs[0])).to(self.dtype)
        _require_finite(mean, "The mean")
        variance = units.scale.square().to(self.dtype).expand(*mean.shape[:-2], 1, -1)
        if mean.shape[-1] == 1:
            return MultivariateNormal(mean.squeeze(-1), covariance * variance)
        blocks = covariance.evaluate_kernel().unsqueeze(-3).expand(*variance.mT.shape[:-1], *covariance.shape[-2:])
        return MultitaskMultivariateNormal(mean, BlockInterleavedLinearOperator(blocks * variance.mT.unsqueeze(-1)))

    def sample_functions(self, n: int = 1, *, seed: int | None = None) -> SampledFunctions:
        """``n`` posterior draws of the latent function, as functions that can be evaluated and differentiated anywhere.

        They are combinations of the kernel's features, so they lack any variance that the features miss.
        """
        n, model = check_count("n", n), self._snapshot()
        posterior = model._posterior
        if not isinstance(posterior, LowRankPosterior):
            raise TypeError(
                f"sample_functions needs a feature kernel, such as SSGP's, not {type(self.kernel).__name__}. "
                "For joint draws at given inputs use model(x).sample()."
            )
        draws = self._random.unless(seed).normal((n, *posterior.mean.shape), posterior.mean)
        weights = posterior.mean + torch.einsum("...ij,n...jk->n...ik", posterior.root, draws)
        return SampledFunctions(model._evaluate_draws, weights.to(self.dtype))

    def _evaluate_draws(self, weights: Tensor, x: Any) -> Tensor:
        posterior, inputs = self._posterior, self._inputs(self._read_x(x), {})
        assert isinstance(posterior, LowRankPosterior)

        def at(rows: slice) -> tuple[Tensor]:
            return (torch.einsum("...im,n...mk->n...ik", posterior.feature_map(*take_rows(inputs, rows)).phi, weights),)

        (values,) = map_rows(at, row_slices(inputs[0].shape[-2], weights.shape[1:-1].numel(), self.device))
        return self._response.units(self._rows).restore(values + self._mean_at(inputs[0])).squeeze(-1).to(self.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        dtype = self.dtype
        super()._apply(fn, recurse)
        if self.dtype != dtype:
            self._response.follow_dtype(self.likelihood, self.dtype)
        return self


def without_kernel(model: GP, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of a model that builds its own kernel."""
    if "kernel" in options:
        raise TypeError(f"{type(model).__name__} builds its own kernel. Pass yours to gpyx.GP instead.")
    return options


def input_variance(value: Any, x: Tensor, names: Names | None, kernel: Kernel | None) -> PerRow:
    _check_takes_variance(kernel, value)
    return {} if value is None else {"x_variance": read_x_variance(value, x, names)}


def _check_takes_variance(kernel: Kernel | None, x_variance: Any) -> None:
    if x_variance is not None and kernel is not None and not takes_input_variance(kernel):
        raise ValueError("x_variance needs a kernel with features for uncertain inputs. Use SSGP or SSWIM.")


def _require_finite(result: Tensor, name: str) -> None:
    if not result.isfinite().all():
        raise NumericalError(f"{name} is not finite. Check the mean, the kernel, their parameters and the size of x.")


def check_parts(kernel: Kernel | None, mean: Mean | None, x: Tensor) -> None:
    if mean is not None and not isinstance(mean, torch.nn.Module):
        raise TypeError(f"mean must be a GPyTorch mean, got {mean!r}.")
    if kernel is None:
        return
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, got {kernel!r}.")
    batch = x.shape[:-2]
    if len(kernel.batch_shape) > len(batch) or any(
        size not in (1, wanted) for size, wanted in zip(reversed(kernel.batch_shape), reversed(batch), strict=False)
    ):
        raise ValueError(
            f"kernel has the batch shape {tuple(kernel.batch_shape)}, but x of shape {tuple(x.shape)} sets the batch "
            f"{tuple(batch)}. Expand x and y to the kernel's batch."
        )
