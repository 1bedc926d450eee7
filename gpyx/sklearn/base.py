"""What the estimators share: their parameters, reading inputs, and building and fitting a model."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .. import auto, models
from .._arrays import column_names
from .._checks import check_choice, check_count
from ..encoding import read_target
from ..models.base import Model

ModelChoice = str | Callable[..., Model]
_ANY_ENTRIES = {"dtype": None, "ensure_all_finite": "allow-nan"}


def seed_of(random_state: Any) -> int | None:
    """gpyx's ``seed`` for scikit-learn's ``random_state``. ``None`` leaves all global generators alone."""
    if random_state is None:
        return None
    if isinstance(random_state, Integral):
        return check_count("random_state", random_state, minimum=0)
    return int(check_random_state(random_state).randint(2**31 - 1))


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().cpu().numpy()


def present(**keywords: Any) -> dict[str, Any]:
    """The keywords that were given, since not every model takes them all."""
    return {name: value for name, value in keywords.items() if value is not None}


def _is_named(X: Any) -> bool:
    return column_names(X) is not None or isinstance(X, Mapping)


def _as_array(X: Any) -> Any:
    """NumPy would turn the numbers of a list into text if any entry is text."""
    return np.array(X, dtype=object) if isinstance(X, list | tuple) else X


class Estimator(BaseEstimator):
    """An estimator whose parameters are its own and any keywords of its model.

    Those keywords are not attributes: scikit-learn would take one called ``transform`` for a transformer's method.
    """

    model: ModelChoice
    max_iter: int | None
    optimizer: Any
    progress: bool | None
    random_state: Any
    _options: dict[str, Any]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The estimator's own parameters, together with the keywords that were given for its model, by name."""
        return {**super().get_params(deep), **self._options}

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return the estimator.

        A name that is not the estimator's own becomes a keyword of the model, which checks it in ``fit``.
        """
        own = self._get_param_names()
        super().set_params(**{name: value for name, value in params.items() if name in own})
        self._options = {**self._options, **{name: value for name, value in params.items() if name not in own}}
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = self._takes_tables()
        return tags

    def _is_auto(self) -> bool:
        return isinstance(self.model, str) and self.model == "auto"

    def _takes_tables(self) -> bool:
        """Whether the model has an encoder, which then checks the columns of a data frame itself."""
        return self._is_auto() or self._options.get("encoder") is not None

    def _training_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        """Checked copies, since a model takes its data as immutable. A data frame stays one, for its names."""
        if self._takes_tables():
            if _is_named(X):
                y = validate_data(self, y=y if y is None else read_target(y)[0], **checks)
                return validate_data(self, X, skip_check_array=True), y.copy()
            array, y = validate_data(self, _as_array(X), y, **_ANY_ENTRIES, **checks)
            return array, y.copy()
        array, y = validate_data(self, X, y, dtype=np.float64, **checks)
        return copy.deepcopy(X if hasattr(self, "feature_names_in_") else array), y.copy()

    def _new_inputs(self, X: Any) -> Any:
        check_is_fitted(self, "n_iter_")
        if self._takes_tables():
            return X if _is_named(X) else validate_data(self, _as_array(X), reset=False, **_ANY_ENTRIES)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def _build(self, x: Any, y: np.ndarray, per_row: Mapping[str, Any], **defaults: Any) -> Any:
        """A new model with its own copies of the options. ``defaults`` stand for those that are missing or ``None``."""
        build: Any = self.model
        if self._is_auto():
            if self.max_iter is not None or self.optimizer != "lbfgs":
                raise ValueError('model="auto" chooses its own schedule. Leave out max_iter and optimizer.')
            build = partial(auto.fit, progress=self.progress)
        elif isinstance(build, str):
            build = getattr(models, check_choice("model", build, [*models.__all__, "auto"]))
        if isinstance(build, Model) or not callable(build):
            raise TypeError(
                "model must be a class such as gpyx.SSGP, its name, or a function that builds a model from x, y and "
                f"keywords. Got {'a ' + type(build).__name__ if isinstance(build, Model) else repr(build)}."
            )
        if "seed" in self._options:
            raise TypeError("An estimator takes random_state= in place of seed=.")
        for name in per_row.keys() & present(**self._options).keys():
            raise TypeError(f"{name}= was given both to the estimator and to fit. Give it once.")
        options = copy.deepcopy({**self._options, **per_row})
        options |= {name: value for name, value in defaults.items() if options.get(name) is None}
        try:
            model = build(x, y, seed=seed_of(self.random_state), **options)
        except ValueError as error:
            if len(y) > 1:
                raise
            raise ValueError(f"X has only 1 sample. {error}") from error
        if not isinstance(model, Model):
            raise TypeError(f"model must return a gpyx model, but returned {type(model).__name__}.")
        return model

    def _fit(self, model: Model) -> int:
        """Fit a model, unless :func:`gpyx.fit` has, and count its iterations."""
        if not self._is_auto():
            model.fit(max_iter=self.max_iter, optimizer=self.optimizer, progress=self.progress)
        history = model.history
        if history.stop_reason == "interrupted":  # a search must not go on, and score a model that is half fitted
            raise KeyboardInterrupt
        return max(len(history.losses) - 1, 1 if self.max_iter != 0 else 0)
