""":class:`GPRegressor`: any gpyx model behind scikit-learn's interface for regression."""

import math
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from torch import Tensor

from .._arrays import as_float64
from .._checks import check_choice, check_count
from .._random import RandomStream
from ..distributions import Prediction
from ..distributions.joint import GaussianJoint
from ..models import GP
from .base import Estimator, ModelChoice, present, seed_of, to_array

_WITHIN_ONE_DEVIATION = math.erf(1 / math.sqrt(2))


class GPRegressor(RegressorMixin, Estimator):
    """Any gpyx model as a scikit-learn regressor, for pipelines, cross-validation and searches.

    Each ``fit`` builds a new model from the data. The model standardises x and y itself, so it needs no scaler.

    Args:
        model: The model to build: a class such as :class:`gpyx.SSGP` or your own subclass of :class:`gpyx.GP`, the name
            of one of gpyx's, or a function ``model(x, y, seed=…, **options)`` that returns one. ``"auto"`` leaves the
            choice to :func:`gpyx.fit`. With that, or with an ``encoder``, X may be a raw table.
        statistic: What ``predict`` returns, ``"mean"`` or ``"median"``. ``"auto"`` is the median for a model with a
            transform of your own, whose mean need not exist, and otherwise the mean.
        max_iter, optimizer, progress: As for :meth:`gpyx.Model.fit`.
        random_state: The model's ``seed``, or a ``RandomState`` to draw it from.
        **options: The keywords of the model's constructor. They are parameters of the estimator like the others, and
            ``fit`` works on copies of them.

    Attributes:
        model_: The fitted gpyx model.
        n_iter_: The number of iterations in all stages of its fit.

    Example:
        >>> import numpy as np
        >>> from gpyx.sklearn import GPRegressor
        >>> x = np.linspace(0, 6, 100)[:, None]
        >>> regressor = GPRegressor("SSGP", num_frequencies=10, min_noise=1e-4).fit(x, np.sin(x[:, 0]))
        >>> mean, std = regressor.predict([[1.5]], return_std=True)
        >>> mean.round(1), std.round(1)
        (array([1.]), array([0.]))
    """

    def __init__(
        self,
        model: ModelChoice = GP,
        *,
        statistic: str = "auto",
        max_iter: int | None = None,
        optimizer: Any = "lbfgs",
        progress: bool | None = False,
        random_state: Any = None,
        **options: Any,
    ) -> None:
        self.model = model
        self.statistic = statistic
        self.max_iter = max_iter
        self.optimizer = optimizer
        self.progress = progress
        self.random_state = random_state
        self._options = options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        likelihood = self._options.get("likelihood")
        tags.target_tags.multi_output = isinstance(likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood | None)
        return tags

    def fit(self, X: Any, y: Any, *, noise: Any = None, exposure: Any = None, x_variance: Any = None) -> Self:
        """Build a new model on copies of the data, fit it, and return the estimator.

        Args:
            X: The training inputs, shape (n, d): an array or a data frame.
            y: The training targets, shape (n,), or (n, k) for k columns. For :class:`gpyx.MultitaskGP` those may
                have NaN for gaps.
            noise, exposure, x_variance: The known quantities of these rows, as for :class:`gpyx.GP`. Given here and not
                to the estimator, they are split with the rows in cross-validation.
        """
        check_choice("statistic", self.statistic, ("auto", "mean", "median"))
        several = self.__sklearn_tags__().target_tags.multi_output
        y, gaps = _without_gaps(y)
        x, y = self._training_data(X, y, multi_output=several, y_numeric=not self._is_auto())
        if gaps is not None:  # which only a model of several tasks takes
            y[gaps] = np.nan
        if self._is_auto():
            y = _as_numbers(y)
        model = self._build(x, y, present(noise=noise, exposure=exposure, x_variance=x_variance))
        self.n_iter_, self.model_ = self._fit(model), model
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination R², averaged over the columns of y. Gaps in them are left out."""
        y, gaps = _without_gaps(y)
        if gaps is None:
            return super().score(X, y, sample_weight)
        weights = ~gaps * (1.0 if sample_weight is None else np.asarray(sample_weight)[:, None])
        columns = zip(y.T, np.asarray(self.predict(X)).T, weights.T, strict=True)
        return float(np.mean([r2_score(true, found, sample_weight=own) for true, found, own in columns if own.any()]))

    @torch.no_grad()
    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        latent: bool = False,
        noise: Any = None,
        exposure: Any = None,
        x_variance: Any = None,
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive mean or median of y at new inputs, and if asked for, its spread, which includes the noise.

        Args:
            X: The t new inputs, shape (t, d).
            return_std: Whether to return the standard deviation too. With the median it is half the width of the
                central 68.3% interval, which is the same for a Gaussian and exists for any distribution.
            return_cov: Whether to return the covariance too, shape (t, t), or (t, t, k) for k columns of y.
            latent: Whether to predict the function without noise, on the model's latent scale.
            noise, exposure, x_variance: The known quantities of the new rows, as for :meth:`gpyx.GP.predict`.

        Returns:
            An array of shape (t,) or (t, k), or a pair of that and the spread.
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or for return_cov, not for both.")
        x, model = self._new_inputs(X), self.model_
        in_units_of_y = model.transform is None and model._has_additive_noise()
        if return_cov and (x_variance is not None or not (latent or in_units_of_y)):
            raise ValueError(
                "The covariance has no closed form under a transform, a link or x_variance. Use sample_y, or "
                "latent=True for that of the latent function."
            )
        may_lack_mean = model.transform is not None and not (latent or self._is_auto())
        median = self.statistic == "median" or (self.statistic == "auto" and may_lack_mean)
        # The noise does not move the centre, so new rows need none, even if each training row had its own.
        latent = latent or (in_units_of_y and "noise" in model._rows.head().per_row and not (return_std or return_cov))
        prediction = model.predict(x, latent, **present(noise=noise, exposure=exposure, x_variance=x_variance))
        centre = to_array(prediction.median if median else _moment(prediction, "mean"))
        if return_cov:
            blocks = GaussianJoint.of(model(x)).blocks().clone()
            blocks.diagonal(dim1=-2, dim2=-1).copy_(_moment(prediction, "variance").reshape(len(centre), -1).mT)
            return centre, to_array(blocks.movedim(0, -1).squeeze(-1) if centre.ndim > 1 else blocks[0])
        if return_std and median:
            lower, upper = prediction.interval(_WITHIN_ONE_DEVIATION)
            return centre, to_array(upper - lower) / 2
        return (centre, to_array(_moment(prediction, "stddev"))) if return_std else centre

    @torch.no_grad()
    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, noise: Any = None, exposure: Any = None
    ) -> np.ndarray:
        """Joint draws of y at new inputs, with its noise.

        Args:
            X: The t new inputs, shape (t, d). Factorising their covariance takes O(t³) time.
            n_samples: The number of draws.
            random_state: The seed of the draws. With ``None`` they come from the model's own random stream, and differ
                from call to call.
            noise, exposure: The known quantities of the new rows, as for :meth:`gpyx.GP.predict`.

        Returns:
            An array of shape (t, n_samples), or (t, k, n_samples) for k columns of y.
        """
        x, count = self._new_inputs(X), check_count("n_samples", n_samples)
        values = self.model_._get_joint_distribution(x, present(noise=noise, exposure=exposure))
        random: RandomStream = self.model_._random.unless(seed_of(random_state))
        normals = random.normal((count, *values.base_shape), self.model_._anchor.double())
        return to_array(values.draw(normals).squeeze(-1).movedim(0, -1))


def _without_gaps(y: Any) -> tuple[Any, np.ndarray | None]:
    """Several columns with zeros for their NaN, which scikit-learn refuses; and where those are, if anywhere."""
    with suppress(ValueError, TypeError):
        table = as_float64(y, "y").cpu().numpy()
        if table.ndim == 2 and table.shape[1] > 1 and (gaps := np.isnan(table)).any():
            return np.where(gaps, 0.0, table), gaps
    return y, None


def _as_numbers(y: np.ndarray) -> np.ndarray:
    """Targets that :func:`gpyx.fit` cannot take for classes."""
    try:
        return y.astype(np.float64)
    except ValueError as error:
        raise ValueError(f"y must hold numbers: {error}. For classes use GPClassifier.") from None


def _moment(prediction: Prediction, name: str) -> Tensor:
    try:
        return getattr(prediction, name)
    except ValueError as error:
        raise ValueError(f'{error} An estimator does so with statistic="median".') from None
