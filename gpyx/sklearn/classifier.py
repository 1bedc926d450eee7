""":class:`GPClassifier`: any gpyx model that takes a likelihood, behind scikit-learn's interface for classification."""

from typing import Any, Self

import numpy as np
import torch
from scipy.special import log_expit, log_softmax, logsumexp
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from ..likelihoods import ProbitLikelihood
from ..models import GP, LeastSquaresClassifier
from ..observation.approximate import LabelObservation
from .base import Estimator, ModelChoice, present, to_array


class GPClassifier(ClassifierMixin, Estimator):
    """A gpyx model as a scikit-learn classifier, for pipelines, cross-validation and searches.

    Two classes take one model. More classes take one model each, which tells that class from the rest. The exception
    is :class:`gpyx.LeastSquaresClassifier`, which ``model="auto"`` gives: one of those serves all classes.

    Args:
        model, max_iter, optimizer, progress, random_state: As for :class:`GPRegressor`. BTG and VecchiaGP cannot
            classify.
        **options: The keywords of the model's constructor. The default ``likelihood`` is a
            :class:`gpyx.likelihoods.ProbitLikelihood`.

    Attributes:
        classes_: The labels, sorted.
        models_: The fitted gpyx models: one for each class, for two classes the one for the second, or the one for all.
        n_iter_: The most iterations that any of them took.

    Example:
        >>> import numpy as np
        >>> from gpyx.sklearn import GPClassifier
        >>> x = np.linspace(0, 3, 30)[:, None]
        >>> classifier = GPClassifier(max_iter=5).fit(x, np.repeat(["low", "middle", "high"], 10))
        >>> classifier.predict([[0.5], [1.5], [2.5]]).tolist()
        ['low', 'middle', 'high']
    """

    def __init__(
        self,
        model: ModelChoice = GP,
        *,
        max_iter: int | None = None,
        optimizer: Any = "lbfgs",
        progress: bool | None = False,
        random_state: Any = None,
        **options: Any,
    ) -> None:
        self.model = model
        self.max_iter = max_iter
        self.optimizer = optimizer
        self.progress = progress
        self.random_state = random_state
        self._options = options

    def fit(self, X: Any, y: Any, *, x_variance: Any = None) -> Self:
        """Build new models on copies of the data, fit them, and return the estimator.

        Args:
            X: The training inputs, shape (n, d): an array or a data frame.
            y: Their labels, shape (n,), of two classes or more.
            x_variance: The known variance of uncertain inputs, as for :class:`gpyx.GP`.
        """
        x, y = self._training_data(X, y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y must have two classes or more, but has only one class, {classes.tolist()[0]!r}.")
        per_row = present(x_variance=x_variance)
        if self._has_one_model():
            models = [self._build(x, y, per_row, **({"likelihood": "classes"} if self._is_auto() else {}))]
            classes = np.array(models[0].classes, dtype=classes.dtype)
        else:
            seconds = [1] if len(classes) == 2 else range(len(classes))
            models = [self._build(x, codes == code, per_row, likelihood=ProbitLikelihood()) for code in seconds]
            if not isinstance(models[0]._get_observation(), LabelObservation):
                raise ValueError("likelihood must be one of two classes, such as ProbitLikelihood or LogitLikelihood.")
        self.n_iter_, self.classes_, self.models_ = max(map(self._fit, models)), classes, models
        return self

    def _has_one_model(self) -> bool:
        """Whether the model takes any number of classes."""
        if self._is_auto():
            return self._options.get("likelihood") in (None, "classes")
        is_class = isinstance(self.model, type) and issubclass(self.model, LeastSquaresClassifier)
        return is_class or self.model == LeastSquaresClassifier.__name__

    @torch.no_grad()
    def decision_function(self, X: Any, *, x_variance: Any = None) -> np.ndarray:
        """The log odds of each class against the rest at the t rows of ``X``, shape (t, classes).

        For two classes it is the log odds of the second alone, shape (t,).
        """
        x = self._new_inputs(X)
        predictions = [model.predict(x, **present(x_variance=x_variance)) for model in self.models_]
        if not isinstance(self.models_[0], LeastSquaresClassifier):
            return to_array(torch.stack([each.log_prob(1) - each.log_prob(0) for each in predictions], -1).squeeze(-1))
        logs = to_array(predictions[0].log_prob(self.classes_[:, None])).T
        rest = [logsumexp(np.delete(logs, code, -1), -1) for code in range(len(self.classes_))]
        odds = logs - np.stack(rest, -1)
        return odds[:, 1] if len(self.classes_) == 2 else odds

    def predict_log_proba(self, X: Any, *, x_variance: Any = None) -> np.ndarray:
        """The logarithm of :meth:`predict_proba`, which stays finite where that rounds to zero."""
        odds = self.decision_function(X, x_variance=x_variance)
        return log_softmax(log_expit(np.stack([-odds, odds], -1) if odds.ndim == 1 else odds), -1)

    def predict_proba(self, X: Any, *, x_variance: Any = None) -> np.ndarray:
        """The probability of each of ``classes_`` at the t rows of ``X``, shape (t, classes).

        With more than two classes, each model's probability is divided by the sum of all.
        """
        return np.exp(self.predict_log_proba(X, x_variance=x_variance))

    def predict(self, X: Any, *, x_variance: Any = None) -> np.ndarray:
        """The most probable label of each of the t rows of ``X``, shape (t,)."""
        odds = self.decision_function(X, x_variance=x_variance)
        return self.classes_[(odds > 0).astype(int) if odds.ndim == 1 else odds.argmax(-1)]
